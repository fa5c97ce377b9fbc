//! Takes the place of nginx's cache manager for one zone: says what happened, and what is to go.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::{self, PathBuf};
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use evictd_plugin::{Choice, Contents, Digest, Event, Feeder, Governor, Settings};

use crate::cache::Cache;
use crate::deletion::{Target, delete};
use crate::nginx::zone::{Node, Zone, unix_time};
use crate::pace::Pace;
use crate::ring::{self, Reader, Record, Ring};

/// The time between two ticks, which the ring has to bridge.
const HEARTBEAT: Duration = Duration::from_millis(50);
/// The same while files are being stored, or the ring fills fast.
const BUSY_HEARTBEAT: Duration = Duration::from_millis(5);
/// A manager from before the module is told to quit 100 ms after this one starts. If it meets a
/// deletion of this one's, it logs an alert.
const HANDOVER: Duration = Duration::from_millis(200);
/// The longest that nginx's own manager leaves a cache over its limits.
const LONGEST_EXCESS_SECONDS: i64 = 10;
/// In a full keys zone, nodes without a file may take an eighth of a sample of this size.
const SAMPLE: usize = 128;
const WARN_EVERY: Duration = Duration::from_secs(60);

/// A zone's own shared memory, which outlasts reloads. It starts as zeros.
#[repr(C)]
pub struct Shared {
    pub ring: Ring,
    /// When the cache was last near its limits or below them, or 0 before the first manager.
    in_bounds_at: AtomicI64,
}

pub struct Manager {
    cache: Cache,
    governor: Governor<Digest>,
    shared: &'static Shared,
    reader: Reader<'static>,
    pace: Pace,
    /// Whether the next tick should come soon.
    is_busy: bool,
    has_met_full_keys_zone: bool,
    lost_events_at: Option<Instant>,
}

