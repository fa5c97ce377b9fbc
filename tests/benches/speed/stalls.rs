//! The longest that a query waits while another connection makes the daemon do its largest jobs.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow};
use evictd_testkit::daemon::Daemon;
use evictd_testkit::process::wait_until;

use crate::round_trip::EVICT_ONE;
use crate::table::{Series, Table, Target, objects};
use crate::wire::{Script, Wire};
use crate::{EVICTD, Plan, echo, workload};

const PAUSE_BETWEEN_PROBES: Duration = Duration::from_millis(1);

type Job = fn(&Daemon, &mut Wire, u64) -> Result<()>;

/// Each starts from what the one before left.
const JOBS: [(&str, Job); 5] = [
    ("table growth", grow),
    ("swaps", swap),
    ("a snapshot", snapshot),
    ("an aging pass", age),
    ("a resync", resync),
];

/// As many objects again pass through, so that the history grows too.
fn grow(_: &Daemon, wire: &mut Wire, count: u64) -> Result<()> {
    wire.play_each(0..2 * count, |script, number| {
        script.admit(number);
        if number < count {
            script.hit(number);
            script.hit(number);
        } else {
            script.trim_after(number);
        }
    })
}

fn swap(_: &Daemon, wire: &mut Wire, _: u64) -> Result<()> {
    let mut policies = ["lru", "lppb-r2", "auto"].iter();
    policies.try_for_each(|policy| wire.round_trip(&format!("POLICY {policy}\n")).map(drop))
}

fn snapshot(_: &Daemon, wire: &mut Wire, _: u64) -> Result<()> {
    wire.round_trip("SAVE\n").map(drop)
}

fn age(daemon: &Daemon, wire: &mut Wire, count: u64) -> Result<()> {
    // Whichever objects `auto` has kept, they need counts to cut.
    wire.play_each(0..2 * count, |script, number| {
        script.hit(number);
        script.hit(number);
    })?;
    wire.round_trip("POLICY lppb-r2:idle=1\n")?;
    wait_until("most counts to be cut", || {
        daemon
            .stat("default", "aged")
            .is_ok_and(|aged| aged > count / 2)
    })
}

/// Half of the objects are listed, and the other half is dropped.
fn resync(_: &Daemon, wire: &mut Wire, count: u64) -> Result<()> {
    wire.play(&Script {
        bytes: b"RESYNC\n".into(),
    })?;
    wire.play_each((0..count).step_by(2), |script, number| {
        script.event("HAVE", number, format_args!(" {}", workload::size(number)));
    })?;
    wire.play(&Script {
        bytes: b"RESYNCED\n".into(),
    })
    .map(drop)
}

/// The longest waits in milliseconds, for the daemon and for an echo, while `job` runs.
/// Each probe is a hit on one of `count` objects, and then the query.
pub fn worst_waits(
    daemon: &Daemon,
    count: u64,
    job: impl FnOnce() -> Result<()>,
) -> Result<[f64; 2]> {
    let (mut to_daemon, (mut to_echo, _echo)) = (Wire::connect(&daemon.socket())?, echo::start()?);
    let mut random = fastrand::Rng::with_seed(1);
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        let prober = scope.spawn(|| {
            let mut worst = [0.0_f64; 2];
            while !is_done.load(Ordering::Relaxed) {
                let key = workload::key(random.u64(..count));
                let probe = format!("HIT {}\n{EVICT_ONE}", key.escape_ascii());
                let waits = [
                    to_daemon.round_trip(&probe)?,
                    to_echo.round_trip(EVICT_ONE)?,
                ];
                for (worst, wait) in worst.iter_mut().zip(waits) {
                    *worst = worst.max(wait.as_secs_f64() * 1e3);
                }
                thread::sleep(PAUSE_BETWEEN_PROBES);
            }
            Ok(worst)
        });
        let outcome = job();
        is_done.store(true, Ordering::Relaxed);
        outcome.and(prober.join().map_err(|_| anyhow!("the prober panicked"))?)
    })
}

pub fn measure(plan: &Plan, table: &mut Table) -> Result<()> {
    let size = plan.sizes.iter().copied().max().unwrap_or_default();
    let mut waits = JOBS.map(|_| [Series::default(), Series::default()]);
    for _ in 0..plan.rounds {
        let daemon = Daemon::start(EVICTD, &["--state-dir", "state", "--aging-period", "1s"])?;
        let mut wire = Wire::connect(&daemon.socket())?;
        for ((_, job), waits) in JOBS.iter().zip(&mut waits) {
            let worst = worst_waits(&daemon, size as u64, || {
                job(&daemon, &mut wire, size as u64)
            })?;
            waits
                .iter_mut()
                .zip(worst)
                .for_each(|(series, wait)| series.push(wait));
        }
    }
    for ((name, _), waits) in JOBS.iter().zip(&waits) {
        print_waits(&format!("{name}, {}", objects(size)), waits, table);
    }
    Ok(())
}

/// Prints the results of [`worst_waits`] for one job.
pub fn print_waits(job: &str, [ours, echo]: &[Series; 2], table: &mut Table) {
    let what = format!("longest wait during {job}");
    table.absolute(
        &what,
        "ms",
        ours,
        Some(("echo", echo)),
        Target::AtMost(20.0),
    );
}
