//! The periodic work for one storage: keeps its reserve filled and its overdraft repaid.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use evictd_plugin::Contents;

use crate::report::Handle;
use crate::reporter::Reporter;
use crate::varnish::object::Worker;
use crate::varnish::walk::{lru_front, recent_hits};

/// For this long after a failed allocation, an object's departure may be an eviction by LRU.
const SHORTAGE_WINDOW: Duration = Duration::from_secs(1);
/// The time between two sweeps for unreported objects, while the storage holds more bytes than the
/// catalog.
const SWEEP_PERIOD: Duration = Duration::from_millis(250);
/// Objects that one sweep visits: about a millisecond's work.
const SWEEP_OBJECTS: usize = 2048;
/// The allowed time between two readings of Varnish's hit counters that are compared. They are read
/// only after a second without a reported hit, so an older reading may predate reported hits.
const COUNTING_PERIOD: Range<Duration> = Duration::from_millis(50)..Duration::from_secs(1);
/// The time to the next tick while the storage is over its target.
const EVICTION_TICK: Duration = Duration::from_millis(5);

pub struct Cache<'a> {
    pub reporter: Reporter<'a>,
    worker: &'a Worker,
    shortages: u64,
    short_at: Option<Instant>,
    swept_at: Instant,
    /// The hit counters at the last call of `count_hits`, and the time of that call.
    hit_counts: (Vec<(Handle, u64)>, Instant),
}

impl<'a> Cache<'a> {
    pub fn new(reporter: Reporter<'a>, worker: &'a Worker) -> Self {
        Self {
            shortages: reporter.contents.account.shortages.load(Relaxed),
            reporter,
            worker,
            short_at: None,
            swept_at: Instant::now(),
            hit_counts: (Vec::new(), Instant::now()),
        }
    }

    /// Works out which departures may be evictions by LRU. Call it before applying a batch of
    /// reports.
    pub fn update_lru_horizon(&mut self, now: Instant) {
        let account = self.reporter.contents.account;
        let shortages = account.shortages.load(Relaxed);
        if std::mem::replace(&mut self.shortages, shortages) != shortages {
            self.short_at = Some(now);
        }
        self.reporter.lru_horizon = match self.short_at {
            Some(at) if now - at < SHORTAGE_WINDOW => lru_front(&account.storage),
            _ => f64::NEG_INFINITY,
        };
    }

    /// The hits that Varnish has counted on its most recently used objects since the last call.
    pub fn count_hits(&mut self, now: Instant) -> u64 {
        let elapsed = now - self.hit_counts.1;
        if elapsed < COUNTING_PERIOD.start {
            return 0;
        }
        let counts = recent_hits(&self.reporter.contents.account.storage);
        let (former, _) = std::mem::replace(&mut self.hit_counts, (counts, now));
        let rise = |&(handle, hits): &(Handle, u64)| {
            let (_, before) = former.iter().find(|(other, _)| *other == handle)?;
            hits.checked_sub(*before)
        };
        match COUNTING_PERIOD.contains(&elapsed) {
            true => self.hit_counts.0.iter().filter_map(rise).sum(),
            false => 0,
        }
    }

    /// Whether the catalog has clearly more bytes than the storage has in use.
    pub fn is_overcounted(&self) -> bool {
        let contents = &self.reporter.contents;
        contents.catalog.bytes() > contents.account.usage().used + contents.account.reserve_bytes
    }

    /// Exchanges events and victims with the daemon. Returns the delay until the next tick, if that
    /// should come early.
    pub fn tick(&mut self, now: Instant) -> Option<Duration> {
        self.reporter.remove_departed(now);
        let Reporter {
            contents,
            governor,
            purger,
            ..
        } = &mut self.reporter;
        let account = contents.account;
        contents.compare_with_stock(now);
        purger.tick(contents, governor);
        governor.tick(contents, now);
        let is_in_charge = governor.is_in_charge() && !contents.is_paused;
        account.allow_overdraft(is_in_charge);
        if is_in_charge {
            while let Some(key) = governor.take_excess_victim(contents, now) {
                contents.move_to_reserve(&key);
            }
            contents.evict_superseded();
            self.trim_reserve();
        } else {
            (contents.empty_reserve().into_iter()).for_each(|key| governor.keep(key));
            if account.repay() > 0 && account.storage.trim_by_lru(contents.size, self.worker) {
                self.short_at = Some(now);
            }
        }
        account.repay();
        self.sweep(now);

        let gauge = self.reporter.contents.gauge();
        account.wake_after(gauge.target.saturating_sub(gauge.used) + account.reserve_bytes / 8);
        let is_behind = is_in_charge && gauge.used > gauge.target + account.reserve_bytes / 4;
        (self.reporter.governor.next_tick_delay(gauge)).or(is_behind.then_some(EVICTION_TICK))
    }

    /// Deletes the victims that cannot wait until a fetch needs their room: those that repay the
    /// overdraft or cover the objects' overhead, and those too old for the daemon to take back.
    fn trim_reserve(&mut self) {
        let account = self.reporter.contents.account;
        let (mut debt, mut has_deleted) = (account.repay(), false);
        loop {
            let contents = &self.reporter.contents;
            let reserve = account.reserve();
            let is_over = contents.cost_with(reserve.objects(), reserve.bytes()) > contents.size;
            let overdue = reserve.overdue();
            drop(reserve);
            if let Some(victim) = overdue {
                if !account.delete(&victim, self.worker) {
                    self.reporter.keep(victim.key);
                }
            } else if (debt > 0 || is_over)
                && let Some(size) = account.delete_victim(self.worker)
            {
                debt = debt.saturating_sub(size);
            } else {
                break;
            }
            has_deleted = true;
        }
        if has_deleted {
            self.worker.flush();
        }
    }

    fn sweep(&mut self, now: Instant) {
        let contents = &mut self.reporter.contents;
        let is_due =
            contents.unlisted_bytes() > contents.size / 1000 && now - self.swept_at >= SWEEP_PERIOD;
        if is_due && self.reporter.governor.is_synced() && !contents.is_paused {
            self.swept_at = now;
            for copy in contents.sweep(SWEEP_OBJECTS) {
                self.reporter.adopt(&copy);
            }
        }
    }
}