impl Manager {
    pub fn start(zone: Zone, shared: &'static Shared, mode_file: PathBuf) -> io::Result<Self> {
        let is_first = (shared.in_bounds_at)
            .compare_exchange(0, unix_time(), Relaxed, Relaxed)
            .is_ok();
        let wait = if is_first { HANDOVER } else { Duration::ZERO };
        let pace = Pace::new(zone.pace(), Instant::now() + wait);
        let cache = Cache::new(zone, pace.files_a_second());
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
            pace,
            is_busy: false,
            has_met_full_keys_zone: false,
            lost_events_at: None,
        })
    }

    /// Returns the time until the next tick. Deleting stops as soon as `is_retired` says so.
    pub fn tick(&mut self, is_retired: impl Fn() -> bool) -> Duration {
        let began = Instant::now();
        self.is_busy = false;
        self.take_in(began);
        self.survey();

        let mut now = began;
        while self.pace.allows(began, now) && !is_retired() && self.delete_one(now) {
            now = Instant::now();
            self.take_in(now);
            self.cache.measure();
        }
        self.governor.tick(&mut self.cache, now);

        let haste = self.governor.haste(self.cache.gauge());
        let busy = self.is_busy.then_some(BUSY_HEARTBEAT);
        let sooner = [haste, busy, self.pace.pause(now)];
        sooner.into_iter().flatten().fold(HEARTBEAT, Duration::min)
    }

    fn survey(&mut self) {
        let was_loading = self.cache.usage().is_loading;
        self.cache.begin_tick();
        let (usage, gauge) = (self.cache.usage(), self.cache.gauge());
        if was_loading && !usage.is_loading {
            self.governor.resync();
        }
        if gauge.used <= gauge.capacity {
            self.shared.in_bounds_at.store(unix_time(), Relaxed);
        }
        if usage.excess_nodes > 0 && !std::mem::replace(&mut self.has_met_full_keys_zone, true) {
            self.cache.warn(
                "the keys zone is full, so objects go while there is room on the disk; \
                 enlarge keys_zone",
            );
        }
    }

    /// Moves the workers' records into the governor's outbox.
    fn take_in(&mut self, now: Instant) {
        let (cache, governor) = (&mut self.cache, &mut self.governor);
        let mut has_stored = false;
        let drained = self.reader.drain(now, |record| {
            has_stored |= matches!(record, Record::Stored { .. });
            report(record, cache, governor);
        });
        self.is_busy |= has_stored || drained.records > ring::SLOTS / 8;
        if drained.lost > 0 && self.lost_events_at.is_none_or(|at| now - at > WARN_EVERY) {
            self.lost_events_at = Some(now);
            self.cache.warn(&format!(
                "{} events were lost: the cache manager was held up, or a worker was killed",
                drained.lost
            ));
        }
    }

    /// Says whether there may be more to delete.
    fn delete_one(&mut self, now: Instant) -> bool {
        if self.remove(Target::Inactive) {
            return true;
        }
        let (gauge, lacks_nodes) = (self.cache.gauge(), self.cache.usage().excess_nodes > 0);
        if gauge.used <= gauge.target && !lacks_nodes {
            return false;
        }
        // The governor's patience starts anew with each reload, and with each victim however small.
        let may_wait =
            unix_time() - self.shared.in_bounds_at.load(Relaxed) <= LONGEST_EXCESS_SECONDS;
        match self.governor.choose(&self.cache, now) {
            Choice::Victim(key) => {
                self.evict(key);
                true
            }
            Choice::Lru if self.governor.is_starting() && may_wait => false,
            Choice::Later if may_wait => lacks_nodes && self.thin_out_empty_nodes(),
            Choice::Later | Choice::Lru => self.remove(Target::Oldest),
        }
    }

    fn evict(&mut self, victim: Digest) {
        let gone = delete(&self.cache.zone, Target::Key(victim));
        match gone {
            Some(node) if node.key == victim => self.note_deleted(node),
            _ => {
                self.governor.keep(victim);
                gone.into_iter().for_each(|node| self.report_removal(node));
            }
        }
    }

    /// Deletes what the daemon has not named, and says whether anything went.
    fn remove(&mut self, target: Target) -> bool {
        let gone = delete(&self.cache.zone, target);
        gone.inspect(|&node| self.report_removal(node)).is_some()
    }

    /// Nodes without a file are none of the daemon's, and would crowd out those with one. nginx
    /// drops them at the old end of the queue, where the objects that evictd keeps now lie.
    fn thin_out_empty_nodes(&mut self) -> bool {
        let start = u128::from(RandomState::new().hash_one(())) * (1 << 64 | 1);
        let sample: Vec<_> = (self.cache.zone.lock())
            .around(&Digest(start.to_le_bytes()))
            .take(SAMPLE)
            .collect();
        let is_empty = |node: &&Node| node.file_bytes.is_none() && !node.is_busy;
        let empty = sample.iter().filter(is_empty);
        let is_crowded = empty.clone().count() > sample.len() / 8;
        let oldest = empty.min_by_key(|node| node.expires).filter(|_| is_crowded);
        oldest.is_some_and(|node| self.remove(Target::Key(node.key)))
    }

    fn report_removal(&mut self, node: Node) {
        self.note_deleted(node);
        if node.file_bytes.is_some() {
            let (key, evicted) = (node.key, !node.is_inactive());
            self.governor.outbox.push(Event::remove(key, evicted));
            if evicted {
                self.governor.count_fallback();
            }
        }
    }

    fn note_deleted(&mut self, node: Node) {
        if let Some(bytes) = node.file_bytes {
            self.cache.note_deleted(bytes);
            self.pace.count_file();
        }
    }
}

fn report(record: Record, cache: &mut Cache, governor: &mut Governor<Digest>) {
    match record {
        Record::Hit { key, bytes } => governor.outbox.push(Event::hit(key, Some(bytes))),
        Record::Consulted { key } => governor.outbox.push(Event::Touch { key }),
        Record::Stored { key, fetch } => {
            cache.note_stored(fetch.size);
            governor.outbox.push(Event::Admit {
                key,
                size: fetch.size,
                latency_ms: Some(fetch.latency_ms as f32),
                origin: fetch.origin,
                fetch: Default::default(),
            });
        }
        // The request counted as a hit already.
        Record::Refreshed { key, fetch } => {
            let (size, latency_ms) = (fetch.size, fetch.latency_ms as f32);
            cache.note_stored(size);
            governor.outbox.push(Event::Size { key, size });
            governor.outbox.push(Event::Latency { key, latency_ms });
        }
        Record::Found { key } => {
            // `open_file_cache` also finds files that have been deleted.
            if cache.zone.lacks_file(&key) {
                cache.zone.lock().disown_lost_file(&key);
            }
            let node = cache.zone.lock().find(&key);
            if let Some(size) = node.and_then(|node| node.file_bytes) {
                cache.note_stored(size);
                governor.adopt(key, size, None);
            }
        }
    }
}
