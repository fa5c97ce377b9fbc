//! One storage under its governor.

use std::time::{Duration, Instant};

use evictd_plugin::{Contents, Event, Governor, Mode, Origin, Outbox};

use crate::holdings::Holdings;
use crate::report::{Fetch, Key, Occasion, Report, Stored};
use crate::varnish::object::Worker;
use crate::varnish::walk::lru_front;

/// The time in which a daemon can be found, before the headroom is kept by LRU.
const CONNECTING: Duration = Duration::from_secs(1);
/// How long after a failed allocation a departure may be its consequence.
const SHORTAGE: Duration = Duration::from_secs(1);
const SWEEP_PERIOD: Duration = Duration::from_millis(250);
const SWEEP_SLICE: usize = 2048;
/// So many of the clients that have joined a fetch count as uses of its object.
const FOLLOWERS: u8 = 8;
const SOON: Duration = Duration::from_millis(5);

pub struct Cache<'a> {
    holdings: Holdings<'a>,
    governor: Governor<Key>,
    worker: &'a Worker,
    failed_allocations: u64,
    short_at: Option<Instant>,
    /// Varnish does not say why an object goes. Its LRU takes the oldest, and only in a shortage:
    /// so none that has moved in the list after this time.
    evicted_until: f64,
    in_charge_at: Instant,
    swept_at: Instant,
}

impl<'a> Cache<'a> {
    pub fn new(holdings: Holdings<'a>, governor: Governor<Key>, worker: &'a Worker) -> Self {
        let now = Instant::now();
        Self {
            failed_allocations: holdings.account.usage().failed_allocations,
            holdings,
            governor,
            worker,
            short_at: None,
            evicted_until: f64::NEG_INFINITY,
            in_charge_at: now,
            swept_at: now,
        }
    }

    /// Call before the reports of a pass.
    pub fn look(&mut self, now: Instant) {
        let usage = self.holdings.account.usage();
        self.holdings.size = usage.size;
        if usage.failed_allocations != self.failed_allocations {
            self.failed_allocations = usage.failed_allocations;
            self.short_at = Some(now);
        }
        self.evicted_until = match self.short_at {
            Some(at) if now - at < SHORTAGE => lru_front(&self.holdings.account.storage),
            _ => f64::NEG_INFINITY,
        };
    }

    pub fn take_in(&mut self, report: Report, now: Instant) {
        match report {
            Report::Hit { key, bytes } => self.hit(key, Some(bytes)),
            Report::Store(object, fetch) => self.store(object, fetch),
            Report::Departure {
                key,
                handle,
                victim_since,
            } => {
                let was_current = self.holdings.catalog.depart(key, handle, now);
                if victim_since.is_some_and(|since| since <= self.evicted_until) {
                    self.governor.count_fallback();
                    if was_current {
                        self.lose(key);
                    }
                }
            }
        }
    }

    /// The rest of the outbox is for events that can be neither lost nor put off.
    fn has_room(&self) -> bool {
        self.governor.outbox.events().len() < Outbox::<Key>::LIMIT / 4 * 3
    }

    fn hit(&mut self, key: Key, bytes: Option<u64>) {
        // Hits that are lost cost less than the resync after an overflow.
        if self.has_room() {
            self.governor.outbox.push(Event::hit(key, bytes));
        }
    }

    fn store(&mut self, object: Stored, fetch: Fetch) {
        let Stored { key, size, .. } = object;
        let is_known = self.holdings.catalog.size(&key).is_some();
        if !self.holdings.insert(object) {
            return;
        }
        if fetch.occasion == Occasion::Miss || !is_known {
            self.admit(object, Some(fetch.latency_ms), fetch.origin);
            // Their hits are reported as they end, which for a long download is too late to save it.
            for _ in 0..fetch.followers.min(FOLLOWERS) {
                self.governor.outbox.push(Event::Touch { key });
            }
            return;
        }
        if fetch.occasion == Occasion::Revalidation {
            self.hit(key, None);
        }
        self.governor.outbox.push(Event::Size { key, size });
    }

    fn admit(&mut self, object: Stored, latency_ms: Option<f32>, origin: Option<Origin>) {
        self.holdings.catalog.list(&object.key);
        self.governor.outbox.push(Event::Admit {
            key: object.key,
            size: object.size,
            latency_ms,
            origin,
            fetch: Default::default(),
        });
    }

    /// Varnish's LRU has evicted `key`.
    fn lose(&mut self, key: Key) {
        let size = self.holdings.catalog.remove(&key).unwrap_or(0);
        let evicted = true;
        self.governor.outbox.push(Event::remove(key, evicted));
        if !self.holdings.is_paused {
            self.governor.note_overflow(size, self.holdings.gauge());
        }
    }

    /// Talks to the daemon and makes room. Returns how soon it wants to again, if that is early.
    pub fn tick(&mut self, is_paused: bool, overdraft: u64, now: Instant) -> Option<Duration> {
        self.holdings.is_paused = is_paused;
        // One ban can take more objects than the outbox holds.
        while self.has_room()
            && let Some(key) = self.holdings.catalog.remove_departed(now)
        {
            let evicted = false;
            self.governor.outbox.push(Event::remove(key, evicted));
        }
        self.governor.tick(&mut self.holdings, now);
        let (account, target) = (self.holdings.account, self.holdings.target());
        let is_in_charge = self.governor.is_in_charge() && !is_paused;
        if is_in_charge || is_paused {
            self.in_charge_at = now;
        }
        while let Some(key) = self.governor.surplus(&self.holdings, now) {
            self.holdings.evict(&key);
        }
        if is_in_charge {
            self.holdings.evict_superseded();
            account.collect(overdraft, Some(account.headroom));
        } else {
            self.fall_back(now);
        }
        let used = account.usage().used;
        account.allow(target.saturating_sub(used) + account.headroom / 8);
        if self.governor.is_synced() && !is_paused {
            self.sweep(used, now);
        }

        let gauge = self.holdings.gauge();
        let is_behind = is_in_charge && gauge.used > target + account.headroom / 4;
        self.governor.haste(gauge).or(is_behind.then_some(SOON))
    }

    /// Has Varnish's LRU pay back any loan. Where evictd should govern, it keeps the headroom too:
    /// a fetch fails if it displaces more than `nuke_limit` objects, and evictd may have left the
    /// storage full of small ones.
    fn fall_back(&mut self, now: Instant) {
        let account = self.holdings.account;
        let is_in_debt = account.collect(0, Some(0));
        let is_missed =
            self.governor.mode() == Mode::Govern && now - self.in_charge_at > CONNECTING;
        let level = match (is_missed, is_in_debt) {
            (true, _) => self.holdings.target(),
            (false, true) => self.holdings.size,
            (false, false) => return,
        };
        if account.storage.trim_by_lru(level, self.worker) {
            self.short_at = Some(now);
        }
        account.collect(0, Some(0));
    }

    fn sweep(&mut self, used: u64, now: Instant) {
        let unknown = used.saturating_sub(self.holdings.catalog.bytes());
        if unknown > self.holdings.size / 1000 && now - self.swept_at >= SWEEP_PERIOD {
            self.swept_at = now;
            for stray in self.holdings.sweep(SWEEP_SLICE) {
                self.admit(stray, None, None);
            }
        }
    }
}
