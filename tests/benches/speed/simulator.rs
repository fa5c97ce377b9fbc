//! `evictd simulate` beside libCacheSim, on the same files.
//!
//! Rates are of CPU time: for evictd, that of all its threads from start to end; for libCacheSim,
//! that of its replay alone.

use std::env;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use evictd_testkit::process::run;
use evictd_testkit::trace;

use crate::table::{Series, Table, Target, objects};
use crate::{EVICTD, PAPERS, Plan, workload};

const REQUESTS_PER_RESIDENT: usize = 3;
const LONG_TRACE: &str = "more/cran-2014-05.csv.gz";
const LOG_LINES: usize = 1_000_000;

/// On the long trace: a policy, libCacheSim's cache as Python makes it, and the lead wanted. With
/// a hash table that fits this trace, libCacheSim is three times as fast as with its default one.
const ON_LONG_TRACE: &[(&str, &str, f64)] = &[
    ("lru", "LRU(size)", 1.2),
    ("lru", "LRU(size, hashpower=18)", 1.2),
    ("s3-fifo", "S3FIFO(size)", 1.2),
    ("s3-fifo", "S3FIFO(size, hashpower=18)", 1.2),
];

/// The Python program that runs libCacheSim. It exits without freeing anything, which would count as
/// its time.
const PEER: &str = "
import libcachesim as l, os, sys, time
size = int(sys.argv[3])
cache = eval('l.' + sys.argv[1])
reader = l.TraceReader(sys.argv[2], l.TraceType.ORACLE_GENERAL_TRACE)
start = time.process_time()
cache.process_trace(reader)
print('seconds', time.process_time() - start, flush=True)
os._exit(0)
";

/// The shell has the times of a process that has ended to the millisecond.
const TIMED: &str = r#"TIMEFORMAT='%3U %3S'; { time "$@" >/dev/null 2>&3; } 3>&2 2>&1"#;

fn write_file(path: &Path, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    let mut file = BufWriter::new(File::create(path)?);
    write(&mut file)?;
    Ok(file.into_inner()?.sync_all()?)
}

/// As oracleGeneral, from the number and size of each request's object.
fn write_trace(path: &Path, requests: impl Iterator<Item = (u64, u64)>) -> Result<()> {
    write_file(path, |file| {
        requests.enumerate().try_for_each(|(at, (number, size))| {
            let (time, size, never_again) = ((at / 10_000) as u32, size as u32, -1i64);
            let fields = [
                &time.to_le_bytes()[..],
                &(number + 1).to_le_bytes(),
                &size.to_le_bytes(),
                &never_again.to_le_bytes(),
            ];
            file.write_all(&fields.concat())
        })
    })
}

fn peer_seconds(cache: &str, trace: &Path, capacity: u64) -> Result<f64> {
    let python = env::var("BENCH_PYTHON").unwrap_or("python3".into());
    let printed = run(Command::new(python)
        .args(["-c", PEER, cache])
        .arg(trace)
        .arg(capacity.to_string()))?;
    Ok(printed
        .rsplit("seconds")
        .next()
        .unwrap_or_default()
        .trim()
        .parse()?)
}

/// The CPU time of a simulation.
fn seconds(trace: &Path, flags: &str) -> Result<f64> {
    let mut shell = Command::new("bash");
    shell
        .env("LC_ALL", "C")
        .args(["-c", TIMED, "timed"])
        .arg(EVICTD);
    let printed = run(shell
        .arg("simulate")
        .arg(trace)
        .args(flags.split_whitespace()))?;
    let times = printed.split_whitespace().map(str::parse);
    match times.collect::<Result<Vec<f64>, _>>()?[..] {
        [user, system] => Ok(user + system),
        _ => anyhow::bail!("expected two times, found {printed:?}"),
    }
}

fn replay_seconds(policy: &str, trace: &Path, capacity: u64) -> Result<f64> {
    let flags = format!("--json --policy {policy} --capacity {capacity}");
    seconds(trace, &flags)
}

/// One file at one capacity.
struct Case<'a> {
    name: String,
    trace: &'a Path,
    requests: usize,
    capacity: u64,
}

impl Case<'_> {
    /// A row for each policy, with the lead wanted over one cache of libCacheSim.
    fn run(
        &self,
        plan: &Plan,
        table: &mut Table,
        peer: &str,
        policies: &[(&str, f64)],
    ) -> Result<()> {
        let rate = |seconds| self.requests as f64 / seconds / 1e6;
        let (mut theirs, mut ours) = (Series::default(), vec![Series::default(); policies.len()]);
        for _ in 0..plan.rounds {
            theirs.push(rate(peer_seconds(peer, self.trace, self.capacity)?));
            for ((policy, _), series) in policies.iter().zip(&mut ours) {
                series.push(rate(replay_seconds(policy, self.trace, self.capacity)?));
            }
        }
        let peer = format!(
            "libCacheSim {}",
            peer.replace("(size)", "").replace("size, ", "")
        );
        for ((policy, factor), series) in policies.iter().zip(&ours) {
            let what = format!("`simulate`, `{policy}`, {}", self.name);
            table.ratio(
                &what,
                "M/s",
                series,
                (&peer, &theirs),
                Target::AtLeast(*factor),
            );
        }
        Ok(())
    }
}

