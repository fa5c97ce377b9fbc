//! `make demo`: two private proxies get the same traffic, and evictd is attached to one as it runs.

use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::subject::{Subject, send_to_each};
use crate::replay::{Pace, Tally};
use crate::trace::{self, Request};
use crate::workload::Workload;

pub const CACHE_MB: u64 = 24;
const REQUESTS: usize = 40_000;
const TIME_LIMIT: Duration = Duration::from_secs(100);
const PACE: Pace = Pace {
    requests_per_second: 500.0,
    missed_bytes_per_second: CACHE_MB as f64 * 0.25e6,
};

/// Each stage's policy for the second proxy, and the share of the demo at which the stage ends.
const STAGES: [(Option<&str>, f64); 3] = [(None, 0.1), (Some("lppb-r2"), 0.5), (Some("auto"), 1.0)];

/// `start` gives a stock proxy with a cache of [`CACHE_MB`]. Without a trace, traffic is generated.
pub fn run<S: Subject>(trace: Option<&Path>, start: impl Fn() -> Result<S>) -> Result<()> {
    let mut out = io::stdout();
    let requests: Vec<Request> = match trace {
        Some(path) => trace::read(path)?.into_iter().take(REQUESTS).collect(),
        None => Workload::Web.requests(REQUESTS, 1).collect(),
    };
    ensure!(!requests.is_empty(), "the trace has no requests");
    let mut pair = [start()?, start()?];
    let (title, cache) = (S::TITLE, pair[1].cache());
    writeln!(
        out,
        "Started stock {title} twice, each with a {CACHE_MB} MB cache. Both get the same requests."
    )?;

    let started = Instant::now();
    let mut chunks = requests.chunks(requests.len().div_ceil(200));
    let (mut progress, mut is_attached, mut rows) = (0.0, false, Vec::new());
    let mut sent = 0;
    for (policy, until) in STAGES {
        if let Some(policy) = policy {
            let second = &mut pair[1];
            if !std::mem::replace(&mut is_attached, true) {
                let before = second.holders()?;
                second.adopt()?;
                writeln!(
                    out,
                    "Attached evictd to the second: PID {before:?} before, {:?} after, {} objects adopted.",
                    second.holders()?,
                    second.daemon().stat(&cache, "objects")?
                )?;
            }
            second
                .daemon()
                .run(&["policy", policy, "--cache", &cache])?;
            writeln!(out, "$ evictd policy {policy}")?;
        }
        let mut tallies = [Tally::default(); 2];
        while progress < until
            && let Some(chunk) = chunks.next()
        {
            pair.iter_mut().try_for_each(S::keep_trimming)?;
            send_to_each(&mut pair, chunk, PACE, &mut tallies)?;
            sent += chunk.len();
            progress = (sent as f64 / requests.len() as f64)
                .max(started.elapsed().div_duration_f64(TIME_LIMIT));
            show_progress(progress, sent.div_ceil(chunk.len()), tallies)?;
        }
        if out.is_terminal() {
            writeln!(out)?;
        }
        rows.push((policy.unwrap_or("not attached"), tallies));
    }
    summarise(&rows)?;
    let daemon = pair[1].daemon();
    writeln!(
        out,
        "\nevictd named {} victims; {title} had to choose {} itself.",
        daemon.stat(&cache, "evictions")?,
        daemon.stat(&cache, "fallbacks")?
    )?;
    Ok(())
}

/// One line that is redrawn on a terminal, and every tenth step elsewhere.
fn show_progress(progress: f64, step: usize, tallies: [Tally; 2]) -> io::Result<()> {
    let [stock, second] = tallies.map(|tally| 100.0 * tally.hit_ratio());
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
        "the second under    requests   stock  second    gain    stock  second    gain"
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
