//! The loop that all adapters share: observe, tell the daemon, evict down to the budget.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::Proxy;
use super::inventory::{Inventory, Key, size_of};
use super::oracle::Oracle;
use crate::throttle::Throttle;

/// How many victims go before the proxy's log is read again.
const BATCH: u32 = 256;
/// This many records in one turn suggest that more are waiting.
const BACKLOG: usize = 128;
const SHORTEST_NAP: Duration = Duration::from_millis(2);
const LONGEST_NAP: Duration = Duration::from_millis(100);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);

pub struct Settings {
    /// The daemon's socket, if not the usual one.
    pub socket: Option<PathBuf>,
    /// The name of the cache in the daemon.
    pub cache: String,
    /// The bytes to evict down to: the capacity less the headroom.
    pub budget: u64,
    /// Prints victims instead of deleting them.
    pub dry_run: bool,
}

/// Holds the cache of `proxy` to its budget until `stop` is set.
pub fn govern<P: Proxy>(proxy: P, settings: Settings, stop: &AtomicBool) -> Result<()> {
    let mut governor = Governor {
        proxy,
        inventory: Inventory::new(),
        oracle: Oracle::new(settings.socket, settings.cache),
        budget: settings.budget,
        dry_run: settings.dry_run,
        paused_until: Instant::now(),
        failure: Throttle::default(),
    };
    let mut nap = SHORTEST_NAP;
    while !stop.load(Ordering::Relaxed) {
        let work = governor.turn()?;
        nap = if work == 0 {
            (nap * 2).min(LONGEST_NAP)
        } else {
            SHORTEST_NAP
        };
        if work < BACKLOG {
            std::thread::sleep(nap);
        }
    }
    Ok(())
}

struct Governor<P: Proxy> {
    proxy: P,
    inventory: Inventory<P::Handle>,
    oracle: Oracle,
    budget: u64,
    dry_run: bool,
    paused_until: Instant,
    failure: Throttle,
}

impl<P: Proxy> Governor<P> {
    /// Returns the number of records read and victims handled.
    fn turn(&mut self) -> Result<usize> {
        let records = self.proxy.observe(&mut self.inventory)?;
        self.oracle.update(&mut self.inventory);
        let excess = self.inventory.bytes().saturating_sub(self.budget);
        if excess == 0 || self.inventory.is_partial() || Instant::now() < self.paused_until {
            return Ok(records);
        }
        let victims = self.oracle.victims(excess, BATCH);
        let evicted = if victims.is_empty() {
            self.evict_by_lru()?
        } else {
            self.evict_named(&victims)?
        };
        Ok(records + evicted)
    }

    fn evict_named(&mut self, victims: &[Key]) -> Result<usize> {
        for (done, key) in victims.iter().enumerate() {
            if !self.evict(key)? {
                self.oracle.keep(&victims[done..]);
                return Ok(done);
            }
        }
        Ok(victims.len())
    }

    /// The budget holds without the daemon too.
    fn evict_by_lru(&mut self) -> Result<usize> {
        let mut done = 0;
        while done < BATCH as usize && self.inventory.bytes() > self.budget {
            let Some(key) = self.inventory.contents().next().map(|(key, _)| key.clone()) else {
                break;
            };
            if !self.evict(&key)? {
                break;
            }
            self.oracle.count_fallback();
            done += 1;
        }
        Ok(done)
    }

    /// False if the proxy cannot delete at present.
    fn evict(&mut self, key: &[u8]) -> Result<bool> {
        let parts = self.inventory.parts(key);
        if self.dry_run {
            writeln!(
                io::stdout(),
                "would evict {} {}",
                key.escape_ascii(),
                size_of(parts)
            )?;
        } else if let Err(error) = self.proxy.delete(parts) {
            self.failure
                .warn(format_args!("cannot evict, and will try again: {error:#}"));
            self.paused_until = Instant::now() + PAUSE_AFTER_FAILURE;
            return Ok(false);
        }
        self.inventory.forget(key);
        Ok(true)
    }
}
