//! Replaces nginx's cache manager for one zone: reports events to the daemon, and deletes victims.

use std::io;
use std::path::{self, PathBuf};
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use evictd_plugin::{Choice, Contents, Digest, Event, Feeder, Governor, Reason, Settings};

use crate::cache::Cache;
use crate::cross_check::CrossCheck;
use crate::deletion::{Deleted, Target, delete, spoil_header};
use crate::empty_nodes::EmptyNodes;
use crate::fetches::{Fetches, has_unloaded_files};
use crate::leaky_bucket::LeakyBucket;
use crate::lost_files::LostFiles;
use crate::nginx::zone::{Zone, unix_time};
use crate::rate_limit::RateLimit;
use crate::record::Outcome;
use crate::report::report;
use crate::ring::{self, Reader, Ring};

/// The time between two ticks. The ring must hold all records of this long.
const TICK: Duration = Duration::from_millis(50);
/// The time between two ticks while files are being stored or checked, or the ring fills fast.
const BUSY_TICK: Duration = Duration::from_millis(5);
/// Seconds that the cache may stay over its limits before LRU evicts: the longest sleep of nginx's
/// own manager.
const MAX_EXCESS_SECONDS: i64 = 10;
/// The least time between two warnings about lost events.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);
/// The module suspends itself while more than one record in this number is an
/// [`Outcome::StrayUpdate`]. The daemon's baseline cannot follow those, and in the twin trial evictd
/// then fetched up to 4% more bytes than stock nginx.
const RECORDS_PER_STRAY_UPDATE: u32 = 100;

/// A zone's own shared memory, which outlasts reloads. It starts as zeros.
#[repr(C)]
pub struct Shared {
    pub ring: Ring,
    /// The Unix time at which the cache was last within its capacity; 0 before the first manager.
    in_bounds_at: AtomicI64,
}

pub struct Manager {
    cache: Cache,
    governor: Governor<Digest>,
    shared: &'static Shared,
    reader: Reader<'static>,
    rate_limit: RateLimit,
    cross_check: CrossCheck,
    /// It takes 16 stray updates beyond their tolerated share to suspend the module.
    stray_updates: LeakyBucket<{ 16 * RECORDS_PER_STRAY_UPDATE }>,
    lost_files: LostFiles,
    empty_nodes: EmptyNodes,
    fetches: Fetches,
    /// Whether records were lost since the last purge, so that the daemon may lack some objects.
    has_lost_records: bool,
    /// Whether the next tick should come soon.
    is_busy: bool,
    has_warned_of_keys_zone: bool,
    lost_events_at: Option<Instant>,
}

impl Manager {
    pub fn start(zone: Zone, shared: &'static Shared, mode_file: PathBuf) -> io::Result<Self> {
        let _ = (shared.in_bounds_at).compare_exchange(0, unix_time(), Relaxed, Relaxed);
        let rate_limit = RateLimit::new(zone.rate_limit(), Instant::now());
        let cache = Cache::new(zone, rate_limit.files_per_second());
        let governor = Governor::start(Settings {
            cache: cache.name().into(),
            feeder: Feeder::at(&path::absolute(zone.folder())?),
            socket: None,
            mode_file: Some(mode_file),
        })?;
        Ok(Self {
            cache,
            governor,
            shared,
            reader: Reader::new(&shared.ring),
            rate_limit,
            cross_check: CrossCheck::default(),
            stray_updates: LeakyBucket::default(),
            lost_files: LostFiles::new(),
            empty_nodes: EmptyNodes::default(),
            fetches: Fetches::default(),
            has_lost_records: false,
            is_busy: false,
            has_warned_of_keys_zone: false,
            lost_events_at: None,
        })
    }

