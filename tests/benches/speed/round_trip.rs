//! How long an EVICT takes to be answered, beside a bare echo.
//!
//! Waking another core costs several times what either peer does. So both are measured on the
//! client's core, on another, and wherever the scheduler puts them.

use std::process;

use anyhow::{Result, bail, ensure};
use evictd_testkit::daemon::Daemon;
use evictd_testkit::process::{confine, cores};

use crate::table::{Series, Table, Target, objects};
use crate::wire::{Script, Wire};
use crate::{EVICTD, Plan, echo};

pub const EVICT_ONE: &str = "EVICT 1 max=1 stored=true\n";

/// Round trips to one peer before it is the other's turn.
const RUN: usize = 200;
const RUNS_A_ROUND: usize = 50;

pub fn measure(plan: &Plan, table: &mut Table) -> Result<()> {
    let all = cores()?;
    let [first, second, ..] = all[..] else {
        bail!("this needs two cores");
    };
    // The last leaves this process as it was.
    let placements = [
        ("one core", &[first][..], &[first][..]),
        ("two cores", &[first], &[second]),
        ("unpinned", &all, &all),
    ];
    for &size in &plan.sizes {
        let (daemon, (to_echo, echo)) = (Daemon::start(EVICTD, &[])?, echo::start()?);
        let mut wires = [Wire::connect(&daemon.socket())?, to_echo];
        let victims = placements.len() * plan.rounds * RUN * RUNS_A_ROUND;
        wires[0].play_each(0..(size + victims) as u64, Script::admit)?;
        for (placement, client, peers) in placements {
            confine(process::id(), client)?;
            confine(daemon.pid()?, peers)?;
            confine(echo.pid(), peers)?;
            let (mut ours, mut theirs) = (Series::default(), Series::default());
            for _ in 0..plan.rounds {
                let [our_us, their_us] = round(&mut wires)?;
                ours.push(our_us);
                theirs.push(their_us);
            }
            let what = format!("EVICT round trip, {placement}, {}", objects(size));
            table.ratio(&what, "µs", &ours, ("echo", &theirs), Target::AtMost(1.3));
        }
        ensure!(
            daemon.stat("default", "objects")? == size as u64,
            "not every trip named a victim"
        );
    }
    Ok(())
}

/// The median microseconds of each peer.
fn round(wires: &mut [Wire; 2]) -> Result<[f64; 2]> {
    let mut times = [Series::default(), Series::default()];
    for trip in 0..2 * RUN * RUNS_A_ROUND {
        let peer = trip / RUN % 2;
        times[peer].push(wires[peer].round_trip(EVICT_ONE)?.as_secs_f64() * 1e6);
    }
    Ok(times.map(|times| times.median()))
}
