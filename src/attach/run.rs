//! The loop that all adapters share: observe, tell the daemon, evict down to the budget.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use evictd_plugin::{Contents, EntryState, Event, Feeder, Gauge, Governor, Limits, Outbox, Reason};

use super::Proxy;
use super::inventory::{Inventory, Key, size_of};
use crate::throttle::Throttle;

/// The most victims deleted before the proxy's log is read again.
const BATCH: usize = 256;
/// If one step handles this number of records, more are probably waiting, so the loop does not
/// sleep.
const BACKLOG: usize = 128;
/// The sleep after a step that found work. It doubles with each idle step.
const MIN_SLEEP: Duration = Duration::from_millis(2);
/// The longest sleep, which bounds the delay of an event.
const MAX_SLEEP: Duration = Duration::from_millis(100);
/// How long eviction pauses after the proxy failed to delete.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
/// How long to wait for the daemon at startup, before LRU evicts whatever is over the budget.
const FIRST_WAIT: Duration = Duration::from_secs(2);

pub struct Settings {
    /// The daemon's socket, if not the usual one.
    pub socket: Option<PathBuf>,
    /// The name of the cache in the daemon.
    pub cache: String,
    /// A path that tells this proxy from others of its kind.
    pub place: PathBuf,
    pub capacity: u64,
    /// The bytes to evict down to: the capacity less the headroom.
    pub budget: u64,
    /// Prints victims instead of deleting them.
    pub dry_run: bool,
}

/// Holds the cache of `proxy` to its budget until `stop` is set.
pub fn govern<P: Proxy>(proxy: P, settings: Settings, stop: &AtomicBool) -> Result<()> {
    let link = evictd_plugin::Settings {
        cache: settings.cache.clone(),
        feeder: Feeder::at(&std::path::absolute(&settings.place)?),
        socket: settings.socket.clone(),
        mode_file: None,
    };
    let mut adapter = Adapter {
        proxy,
        governor: Governor::start(link).context("cannot start a thread")?,
        held: Held {
            inventory: Inventory::new(),
            settings,
            unlisted: Vec::new(),
            paused_until: None,
        },
        started: Instant::now(),
        was_synced: false,
        failure: Throttle::default(),
    };
    let mut sleep = MIN_SLEEP;
    while !stop.load(Ordering::Relaxed) {
        let work = adapter.step()?;
        sleep = if work == 0 {
            (sleep * 2).min(MAX_SLEEP)
        } else {
            MIN_SLEEP
        };
        if work < BACKLOG {
            let next_tick_delay = adapter.governor.next_tick_delay(adapter.held.gauge());
            std::thread::sleep(sleep.min(next_tick_delay.unwrap_or(sleep)));
        }
    }
    Ok(())
}

/// The inventory, as the governor sees it.
struct Held<P: Proxy> {
    inventory: Inventory<P::Handle>,
    settings: Settings,
    /// The keys that the listing has not sent yet, the least recently used last.
    unlisted: Vec<Key>,
    /// Set while the proxy cannot delete.
    paused_until: Option<Instant>,
}

impl<P: Proxy> Contents for Held<P> {
    type Key = Key;
    const HOST: &str = "the adapter";
    const SETTLING: Duration = P::SETTLING;

    /// The budget lies below the proxy's own limit, if it has one at all.
    const CAN_DEFER: bool = false;

    fn limits(&self) -> Limits {
        let target = self.gauge().target;
        Limits::new(target, target)
    }

    fn gauge(&self) -> Gauge {
        Gauge {
            // Do not evict while the inventory is incomplete.
            used: if self.inventory.is_partial() {
                0
            } else {
                self.inventory.bytes()
            },
            target: self.settings.budget,
            capacity: self.settings.capacity,
            wait_limit: self.settings.capacity,
            deletable: self.paused_until.map_or(u32::MAX, |_| 0),
        }
    }

    fn entry_state(&self, key: &Key) -> EntryState {
        match self.inventory.parts(key) {
            [] => EntryState::Absent,
            parts => EntryState::Idle {
                bytes: size_of(parts),
            },
        }
    }

