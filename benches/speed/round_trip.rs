//! How long an EVICT takes to be answered, beside a bare echo.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::thread;

use anyhow::Result;
use evictd_testkit::daemon::Daemon;

use crate::table::{Series, Table, Target, objects};
use crate::wire::{Script, Wire};
use crate::{EVICTD, Plan};

pub const EVICT_ONE: &str = "EVICT 1 max=1 stored=true\n";

/// Trips are made in runs of this many, to each peer in turn.
const RUN: usize = 200;
const RUNS_A_ROUND: usize = 50;

/// A thread that sends back what it reads, until the wire is dropped.
pub fn echo() -> Result<Wire> {
    let (ours, mut theirs) = UnixStream::pair()?;
    thread::spawn(move || {
        let mut buffer = [0; 256];
        while let Ok(length @ 1..) = theirs.read(&mut buffer)
            && theirs.write_all(&buffer[..length]).is_ok()
        {}
    });
    Wire::over(ours)
}

pub fn measure(plan: &Plan, table: &mut Table) -> Result<()> {
    for &size in &plan.sizes {
        let daemon = Daemon::start(EVICTD, &[])?;
        let mut wires = [Wire::connect(&daemon.socket())?, echo()?];
        wires[0].play_each(0..size as u64, Script::admit)?;
        let mut medians = [Series::default(), Series::default()];
        for _ in 0..plan.rounds {
            let mut times = [Series::default(), Series::default()];
            for trip in 0..2 * RUN * RUNS_A_ROUND {
                let peer = trip / RUN % 2;
                times[peer].push(wires[peer].round_trip(EVICT_ONE)?.as_secs_f64() * 1e6);
            }
            medians
                .iter_mut()
                .zip(times)
                .for_each(|(medians, times)| medians.push(times.median()));
        }
        let what = format!("EVICT round trip, {}", objects(size));
        table.ratio(
            &what,
            "µs",
            &medians[0],
            ("echo", &medians[1]),
            Target::AtMost(1.3),
        );
    }
    Ok(())
}