    /// Returns the time until the next tick. `fault` is why the workers' records cannot be trusted,
    /// if that is known. Deleting stops as soon as `is_retired` says so.
    pub fn tick(&mut self, fault: Option<&str>, is_retired: impl Fn() -> bool) -> Duration {
        const UNREPORTED_HITS: &str = "nginx serves hits that the module does not see";
        const STRAY_UPDATES: &str =
            "stale slices are never refreshed; turn off background updates where slice is on";
        let began = Instant::now();
        self.is_busy = false;
        self.drain_ring(began);
        self.confirm_purge(began);
        self.drop_lost_files();
        self.measure();
        self.age_empty_nodes();
        self.cross_check.update(&self.cache.zone, &self.shared.ring);
        let fault = fault.or(self.cross_check.has_failed().then_some(UNREPORTED_HITS));
        let fault = fault.or(self.stray_updates.is_overflowing().then_some(STRAY_UPDATES));
        self.governor.suspend(&self.cache, fault);

        let mut now = began;
        while self.rate_limit.allows(began, now) && !is_retired() && self.delete_one(now) {
            now = Instant::now();
            self.drain_ring(now);
            self.cache.measure();
        }
        self.governor.tick(&mut self.cache, now);
        let wants_names = self.governor.outbox.names.is_wanted();
        self.shared.ring.wants_names.store(wants_names, Relaxed);

        self.is_busy |= self.lost_files.is_sweeping() || self.empty_nodes.is_walking();
        let delay = self.governor.next_tick_delay(self.cache.gauge());
        let busy = self.is_busy.then_some(BUSY_TICK);
        let sooner = [delay, busy, self.rate_limit.pause(now)];
        sooner.into_iter().flatten().fold(TICK, Duration::min)
    }

    fn measure(&mut self) {
        let was_loading = self.cache.usage().is_loading;
        self.cache.begin_tick();
        let (usage, gauge) = (self.cache.usage(), self.cache.gauge());
        if was_loading && !usage.is_loading {
            self.governor.resync();
        }
        if gauge.used <= gauge.capacity {
            self.shared.in_bounds_at.store(unix_time(), Relaxed);
        }
        if usage.excess_nodes() > 0 && !std::mem::replace(&mut self.has_warned_of_keys_zone, true) {
            self.cache.warn(
                "the keys zone is full, so objects go while there is room on the disk; \
                 enlarge keys_zone",
            );
        }
    }

    fn age_empty_nodes(&mut self) {
        let (usage, room) = (self.cache.usage(), self.cache.room());
        let may_have_some = self.cache.counts_uses() || usage.is_short_of_keys();
        match may_have_some && self.governor.is_in_charge() {
            true => self.empty_nodes.age(&self.cache.zone, usage, room),
            false => self.empty_nodes = EmptyNodes::default(),
        }
        self.cache.stock_file_bytes = self.empty_nodes.stock_bytes();
    }

    /// Moves the workers' records into the governor's outbox.
    fn drain_ring(&mut self, now: Instant) {
        let mut has_stored = false;
        let drained = self.reader.drain(now, |record| {
            has_stored |= record.outcome == Outcome::Stored;
            match record.outcome {
                Outcome::StrayUpdate => self.stray_updates.add(RECORDS_PER_STRAY_UPDATE),
                _ => self.stray_updates.leak_one(),
            }
            report(
                record,
                &mut self.cache,
                &mut self.governor,
                &mut self.lost_files,
                &mut self.fetches,
            );
        });
        self.has_lost_records |= drained.lost > 0;
        self.is_busy |= has_stored || drained.records > ring::SLOTS / 8;
        if drained.lost > 0
            && self
                .lost_events_at
                .is_none_or(|at| now - at > WARNING_INTERVAL)
        {
            self.lost_events_at = Some(now);
            self.cache.warn(&format!(
                "{} events were lost: the cache manager was held up, or a worker was killed",
                drained.lost
            ));
        }
    }

    /// Says whether there may be more to delete.
    fn delete_one(&mut self, now: Instant) -> bool {
        if let Some(key) = self.governor.next_purge() {
            self.purge(key);
            return true;
        }
        if self.remove(Target::Inactive) {
            return true;
        }
        let (gauge, lacks_nodes) = (self.cache.gauge(), self.cache.usage().excess_nodes() > 0);
        if gauge.used <= gauge.target && !lacks_nodes {
            return false;
        }
        if lacks_nodes && let Some(node) = self.empty_nodes.take_oldest(&self.cache.zone) {
            self.remove(Target::Key(node.key));
            return true;
        }
        // The governor's own timeout restarts at each reload, and with each victim however small.
        let may_wait = unix_time() - self.shared.in_bounds_at.load(Relaxed) <= MAX_EXCESS_SECONDS;
        match self.governor.choose(&self.cache, now) {
            Choice::Victim(key) => {
                self.evict(key);
                true
            }
            Choice::Lru if self.governor.is_starting() && may_wait => false,
            Choice::Later if may_wait => false,
            Choice::Later | Choice::Lru => self.remove(Target::Oldest),
        }
    }

