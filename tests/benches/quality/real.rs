//! `auto` on real traces, beside libCacheSim's best policy for each case.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use evictd_testkit::trace;

use crate::header;
use crate::replay::Requests;

pub const TRACES: [&str; 6] = [
    "bu95-b19",
    "epa95",
    "worldcup98-day6",
    "blog2016",
    "adaptsize",
    "cloudphysics",
];
/// In the folder `more`, which has a `peer.tsv` of its own.
pub const LONG_TRACES: [&str; 3] = ["cran-2014-05", "lpdaac", "mooncake-2024"];
/// In `more` too: the first trace, with a column of origins.
pub const ORIGINS: &str = "bu95-b19-origins";
pub const PERCENTS: [u64; 2] = [1, 10];

pub fn load(folder: &Path, name: &str) -> Result<Requests> {
    let requests = trace::read(&folder.join(format!("{name}.csv.gz")))?;
    Ok(Requests::new(requests))
}

pub fn with_origins() -> Result<Requests> {
    Requests::read(trace::folder().join(format!("more/{ORIGINS}.csv.gz")))
}

/// The best online policy by a column of `peer.tsv`, and its percentage.
fn best_peer<'a>(
    peers: &'a str,
    name: &str,
    percent: u64,
    column: usize,
) -> Result<(&'a str, f64)> {
    (peers
        .lines()
        .map(|line| line.split('\t').collect::<Vec<_>>()))
    .filter(|row| {
        row.len() > column
            && row[0] == name
            && row[1].parse() == Ok(percent as f64 / 100.0)
            && !row[3].starts_with("Belady")
    })
    .filter_map(|row| Some((row[3], row[column].parse::<f64>().ok()? * 100.0)))
    .max_by(|a, b| a.1.total_cmp(&b.1))
    .with_context(|| format!("peer.tsv has no row for {name} at {percent}%"))
}

pub fn tables() -> Result<()> {
    table(&trace::folder(), &TRACES)?;
    table(&trace::folder().join("more"), &LONG_TRACES)?;
    latency_table()
}

fn table(folder: &Path, traces: &[&str]) -> Result<()> {
    let path = folder.join("peer.tsv");
    let peers = fs::read_to_string(&path)
        .with_context(|| format!("reading {} (set EVICTD_TRACES)", path.display()))?;
    header(&[
        "trace",
        "cache",
        "hits: best peer",
        "`goal=hits`",
        "bytes: best peer",
        "`goal=bytes`",
        "LRU hits / bytes",
        "`goal=balanced`",
    ]);
    let mut sums = [0.0; 8];
    for name in traces {
        let requests = load(folder, name)?;
        for percent in PERCENTS {
            let ratios = requests.replay(
                &[
                    "auto:goal=hits",
                    "auto:goal=bytes",
                    "auto:goal=balanced",
                    "lru",
                ],
                percent,
            )?;
            let (hits_peer, peer_hits) = best_peer(&peers, name, percent, 4)?;
            let (bytes_peer, peer_bytes) = best_peer(&peers, name, percent, 5)?;
            let (balanced, lru) = (ratios[2], ratios[3]);
            let figures = [
                peer_hits,
                ratios[0].hits,
                peer_bytes,
                ratios[1].bytes,
                lru.hits,
                lru.bytes,
                balanced.hits,
                balanced.bytes,
            ];
            row(
                &format!("{name} | {percent}%"),
                figures,
                [hits_peer, bytes_peer],
            );
            sums.iter_mut()
                .zip(figures)
                .for_each(|(sum, figure)| *sum += figure);
        }
    }
    row(
        "**mean** |",
        sums.map(|sum| sum / (traces.len() * PERCENTS.len()) as f64),
        ["", ""],
    );
    Ok(())
}

fn row(case: &str, figures: [f64; 8], [hits_peer, bytes_peer]: [&str; 2]) {
    let [
        peer_hits,
        hits,
        peer_bytes,
        bytes,
        lru_hits,
        lru_bytes,
        both_hits,
        both_bytes,
    ] = figures;
    println!(
        "| {case} | {peer_hits:.2} {hits_peer} | {hits:.2} ({:+.2}) | {peer_bytes:.2} {bytes_peer} | {bytes:.2} ({:+.2}) \
         | {lru_hits:.2} / {lru_bytes:.2} | {both_hits:.2} / {both_bytes:.2} |",
        hits - peer_hits,
        bytes - peer_bytes,
    );
}

fn latency_table() -> Result<()> {
    let policies = [
        "lru",
        "gdsf:goal=latency",
        "luv:goal=latency",
        "auto:goal=latency",
    ];
    let columns = policies.map(|policy| format!("`{policy}`"));
    header(&[
        "delay savings, bu95-b19",
        &columns[0],
        &columns[1],
        &columns[2],
        &columns[3],
    ]);
    let requests = load(&trace::folder(), "bu95-b19")?;
    for percent in PERCENTS {
        let cells: Vec<_> = requests
            .replay(&policies, percent)?
            .iter()
            .map(|ratios| format!("{:.2}", ratios.delay))
            .collect();
        println!("| {percent}% | {} |", cells.join(" | "));
    }
    Ok(())
}