    fn start_listing(&mut self) -> bool {
        let is_ready = !self.inventory.is_partial();
        if is_ready {
            self.unlisted = self.inventory.keys().rev().cloned().collect();
        }
        is_ready
    }

    fn list(&mut self, count: usize, events: &mut Vec<Event<Key>>) -> bool {
        let rest = self.unlisted.len().saturating_sub(count);
        for key in self.unlisted.split_off(rest).into_iter().rev() {
            if let EntryState::Idle { bytes: size } = self.entry_state(&key) {
                events.push(Event::Have {
                    key,
                    size,
                    refs: 1,
                    lifetime: None,
                });
            }
        }
        rest == 0
    }

    fn log(&self, message: &str) {
        tracing::info!("{message}");
    }

    fn warn(&self, message: &str) {
        tracing::warn!("{message}");
    }
}

struct Adapter<P: Proxy> {
    proxy: P,
    governor: Governor<Key>,
    held: Held<P>,
    started: Instant,
    was_synced: bool,
    failure: Throttle,
}

impl<P: Proxy> Adapter<P> {
    /// Returns the number of records read and victims handled.
    fn step(&mut self) -> Result<usize> {
        // While the daemon is only busy, leave lines in the log. That avoids an overflow and a
        // resync.
        let is_behind = self.governor.outbox.events().len() > Outbox::<Key>::LIMIT / 2;
        let records = match is_behind && self.governor.is_in_charge() {
            true => 0,
            false => self.proxy.observe(&mut self.held.inventory)?,
        };
        for event in self.held.inventory.take_events() {
            if matches!(
                event,
                Event::Remove {
                    reason: Reason::Evicted,
                    ..
                }
            ) {
                self.governor.count_fallback();
            }
            self.governor.outbox.push(event);
        }
        self.governor.tick(&mut self.held, Instant::now());
        self.announce();
        Ok(records + self.trim()?)
    }

    fn announce(&mut self) {
        let is_synced = self.governor.is_synced();
        if !std::mem::replace(&mut self.was_synced, is_synced) && is_synced {
            let Held {
                inventory,
                settings,
                ..
            } = &self.held;
            let (objects, bytes) = (inventory.keys().len(), inventory.bytes());
            tracing::info!(
                "attached as cache {}: {objects} objects, {bytes} bytes",
                settings.cache
            );
        }
    }

    fn trim(&mut self) -> Result<usize> {
        let now = Instant::now();
        self.held.paused_until.take_if(|until| now >= *until);
        if self.held.paused_until.is_some()
            || self.governor.is_starting() && now - self.started < FIRST_WAIT
        {
            return Ok(0);
        }
        for done in 0..BATCH {
            if let Some(key) = self.governor.take_excess_victim(&self.held, now) {
                if !self.delete(&key)? {
                    self.governor.keep(key);
                    return Ok(done);
                }
            } else if let Some(key) = self.fallback()
                && self.delete(&key)?
            {
                self.governor.count_fallback();
                self.governor.outbox.push(Event::remove(key, true));
            } else {
                return Ok(done);
            }
        }
        Ok(BATCH)
    }

    /// The LRU victim, if the cache is over its budget and the daemon is not in charge.
    fn fallback(&self) -> Option<Key> {
        let Gauge { used, target, .. } = self.held.gauge();
        let is_needed = used > target && !self.governor.is_in_charge();
        self.held
            .inventory
            .keys()
            .next()
            .filter(|_| is_needed)
            .cloned()
    }

    /// False if the proxy cannot delete at present.
    fn delete(&mut self, key: &[u8]) -> Result<bool> {
        let parts = self.held.inventory.parts(key);
        if self.held.settings.dry_run {
            writeln!(
                io::stdout(),
                "would evict {} {}",
                key.escape_ascii(),
                size_of(parts)
            )?;
        } else if let Err(error) = self.proxy.delete(parts) {
            self.failure
                .warn(format_args!("cannot evict, and will try again: {error:#}"));
            self.held.paused_until = Some(Instant::now() + PAUSE_AFTER_FAILURE);
            return Ok(false);
        }
        self.held.inventory.forget(key);
        Ok(true)
    }
}