    /// Confirms a purge once every object that nginx could serve has been reported.
    fn confirm_purge(&mut self, now: Instant) {
        let zone = self.cache.zone;
        let latest = self.governor.unconfirmed_purge();
        if latest.is_some() && std::mem::take(&mut self.has_lost_records) {
            return self.governor.resync();
        }
        if let Some((purge, fetches)) = self.fetches.prepare(latest, &zone)
            && !has_unloaded_files(&zone)
        {
            // A fetch that was awaited may have ended since the ring was drained.
            self.drain_ring(now);
            self.governor.confirm_purge(purge, fetches);
        }
    }

    fn purge(&mut self, key: Digest) {
        let zone = self.cache.zone;
        // Asked first, so that a fetch which ends in between cannot store the file again.
        let is_being_fetched = self.fetches.is_running(&key, &zone);
        if self.cache.usage().is_loading {
            spoil_header(&zone, &key);
        }
        let deleted = delete(&zone, Target::Purged(key));
        if let Some(deleted) = deleted.filter(|it| it.node.file_bytes.is_some()) {
            self.note_deleted(&deleted);
            // Under `min_uses` the node keeps its count, so that the next request stores the file.
            if !self.cache.counts_uses() {
                zone.lock().free_if_empty(&key);
            }
        }
        match is_being_fetched {
            true => self.governor.postpone_purge(key),
            false => self.governor.purged(key),
        }
    }

    fn evict(&mut self, victim: Digest) {
        // Stock nginx would still hold the object, so it must not need `min_uses` misses to return.
        let keeps_node = match self.cache.usage().is_short_of_keys() {
            true => self.cache.stock_file_bytes.is_some(),
            false => self.cache.counts_uses(),
        };
        let target = if keeps_node {
            Target::FileOf
        } else {
            Target::Key
        };
        match delete(&self.cache.zone, target(victim)) {
            Some(deleted) => {
                self.note_deleted(&deleted);
                self.lost_files.note_eviction();
                (self.empty_nodes).note_eviction(deleted.node.file_bytes.unwrap_or(0));
            }
            None => self.governor.keep(victim),
        }
    }

    /// Deletes what the daemon has not named, and says whether anything went.
    fn remove(&mut self, target: Target) -> bool {
        let Some(deleted) = delete(&self.cache.zone, target) else {
            return false;
        };
        self.note_deleted(&deleted);
        if deleted.node.file_bytes.is_some() {
            let reason = if deleted.was_lost {
                Reason::Purged
            } else if deleted.node.is_inactive() {
                Reason::Inactive
            } else {
                self.governor.count_fallback();
                Reason::Evicted
            };
            let key = deleted.node.key;
            self.governor.outbox.push(Event::Remove { key, reason });
        }
        true
    }

    fn note_deleted(&mut self, Deleted { node, was_lost }: &Deleted) {
        // `manager_files` counts the nodes without a file too.
        self.rate_limit.count_file();
        self.empty_nodes.note_freed();
        let Some(bytes) = node.file_bytes else {
            return;
        };
        self.cache.note_deleted(bytes);
        if *was_lost {
            self.lost_files.note_loss();
        }
        // A request that came meanwhile may have stored the very file that was deleted.
        let now = self.cache.zone.lock().find(&node.key);
        if now.is_some_and(|node| node.is_busy || node.file_bytes.is_some()) {
            self.lost_files.suspect(node.key);
        }
    }

    fn drop_lost_files(&mut self) {
        for node in self.lost_files.check(&self.cache.zone) {
            let (key, reason) = (node.key, Reason::Purged);
            self.cache.note_deleted(node.file_bytes.unwrap_or(0));
            self.governor.outbox.push(Event::Remove { key, reason });
            if !self.cache.counts_uses() {
                self.cache.zone.lock().free_if_empty(&key);
            }
        }
    }
}
