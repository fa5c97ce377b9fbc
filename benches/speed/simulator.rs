//! Requests a second in `evictd simulate`, beside libCacheSim on the same file.

use std::env;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::Result;
use evictd_testkit::process::run;
use evictd_testkit::simulate;

use crate::table::{Series, Table, Target, objects};
use crate::{EVICTD, PAPERS, Plan, workload};

const REQUESTS_PER_RESIDENT: usize = 3;

/// Times the replay alone, and leaves without freeing anything.
const PEER: &str = "
import libcachesim as l, os, sys, time
cache = getattr(l, sys.argv[1])(int(sys.argv[3]))
reader = l.TraceReader(sys.argv[2], l.TraceType.ORACLE_GENERAL_TRACE)
start = time.perf_counter()
cache.process_trace(reader)
print('seconds', time.perf_counter() - start, flush=True)
os._exit(0)
";

fn write_trace(path: &Path, objects: usize) -> Result<()> {
    let mut file = BufWriter::new(File::create(path)?);
    for (at, number) in workload::requests(objects)
        .take(objects * REQUESTS_PER_RESIDENT)
        .enumerate()
    {
        let (time, size, never_again) =
            ((at / 10_000) as u32, workload::size(number) as u32, -1i64);
        file.write_all(
            &[
                &time.to_le_bytes()[..],
                &(number + 1).to_le_bytes(),
                &size.to_le_bytes(),
                &never_again.to_le_bytes(),
            ]
            .concat(),
        )?;
    }
    Ok(file.into_inner()?.sync_all()?)
}

fn peer_seconds(policy: &str, trace: &Path, capacity: u64) -> Result<f64> {
    let python = env::var("BENCH_PYTHON").unwrap_or("python3".into());
    let printed = run(Command::new(python)
        .args(["-c", PEER, policy])
        .arg(trace)
        .arg(capacity.to_string()))?;
    Ok(printed
        .rsplit("seconds")
        .next()
        .unwrap_or_default()
        .trim()
        .parse()?)
}

/// From the start of the process to its end.
fn our_seconds(policy: &str, trace: &Path, capacity: u64) -> Result<f64> {
    let started = Instant::now();
    simulate::hit_ratio(Path::new(EVICTD), trace, policy, capacity)?;
    Ok(started.elapsed().as_secs_f64())
}

pub fn measure(plan: &Plan, table: &mut Table) -> Result<()> {
    let alone = |policy| vec![(policy, 2.0)];
    let against_gdsf = ["gdsf"]
        .into_iter()
        .chain(PAPERS)
        .map(|policy| (policy, 2.0))
        .chain([("auto", 1.0)]);
    let groups = [
        ("LRU", alone("lru")),
        ("Sieve", alone("sieve")),
        ("S3FIFO", alone("s3-fifo")),
        ("GDSF", against_gdsf.collect()),
    ];

    let directory = tempfile::tempdir()?;
    let trace = directory.path().join("trace.oracleGeneral");
    for &size in &plan.sizes {
        write_trace(&trace, size)?;
        let capacity = workload::capacity(size);
        let rate = |seconds| (size * REQUESTS_PER_RESIDENT) as f64 / seconds / 1e6;
        for (peer, policies) in &groups {
            let (mut theirs, mut ours) =
                (Series::default(), vec![Series::default(); policies.len()]);
            for _ in 0..plan.rounds {
                theirs.push(rate(peer_seconds(peer, &trace, capacity)?));
                for ((policy, _), series) in policies.iter().zip(&mut ours) {
                    series.push(rate(our_seconds(policy, &trace, capacity)?));
                }
            }
            for ((policy, factor), series) in policies.iter().zip(&ours) {
                let what = format!("`simulate`, `{policy}`, {}", objects(size));
                table.ratio(
                    &what,
                    "M/s",
                    series,
                    (&format!("libCacheSim {peer}"), &theirs),
                    Target::AtLeast(*factor),
                );
            }
        }
    }
    Ok(())
}
