//! One storage under its governor: keeps its reserve filled and its loans paid back.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use evictd_plugin::Contents;

use crate::report::Handle;
use crate::reporter::Reporter;
use crate::varnish::object::Worker;
use crate::varnish::walk::{lru_front, recent_hits};

/// How long after a failed allocation a departure may be its consequence.
const SHORTAGE: Duration = Duration::from_secs(1);
/// While the storage holds more than is known, `SWEEP_OBJECTS` are looked through in each period.
const SWEEP_PERIOD: Duration = Duration::from_millis(250);
/// About a millisecond's work.
const SWEEP_OBJECTS: usize = 2048;
/// The time between two readings of Varnish's counts of hits that are compared. Counts are read
/// only after a second without a hit, so an older reading may be from before hits that were heard.
const COUNTING_PERIOD: Range<Duration> = Duration::from_millis(50)..Duration::from_secs(1);
/// The time to the next tick while victims are due, which have to settle first.
const SOON: Duration = Duration::from_millis(5);

pub struct Cache<'a> {
    pub reporter: Reporter<'a>,
    worker: &'a Worker,
    shortages: u64,
    short_at: Option<Instant>,
    swept_at: Instant,
    /// From the last call of `count_hits`, and its time.
    hit_counts: (Vec<(Handle, u64)>, Instant),
}

impl<'a> Cache<'a> {
    pub fn new(reporter: Reporter<'a>, worker: &'a Worker) -> Self {
        Self {
            shortages: reporter.holdings.account.shortages.load(Relaxed),
            reporter,
            worker,
            short_at: None,
            swept_at: Instant::now(),
            hit_counts: (Vec::new(), Instant::now()),
        }
    }

    /// Call before the reports of a pass.
    pub fn look(&mut self, now: Instant) {
        let account = self.reporter.holdings.account;
        let shortages = account.shortages.load(Relaxed);
        if std::mem::replace(&mut self.shortages, shortages) != shortages {
            self.short_at = Some(now);
        }
        self.reporter.evicted_until = match self.short_at {
            Some(at) if now - at < SHORTAGE => lru_front(&account.storage),
            _ => f64::NEG_INFINITY,
        };
    }

    /// Hits that Varnish itself has counted lately, on the objects that were used last. None is
    /// returned twice.
    pub fn count_hits(&mut self, now: Instant) -> u64 {
        let elapsed = now - self.hit_counts.1;
        if elapsed < COUNTING_PERIOD.start {
            return 0;
        }
        let counts = recent_hits(&self.reporter.holdings.account.storage);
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

    /// Whether the module has clearly more bytes on its books than the storage has in use.
    pub fn is_overcounted(&self) -> bool {
        let holdings = &self.reporter.holdings;
        holdings.catalog.bytes() > holdings.account.usage().used + holdings.account.reserve_bytes
    }

    /// Talks to the daemon and makes room. Returns how soon it wants to again, if that is early.
    pub fn tick(&mut self, now: Instant) -> Option<Duration> {
        self.reporter.remove_departed(now);
        let Reporter {
            holdings, governor, ..
        } = &mut self.reporter;
        let account = holdings.account;
        holdings.compare_with_stock(now);
        governor.tick(holdings, now);
        let is_in_charge = governor.is_in_charge() && !holdings.is_paused;
        account.allow_loans(is_in_charge);
        if is_in_charge {
            while let Some(key) = governor.surplus(holdings, now) {
                holdings.move_to_reserve(&key);
            }
            holdings.evict_superseded();
            self.trim_reserve();
        } else {
            (holdings.empty_reserve().into_iter()).for_each(|key| governor.keep(key));
            if account.repay() > 0 && account.storage.trim_by_lru(holdings.size, self.worker) {
                self.short_at = Some(now);
            }
        }
        account.repay();
        self.sweep(now);

        let gauge = self.reporter.holdings.gauge();
        account.allow(gauge.target.saturating_sub(gauge.used) + account.reserve_bytes / 8);
        let is_behind = is_in_charge && gauge.used > gauge.target + account.reserve_bytes / 4;
        (self.reporter.governor.haste(gauge)).or(is_behind.then_some(SOON))
    }

    /// Deletes the victims that cannot wait for a fetch to need their room: those that pay for a
    /// loan or for the objects' overhead, and those that the daemon could no longer take back.
    fn trim_reserve(&mut self) {
        let account = self.reporter.holdings.account;
        let (mut debt, mut has_deleted) = (account.repay(), false);
        loop {
            let holdings = &self.reporter.holdings;
            let reserve = account.reserve();
            let is_over = holdings.cost_with(reserve.objects(), reserve.bytes()) > holdings.size;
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
            self.worker.publish();
        }
    }

    fn sweep(&mut self, now: Instant) {
        let holdings = &mut self.reporter.holdings;
        let known = holdings.catalog.bytes() + holdings.account.reserve().bytes();
        let unknown = holdings.account.usage().used.saturating_sub(known);
        let is_due = unknown > holdings.size / 1000 && now - self.swept_at >= SWEEP_PERIOD;
        if is_due && self.reporter.governor.is_synced() && !holdings.is_paused {
            self.swept_at = now;
            for stray in holdings.sweep(SWEEP_OBJECTS) {
                self.reporter.adopt(&stray);
            }
        }
    }
}
