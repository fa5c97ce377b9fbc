//! `evictd attach` against Debian's stock nginx, Varnish and Squid.

mod every_proxy;
mod guide;
mod nginx;
mod squid;
mod varnish;

use std::ops::Range;

use anyhow::{Result, ensure};
use evictd_testkit::attach::{Rig, StockProxy};
use evictd_testkit::origin::Object;

const EVICTD: &str = env!("CARGO_BIN_EXE_evictd");
const CAPACITY: u64 = 2 << 20;
const BUDGET: u64 = CAPACITY / 4 * 3;
const LIMITS: [&str; 4] = ["--capacity", "2MiB", "--headroom", "25%"];
/// The proxy's own size: so large that its eviction plays no part.
const PROXY_SIZE: u64 = 64 << 20;
const LARGE: u64 = 100_000;

fn started<P: StockProxy>() -> Result<Rig<P>> {
    Rig::start(EVICTD, "lru", PROXY_SIZE)
}

fn attached<P: StockProxy>() -> Result<Rig<P>> {
    attached_with(|_| ())
}

fn attached_with<P: StockProxy>(settings: impl FnOnce(&mut P)) -> Result<Rig<P>> {
    let mut rig = started()?;
    settings(&mut rig.proxy);
    rig.configure()?;
    rig.attach(&LIMITS)?;
    Ok(rig)
}

/// Requests each object once, and counts the hits.
fn fetch_all<P: StockProxy>(rig: &mut Rig<P>, keys: Range<u64>, size: u64) -> Result<u64> {
    keys.map(|key| rig.fetch(&Object::new(key, size)).map(u64::from))
        .sum()
}

/// Stores large objects in bursts that fit the headroom. The storage must never exceed the capacity.
fn flood<P: StockProxy>(rig: &mut Rig<P>, keys: Range<u64>) -> Result<()> {
    for start in keys.clone().step_by(4) {
        rig.wait_until("the storage to be within the budget", |rig| {
            rig.proxy.stored_bytes() <= BUDGET
        })?;
        fetch_all(rig, start..keys.end.min(start + 4), LARGE)?;
        let stored = rig.proxy.stored_bytes();
        ensure!(stored <= CAPACITY, "{stored} bytes are stored");
    }
    Ok(())
}

/// Waits until the storage is within the budget and the daemon knows what it holds. Varnish's
/// sizes are estimates, so they may be off by less than one large object.
fn settle<P: StockProxy>(rig: &Rig<P>) -> Result<()> {
    let tolerance = if P::NAME == "varnish" { LARGE / 4 } else { 0 };
    rig.wait_until("the daemon and the storage to agree", |rig| {
        let stored = rig.proxy.stored_bytes();
        stored <= BUDGET && stored.abs_diff(rig.stat("bytes")) <= tolerance
    })
}

/// Like [`settle`], and also checks that the budget is used after a [`flood`].
fn settle_full<P: StockProxy>(rig: &Rig<P>) -> Result<()> {
    settle(rig)?;
    rig.wait_until("the storage to be nearly full", |rig| {
        rig.proxy.stored_bytes() > BUDGET - 3 * LARGE
    })
}
