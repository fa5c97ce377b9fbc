//! `auto` on the generated workloads.

use std::env;

use anyhow::{Context, Result};
use evictd_testkit::workload::Workload;

use crate::header;
use crate::replay::{Ratios, Requests};

/// The usual number of requests, unless `BENCH_REQUESTS` gives another.
pub fn length(usual: usize) -> Result<usize> {
    env::var("BENCH_REQUESTS")
        .map_or(Ok(usual), |count| count.parse())
        .context("BENCH_REQUESTS")
}

pub fn generate(workload: Workload, count: usize) -> Result<Requests> {
    Ok(Requests::new(workload.requests(length(count)?, 1)))
}

/// The policies that do well on real traces, and GDSF and LUV tuned for each goal.
fn fixed_policies() -> Vec<String> {
    let mut policies = ["lppb-r1", "lppb-r2", "gdsf", "lfuda", "sieve", "s3-fifo"]
        .map(String::from)
        .to_vec();
    for goal in ["hits", "bytes"] {
        policies.push(format!("gdsf:goal={goal},history=true,admission=true"));
        policies.extend(
            ["1e-5", "1e-6", "1e-7"].map(|lambda| {
                format!("luv:lambda={lambda},goal={goal},history=true,admission=true")
            }),
        );
    }
    policies
}

pub fn auto_table() -> Result<()> {
    const LRU: usize = 3;
    let policies = [
        vec![
            "auto:goal=hits".into(),
            "auto:goal=bytes".into(),
            "auto".into(),
            "lru".into(),
        ],
        fixed_policies(),
    ]
    .concat();
    header(&[
        "workload",
        "cache",
        "hits: LRU",
        "best fixed",
        "`goal=hits`",
        "bytes: LRU",
        "best fixed",
        "`goal=bytes`",
        "default: hits / bytes",
    ]);
    for workload in Workload::ALL {
        let requests = generate(workload, 2_000_000)?;
        for percent in [1, 10] {
            let ratios = requests.replay(&policies, percent)?;
            let cells = |auto: usize, measure: fn(&Ratios) -> f64| {
                let figure = |at: usize| measure(&ratios[at]);
                let best = (LRU..policies.len())
                    .max_by(|&a, &b| figure(a).total_cmp(&figure(b)))
                    .unwrap_or(LRU);
                let name = policies[best]
                    .split([':', ','])
                    .filter(|word| !word.contains('=') || word.starts_with("lambda"));
                let name = name.collect::<Vec<_>>().join(" ").replace("lambda=", "");
                format!(
                    "{:.2} | {:.2} {name} | {:.2} ({:+.2})",
                    figure(LRU),
                    figure(best),
                    figure(auto),
                    figure(auto) - figure(best)
                )
            };
            println!(
                "| {} | {percent}% | {} | {} | {:.2} / {:.2} |",
                workload.name(),
                cells(0, |ratios| ratios.hits),
                cells(1, |ratios| ratios.bytes),
                ratios[2].hits,
                ratios[2].bytes
            );
        }
    }
    Ok(())
}
