//! What the daemon takes of the machine: memory an object, memory after a mass eviction, idle CPU.

use std::thread;
use std::time::Duration;

use anyhow::Result;
use evictd_testkit::daemon::Daemon;
use evictd_testkit::process::{cpu_time, resident_bytes, wait_until};

use crate::table::{Series, Table, Target, objects};
use crate::wire::Wire;
use crate::{EVICTD, PAPERS, Plan};

/// Longer than the default aging period, so that a pass falls within it.
const IDLE_TIME: Duration = Duration::from_secs(12);

/// With fewer objects, the fixed costs of the process weigh on each.
const JUDGED_FROM: usize = 10_000_000;

/// Admits `count` objects from `first` on and hits each. Above `resident`, as many are evicted.
fn churn(wire: &mut Wire, first: u64, count: u64, resident: u64) -> Result<()> {
    wire.play_each(0..count, |script, at| {
        script.admit(first + at);
        script.hit(first + at);
        if at >= resident {
            script.trim_after(at);
        }
    })
}

pub fn measure(plan: &Plan, table: &mut Table) -> Result<()> {
    for &size in &plan.sizes {
        let count = size as u64;
        let at_most = |bytes| match size >= JUDGED_FROM {
            true => Target::AtMost(bytes),
            false => Target::None,
        };
        let mut largest = ("", 0.0);
        for policy in PAPERS {
            let bytes = bytes_an_object(policy, count, count + count / 5)?;
            if bytes > largest.1 {
                largest = (policy, bytes);
            }
        }
        let what = format!(
            "memory an object, worst of the papers' (`{}`), {}",
            largest.0,
            objects(size)
        );
        table.absolute(&what, "B", &Series::of([largest.1]), None, at_most(80.0));
        // Enough evictions to fill the history.
        let auto = Series::of([bytes_an_object("auto", count, count * 4)?]);
        table.absolute(
            &format!("memory an object, `auto`, {}", objects(size)),
            "B",
            &auto,
            None,
            Target::AtMost(110.0),
        );
    }
    reuse_and_idle(plan.sizes[0] as u64, table)
}

/// The whole process counts, its fixed costs too.
fn bytes_an_object(policy: &str, resident: u64, admissions: u64) -> Result<f64> {
    let daemon = Daemon::start(EVICTD, &["--policy", policy])?;
    churn(
        &mut Wire::connect(&daemon.socket())?,
        0,
        admissions,
        resident,
    )?;
    Ok(resident_bytes(daemon.pid()?)? as f64 / daemon.stat("default", "objects")? as f64)
}

fn reuse_and_idle(count: u64, table: &mut Table) -> Result<()> {
    let daemon = Daemon::start(EVICTD, &["--policy", "lppb-r2"])?;
    let mut wire = Wire::connect(&daemon.socket())?;
    let mut megabytes = Vec::new();
    for generation in 0..3 {
        wait_until("an empty cache", || {
            wire.round_trip(&format!("EVICT {} max=100000\n", 1u64 << 47))
                .is_ok()
                && daemon
                    .stat("default", "objects")
                    .is_ok_and(|left| left == 0)
        })?;
        churn(&mut wire, generation * count, count, count)?;
        megabytes.push(Series::of([resident_bytes(daemon.pid()?)? as f64 / 1e6]));
    }
    let what = "memory after twice evicting all and filling again";
    table.ratio(
        what,
        "MB",
        &megabytes[2],
        ("first fill", &megabytes[0]),
        Target::AtMost(1.1),
    );

    // The first pass after traffic may have counts to cut.
    thread::sleep(IDLE_TIME);
    let before = cpu_time(daemon.pid()?)?;
    thread::sleep(IDLE_TIME);
    let share = (cpu_time(daemon.pid()?)? - before).div_duration_f64(IDLE_TIME);
    table.absolute(
        "CPU of an idle daemon",
        "%",
        &Series::of([share * 100.0]),
        None,
        Target::AtMost(0.01),
    );
    Ok(())
}
