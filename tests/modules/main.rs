//! The modules in Debian's stock nginx and Varnish, with a real daemon. `make debug-modules` builds
//! them.

mod doctor;
mod every_module;
mod names;
mod nginx;
mod packages;
mod varnish;

use std::ops::Range;

use anyhow::Result;
use evictd_testkit::module::{ModuleHost, Rig, Site};
use evictd_testkit::origin::Object;

const EVICTD: &str = env!("CARGO_BIN_EXE_evictd");
const SIZE: u64 = 8 << 20;
/// This policy keeps small objects however old they are, which LRU does not.
const POLICY: &str = "lppb-r2";
const SMALL_OBJECTS: u64 = 20;
const LARGE: u64 = 100_000;

fn stock<P: ModuleHost>() -> Result<Rig<P>> {
    Rig::stock(EVICTD, POLICY, SIZE, Site::Plain)
}

fn attached<P: ModuleHost>() -> Result<Rig<P>> {
    Rig::attached(EVICTD, POLICY, SIZE, Site::Plain)
}

/// Requests each object once, and counts the hits.
fn fetch_all<P: ModuleHost>(rig: &mut Rig<P>, keys: Range<u64>, size: u64) -> Result<u64> {
    keys.map(|key| rig.fetch(&Object::new(key, size)).map(u64::from))
        .sum()
}

fn fetch_small<P: ModuleHost>(rig: &mut Rig<P>) -> Result<u64> {
    fetch_all(rig, 0..SMALL_OBJECTS, 1000)
}

/// Keys for large objects that add up to more than the cache. Each `round` has its own.
fn flood_keys(round: u64) -> Range<u64> {
    let first = 1000 * (round + 1);
    first..first + SIZE * 5 / 4 / LARGE
}

/// Pushes large objects through a cache that the proxy trims by itself.
fn flood_ungoverned<P: ModuleHost>(rig: &mut Rig<P>, round: u64) -> Result<()> {
    fetch_all(rig, flood_keys(round), LARGE)?;
    rig.wait_for_trim(SIZE)
}

/// Pushes large objects through a governed cache, no faster than the module can make room.
fn flood<P: ModuleHost>(rig: &mut Rig<P>, round: u64) -> Result<()> {
    let (keys, burst) = (flood_keys(round), P::burst_bytes(SIZE) / LARGE);
    for first in keys.clone().step_by(burst as usize) {
        rig.wait_for_trim(P::trimmed_bytes(SIZE))?;
        fetch_all(rig, first..keys.end.min(first + burst), LARGE)?;
    }
    rig.wait_for_trim(P::trimmed_bytes(SIZE))
}
