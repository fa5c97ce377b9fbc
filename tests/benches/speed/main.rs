//! `make bench`: each cost of evictd beside its reference, measured in turn within one run.
//!
//! Arguments name the parts to run. `BENCH_ROUNDS` and `BENCH_OBJECTS` (such as `100000,1000000`)
//! make a run shorter.

mod at_scale;
mod echo;
mod events;
mod footprint;
mod modules;
mod names;
#[path = "../parts/mod.rs"]
mod parts;
mod redis;
mod round_trip;
mod simulator;
mod squid;
mod stalls;
mod table;
mod whole_cost;
mod wire;
mod workload;

use std::env;

use anyhow::{Context, Result, ensure};
use evictd_testkit::attach::{Nginx, Varnish};

use table::Table;

const EVICTD: &str = env!("CARGO_BIN_EXE_evictd");

const PAPERS: [&str; 7] = [
    "lppb-r1",
    "lppb-r2",
    "alfu",
    "luv",
    "response-delay",
    "accumulative",
    "tdif",
];

struct Plan {
    rounds: usize,
    /// Numbers of resident objects, smallest first.
    sizes: Vec<usize>,
}

type Part = fn(&Plan, &mut Table) -> Result<()>;

const PARTS: [(&str, Part); 13] = [
    ("squid", squid::measure),
    ("whole-cost", whole_cost::measure),
    ("nginx", modules::measure::<Nginx>),
    ("varnish", modules::measure::<Varnish>),
    ("at-scale", at_scale::measure),
    ("simulate", simulator::measure),
    ("long-trace", simulator::long_trace),
    ("reading", simulator::reading),
    ("events", events::measure),
    ("round-trip", round_trip::measure),
    ("stalls", stalls::measure),
    ("memory", footprint::measure),
    ("names", names::measure),
];

fn main() -> Result<()> {
    if echo::is_asked_for() {
        return echo::serve();
    }
    let setting = |name, default: &str| env::var(name).unwrap_or(default.into());
    let sizes = setting("BENCH_OBJECTS", "1000000,10000000");
    let plan = Plan {
        rounds: setting("BENCH_ROUNDS", "3")
            .parse()
            .context("BENCH_ROUNDS")?,
        sizes: sizes
            .split(',')
            .map(str::parse)
            .collect::<Result<_, _>>()
            .context("BENCH_OBJECTS")?,
    };
    ensure!(plan.rounds > 0, "BENCH_ROUNDS must be at least 1");
    let parts = parts::chosen(&PARTS)?;

    let mut table = Table::start();
    for (name, part) in parts {
        part(&plan, &mut table).with_context(|| format!("measuring {name}"))?;
    }
    table.finish();
    Ok(())
}
