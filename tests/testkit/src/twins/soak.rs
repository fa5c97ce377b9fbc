//! What a soak adds to a scenario: rounds of disturbances, and checks for leaks and for drift.

use anyhow::Result;

use super::incident::Incident;
use super::proxy::Twin;
use super::record::{Record, Sample, Side};
use super::rules::Figure;
use super::scenario::Feature;
use crate::daemon::Daemon;
use crate::process::wait_until;

/// Incidents that would end the process under test, or need the daemon while the soak has frozen
/// it.
pub const EXCLUDED: [Feature; 7] = [
    Feature::Outage,
    Feature::SlowOrigin,
    Feature::Resize,
    Feature::DaemonKilled,
    Feature::Watch,
    Feature::Off,
    Feature::Detach,
];
const POLICIES: [&str; 8] = [
    "lppb-r2",
    "luv",
    "alfu",
    "tdif",
    "s3-fifo",
    "accumulative",
    "gdsf",
    "auto",
];
const ROUNDS: u32 = 24;
/// The number of initial rounds in which the daemon is killed. Later rounds freeze it instead,
/// because a new process would hide a leak.
const KILL_ROUNDS: u32 = 8;
/// The most that peak memory may grow over the last third of the run, in KiB.
const FLAT_KIB: f64 = 1024.0;

pub fn incidents() -> impl Iterator<Item = (f64, Incident)> {
    use Incident::*;
    (0..ROUNDS).flat_map(|round| {
        let absence = match round < KILL_ROUNDS {
            true => [(0.1, KillDaemon), (0.2, StartDaemon)],
            false => [(0.1, FreezeDaemon), (0.2, ThawDaemon)],
        };
        let swaps = (5..)
            .zip(POLICIES)
            .map(|(step, name)| (f64::from(step) / 20.0, Policy(name)));
        let all = absence.into_iter().chain(swaps).chain([(0.7, Reload)]);
        all.map(move |(at, incident)| ((f64::from(round) + at) / f64::from(ROUNDS), incident))
    })
}

/// The bytes by which the daemon's count differs from the storage, once both have come to rest.
pub fn disagreement(daemon: &Daemon, twin: &dyn Twin) -> Result<u64> {
    let gap = || -> Result<u64> {
        let mut caches = daemon.caches()?;
        // If Squid has a `cache_dir`, `stored` counts only the disk, so the memory cache is left out.
        if caches.iter().any(|name| name.contains(":disk")) {
            caches.retain(|name| name.contains(":disk"));
        }
        let known = caches.iter().map(|name| daemon.stat(name, "bytes"));
        let (known, stored) = (known.sum::<Result<u64>>()?, twin.stored()?.bytes);
        Ok(known.abs_diff(known.clamp(stored.saturating_sub(twin.waiting_bytes()), stored)))
    };
    match wait_until("equal contents", || gap().is_ok_and(|bytes| bytes == 0)) {
        Ok(()) => Ok(0),
        Err(_) => gap(),
    }
}

/// How much `measure` grew, in KiB, from its peak in rounds 14 to 16 to its peak in the last three.
/// By round 14 the daemon has been through every policy several times, which its allocator needs to
/// reach its full size.
fn growth(side: &Side, measure: fn(&Sample) -> u64) -> f64 {
    // The samples are those of the 16 rounds from the ninth on.
    let sample_of = |round: usize| side.samples.len() * (round - 9) / 16;
    let peak = |first, last: usize| {
        let samples = &side.samples[sample_of(first)..sample_of(last + 1)];
        samples.iter().map(measure).max().unwrap_or(0) as f64
    };
    (peak(22, 24) - peak(14, 16)) / 1024.0
}

/// A soak's figures, which count under the twin trial's rule 3, on storage and memory. Empty for any
/// other run.
pub fn figures(record: &Record) -> Vec<Figure> {
    let Some(disagreement) = record.disagreement else {
        return Vec::new();
    };
    let figure = |name: &str, value, limit, noise| Figure {
        rule: 3,
        name: name.into(),
        value,
        limit,
        noise,
        detail: "at the end of the soak".into(),
    };
    let [ours, theirs] =
        [&record.subject, &record.stock].map(|side| growth(side, |it| it.memory_bytes));
    let daemon = growth(&record.subject, |it| it.daemon_bytes);
    vec![
        figure(
            " KiB of growth in the proxy",
            ours,
            FLAT_KIB,
            theirs.max(0.0),
        ),
        figure(" KiB of growth in the daemon", daemon, FLAT_KIB, 0.0),
        figure(
            " bytes between the daemon's count and the storage",
            disagreement as f64,
            0.0,
            0.0,
        ),
    ]
}