/// Caches of millions of objects, where the cost is waiting for memory.
pub fn measure(plan: &Plan, table: &mut Table) -> Result<()> {
    let alone = |policy| vec![(policy, 2.0)];
    let against_gdsf = ["gdsf"]
        .into_iter()
        .chain(PAPERS)
        .map(|policy| (policy, 2.0))
        .chain([("auto", 1.0)]);
    let groups = [
        ("LRU(size)", alone("lru")),
        ("Sieve(size)", alone("sieve")),
        ("S3FIFO(size)", alone("s3-fifo")),
        ("GDSF(size)", against_gdsf.collect()),
    ];

    let directory = tempfile::tempdir()?;
    let trace = &directory.path().join("trace.oracleGeneral");
    for &size in &plan.sizes {
        let case = Case {
            name: objects(size),
            trace,
            requests: size * REQUESTS_PER_RESIDENT,
            capacity: workload::capacity(size),
        };
        let numbers = workload::requests(size).take(case.requests);
        write_trace(
            trace,
            numbers.map(|number| (number, workload::size(number))),
        )?;
        for (peer, policies) in &groups {
            case.run(plan, table, peer, policies)?;
        }
    }
    Ok(())
}

/// A real trace whose objects all fit the CPU's caches.
pub fn long_trace(plan: &Plan, table: &mut Table) -> Result<()> {
    let Some(csv) = trace::find_or_skip(LONG_TRACE) else {
        return Ok(());
    };
    let requests = trace::read(&csv)?;
    let directory = tempfile::tempdir()?;
    let trace = &directory.path().join("trace.oracleGeneral");
    write_trace(
        trace,
        requests.iter().map(|request| (request.key, request.size)),
    )?;
    for percent in [1, 10] {
        let case = Case {
            name: format!("long trace at {percent}%"),
            trace,
            requests: requests.len(),
            capacity: trace::unique_bytes(&requests) * percent / 100,
        };
        for (policy, peer, factor) in ON_LONG_TRACE {
            case.run(plan, table, peer, &[(policy, *factor)])?;
        }
        case.run(
            plan,
            table,
            "ThreeLCache(size, hashpower=18)",
            &[("auto", if percent == 1 { 4.0 } else { 3.0 })],
        )?;
    }

    let cpu = seconds(&csv, "")?;
    let what = "`simulate`, no flags, long trace, CPU time";
    table.absolute(what, "s", &Series::of([cpu]), None, Target::None);
    Ok(())
}

/// The two commonest logs, under the cheapest policy.
pub fn reading(plan: &Plan, table: &mut Table) -> Result<()> {
    const OBJECTS: usize = 10_000;
    let directory = tempfile::tempdir()?;
    let log = &directory.path().join("access.log");
    for format in ["Squid", "combined"] {
        write_file(log, |file| {
            let mut numbers = workload::requests(OBJECTS).take(LOG_LINES).enumerate();
            numbers.try_for_each(|(at, number)| write_line(file, format, at, number))
        })?;
        let mut rates = Series::default();
        for _ in 0..plan.rounds {
            let seconds = replay_seconds("lru --ideal", log, workload::capacity(OBJECTS))?;
            rates.push(LOG_LINES as f64 / seconds / 1e6);
        }
        let what = format!("`simulate`, `lru`, lines of a {format} log");
        table.absolute(&what, "M/s", &rates, None, Target::None);
    }
    Ok(())
}

fn write_line(file: &mut dyn Write, format: &str, at: usize, number: u64) -> io::Result<()> {
    let (size, second, client) = (workload::size(number), at / 100, at % 250);
    let path = format!(
        "/assets/{}.js",
        String::from_utf8_lossy(&workload::key(number))
    );
    if format == "Squid" {
        let result = [
            "TCP_MISS",
            "TCP_HIT",
            "TCP_MEM_HIT",
            "TCP_REFRESH_UNMODIFIED",
        ][at % 4];
        let (time, elapsed) = (1_700_000_000 + second, workload::latency_ms(number));
        writeln!(
            file,
            "{time}.{:03} {elapsed:6} 192.0.2.{client} {result}/200 {size} GET \
             http://www.example.com{path} - HIER_DIRECT/198.51.100.7 text/javascript",
            at % 100 * 10
        )
    } else {
        let clock = format!(
            "{:02}:{:02}:{:02}",
            second / 3600,
            second / 60 % 60,
            second % 60
        );
        writeln!(
            file,
            "192.0.2.{client} - - [14/Nov/2023:{clock} +0100] \"GET {path} HTTP/1.1\" 200 {size} \
             \"https://www.example.com/\" \"Mozilla/5.0 (X11; Linux x86_64; rv:128.0) \
             Gecko/20100101 Firefox/128.0\""
        )
    }
}
