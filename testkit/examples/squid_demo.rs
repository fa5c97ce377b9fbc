//! `make demo`: two private Squids get the same traffic, and evictd is attached to one as it runs.

use std::env;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use evictd_testkit::replay::{Pace, Tally};
use evictd_testkit::squid::built_evictd;
use evictd_testkit::squid::contest::{self, Contestant};
use evictd_testkit::trace::{self, Request};
use evictd_testkit::workload::Workload;

const REQUESTS: usize = 40_000;
const TIME_LIMIT: Duration = Duration::from_secs(100);
const CACHE_MB: u64 = 24;
/// Squid trims once a second. The low water mark leaves room for a second of this demo's misses.
const TRIMMING: &str = "cache_swap_low 70\ncache_swap_high 75";
const PACE: Pace = Pace {
    requests_per_second: 500.0,
    missed_bytes_per_second: CACHE_MB as f64 * 0.25e6,
};

/// What the second Squid evicts by, and until which share of the demo.
const STAGES: [(Option<&str>, f64); 3] = [(None, 0.1), (Some("lppb-r2"), 0.5), (Some("auto"), 1.0)];

fn main() -> Result<()> {
    let mut out = io::stdout();
    let requests: Vec<Request> = match env::args_os().nth(1) {
        Some(path) => trace::read(path.as_ref())?
            .into_iter()
            .take(REQUESTS)
            .collect(),
        None => Workload::Web.requests(REQUESTS, 1).collect(),
    };
    ensure!(!requests.is_empty(), "the trace has no requests");
    let settings =
        format!("cache_mem 0 MB\ncache_dir ufs {{dir}}/cache {CACHE_MB} 4 4\n{TRIMMING}");
    let start = || Contestant::new(&built_evictd()?, "lru", &settings);
    let mut pair = [start()?, start()?];
    writeln!(
        out,
        "Started two stock Squids, each with a {CACHE_MB} MB disk cache. Both get the same requests."
    )?;

    let started = Instant::now();
    let mut chunks = requests.chunks(requests.len().div_ceil(200));
    let (mut progress, mut is_attached, mut rows) = (0.0, false, Vec::new());
    let mut sent = 0;
    for (policy, until) in STAGES {
        if let Some(policy) = policy {
            let rig = &mut pair[1].rig;
            if !std::mem::replace(&mut is_attached, true) {
                let before = rig.squid.workers();
                rig.attach()?;
                let held = rig.wait_for_agreement("disk0")?;
                writeln!(
                    out,
                    "Attached evictd to the second: PID {before:?} before, {:?} after, {held} objects adopted.",
                    rig.squid.workers()
                )?;
            }
            rig.daemon
                .run(&["policy", policy, "--cache", &rig.cache_name("disk0")])?;
            writeln!(out, "$ evictd policy {policy}")?;
        }
        while progress < until
            && let Some(chunk) = chunks.next()
        {
            contest::run(&mut pair, chunk, PACE)?;
            sent += chunk.len();
            progress = (sent as f64 / requests.len() as f64)
                .max(started.elapsed().div_duration_f64(TIME_LIMIT));
            show_progress(progress, sent.div_ceil(chunk.len()), &pair)?;
        }
        if out.is_terminal() {
            writeln!(out)?;
        }
        rows.push((
            policy.unwrap_or("not attached"),
            pair.each_mut().map(|side| std::mem::take(&mut side.tally)),
        ));
    }
    summarise(&rows)?;
    let stat = |name| pair[1].rig.stat("disk0", name);
    writeln!(
        out,
        "\nevictd named {} victims; Squid had to choose {} itself.",
        stat("evictions")?,
        stat("fallbacks")?
    )?;
    Ok(())
}

/// One line that is redrawn on a terminal, and every tenth step elsewhere.
fn show_progress(progress: f64, step: usize, pair: &[Contestant; 2]) -> io::Result<()> {
    let [stock, second] = pair.each_ref().map(|side| 100.0 * side.tally.hit_ratio());
    let bar = "#".repeat((progress.min(1.0) * 30.0) as usize);
    let line = format!("[{bar:<30}] hit ratio: stock {stock:4.1}%, second {second:4.1}%");
    let mut out = io::stdout();
    if out.is_terminal() {
        write!(out, "\r{line}")?;
    } else if step.is_multiple_of(10) {
        writeln!(out, "{line}")?;
    }
    out.flush()
}

fn summarise(rows: &[(&str, [Tally; 2])]) -> io::Result<()> {
    let mut out = io::stdout();
    writeln!(
        out,
        "\n{:28}{:>22}{:>25}",
        "", "hit ratio", "byte hit ratio"
    )?;
    writeln!(
        out,
        "second Squid under  requests   stock  second    gain    stock  second    gain"
    )?;
    for (policy, [stock, second]) in rows {
        let side_by_side = |ratio: fn(&Tally) -> f64| {
            let (stock, second) = (100.0 * ratio(stock), 100.0 * ratio(second));
            format!("{stock:6.1}% {second:6.1}% {:+7.1}", second - stock)
        };
        writeln!(
            out,
            "{policy:<18} {:>9} {}  {}",
            stock.requests,
            side_by_side(Tally::hit_ratio),
            side_by_side(Tally::byte_hit_ratio)
        )?;
    }
    Ok(())
}
