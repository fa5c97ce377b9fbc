//! The hit ratios under LPPB-R's aging: by default, after the hot set is replaced, and by origin.

use anyhow::Result;
use evictd::internals::{Order, Replay, Request, fingerprint};
use evictd_testkit::trace;
use evictd_testkit::workload::{self, Workload};

use crate::generated::{generate, length};
use crate::real::{self, PERCENTS, TRACES};
use crate::replay::{Requests, in_parallel};
use crate::{header, row};

fn hit_ratios(requests: &Requests, policies: &[&str], percent: u64) -> Result<Vec<f64>> {
    let ratios = requests.replay(policies, percent)?;
    Ok(ratios.iter().map(|ratios| ratios.hits).collect())
}

pub fn default_table() -> Result<()> {
    let policies = [
        "lru",
        "lppb-r2:idle=never",
        "lppb-r2:idle=1000000",
        "lppb-r2:idle=auto",
    ];
    header(&[
        "hit ratio",
        "`lru`",
        "`idle=never`",
        "`idle=1000000`",
        "`idle=auto`",
    ]);
    let mut means = vec![0.0; policies.len()];
    for name in TRACES {
        let requests = real::load(&trace::folder(), name)?;
        for percent in PERCENTS {
            let ratios = hit_ratios(&requests, &policies, percent)?;
            for (mean, ratio) in means.iter_mut().zip(&ratios) {
                *mean += ratio / (TRACES.len() * PERCENTS.len()) as f64;
            }
            row(&format!("{name}, {percent}%"), &ratios);
        }
    }
    row("mean of the twelve cases", &means);
    for workload in [
        Workload::Web,
        Workload::Drift,
        Workload::Shift,
        Workload::Bursts,
    ] {
        let ratios = hit_ratios(&generate(workload, 10_000_000)?, &policies, 1)?;
        row(&format!("{}, 1%", workload.name()), &ratios);
    }
    Ok(())
}

pub fn recovery_table() -> Result<()> {
    header(&[
        "objects held, requests to a hot set",
        "`lru`",
        "`idle=never`",
        "`idle` of 1 × the objects",
        "4 ×",
        "16 ×",
        "`idle=auto`",
    ]);
    for (objects, period, replacements) in [(1000, 100_000, 10), (1_000_000, 20_000_000, 2)] {
        let mut policies = vec!["lru".into(), "lppb-r2:idle=never".into()];
        policies.extend([1, 4, 16].map(|times| format!("lppb-r2:idle={}", times * objects)));
        policies.push("lppb-r2:idle=auto".into());
        let ratios = in_parallel(&policies, |spec| {
            let mut replay = Replay::new(spec, objects, Order::EvictFirst);
            let mut keys = workload::replaced_hot_sets(5 * objects, period, 1);
            play(&mut replay, keys.by_ref().take(period));
            let hits_before = replay.served.all().requests;
            play(&mut replay, keys.take(replacements * period));
            let hits = replay.served.all().requests - hits_before;
            100.0 * hits as f64 / (replacements * period) as f64
        })?;
        row(&format!("{objects}, {period}"), &ratios);
    }
    Ok(())
}

/// In batches, as all of the requests would not fit in memory. Each object is one byte.
fn play(replay: &mut Replay, keys: impl Iterator<Item = u64>) {
    let requests = keys.map(|key| Request::whole(fingerprint(&key.to_le_bytes()), 1));
    let mut requests = requests.peekable();
    while requests.peek().is_some() {
        replay.play(&requests.by_ref().take(8192).collect::<Vec<_>>());
    }
}

pub fn origin_table() -> Result<()> {
    let policies = [
        "lru",
        "lppb-r2:idle=never",
        "lppb-r2:idle=auto",
        "lppb-r2:idle=never,origin_idle=auto",
        "lppb-r2:idle=auto,origin_idle=auto",
    ];
    header(&[
        "hit ratio",
        "`lru`",
        "no aging",
        "by object",
        "by origin",
        "by both",
    ]);
    let sites = workload::sites(length(10_000_000)?, 1);
    let sites = Requests::with_origins(sites.map(|(request, site)| (request, Some(site))));
    for (name, requests) in [(real::ORIGINS, real::with_origins()?), ("sites", sites)] {
        for percent in PERCENTS {
            let ratios = hit_ratios(&requests, &policies, percent)?;
            row(&format!("{name}, {percent}%"), &ratios);
        }
    }
    Ok(())
}
