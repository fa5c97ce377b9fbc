//! Turns the reports of one storage into changes of its catalog, and events for the daemon.

use std::time::Instant;

use evictd_plugin::{Access, Contents, Event, Governor, Outbox, Reason};
use foldhash::HashMap;

use crate::contents::StorageContents;
use crate::purger::Purger;
use crate::report::{Fetch, Handle, Key, Report, Stored};

/// The most running fetches whose followers are counted. At this limit the table is cleared, which
/// also drops the entries of fetches that failed.
const FOLLOWED_LIMIT: usize = 4096;

pub struct Reporter<'a> {
    pub contents: StorageContents<'a>,
    pub governor: Governor<Key>,
    pub purger: Purger,
    /// A departure counts as an eviction by LRU only if the object last moved in the LRU list
    /// before this time. Varnish does not say why an object goes, but LRU takes only the oldest,
    /// and only when an allocation has failed.
    pub lru_horizon: f64,
    /// The number of clients that have joined each running fetch. Their hits are reported after the
    /// store.
    followers: HashMap<(Key, Handle), u32>,
}

impl<'a> Reporter<'a> {
    pub fn new(contents: StorageContents<'a>, governor: Governor<Key>) -> Self {
        Self {
            contents,
            governor,
            purger: Purger::default(),
            lru_horizon: f64::NEG_INFINITY,
            followers: HashMap::default(),
        }
    }

    pub fn apply(&mut self, report: &Report, now: Instant) {
        match *report {
            Report::Store(ref store) => self.store(store.0, store.1),
            Report::Hit {
                key,
                handle,
                length,
            } => self.hit(key, handle, length),
            Report::Miss {
                key,
                bytes,
                has_failed,
            } => self.miss(key, bytes, has_failed, false),
            Report::Purge { .. } | Report::FetchBegan { .. } | Report::FetchEnded { .. } => {
                self.apply_from_other_storage(report);
            }
            Report::Name { key, ref name } => self.governor.outbox.names.offer(key, name.clone()),
            Report::Replacement { key, handle } => {
                self.keep(key);
                self.depart(key, handle, Reason::Expired, now);
                self.remove_at_once(key, Reason::Expired);
            }
            Report::Departure {
                key,
                handle,
                at,
                victim_since,
            } => {
                self.keep(key);
                let reason = match self.contents.catalog.find(&key, handle) {
                    Some(copy) if at < copy.kept_until => Reason::Purged,
                    _ => Reason::Expired,
                };
                self.depart(key, handle, reason, now);
                let was_oldest = victim_since.is_some_and(|since| since <= self.lru_horizon);
                if was_oldest && reason == Reason::Purged {
                    self.fall_back(key);
                }
            }
        }
    }

    /// Applies a report for another storage. Varnish stores round robin, so another storage's miss
    /// may be for an object that this one has evicted.
    pub fn apply_from_other_storage(&mut self, report: &Report) {
        match *report {
            Report::Store(ref store) if !store.1.is_background => {
                self.miss(store.0.key, store.0.origin_bytes, store.1.has_failed, true);
            }
            Report::Miss {
                key,
                bytes,
                has_failed: true,
            } => self.miss(key, bytes, true, true),
            Report::Purge { key } => self.purge(key),
            Report::FetchBegan { id, ref name } => self.purger.fetch_began(id, name),
            Report::FetchEnded { id } => self.purger.fetch_ended(&id),
            _ => {}
        }
    }

    /// Reports the objects that have departed and were not replaced.
    pub fn remove_departed(&mut self, now: Instant) {
        // One ban can take more objects than the outbox holds.
        while self.has_room()
            && let Some((key, reason)) = self.contents.catalog.remove_departed(now)
        {
            self.contents.stock.remove(&key);
            self.governor.outbox.push(Event::Remove { key, reason });
        }
    }

    /// Reports an object to the daemon without counting a request for it.
    pub fn adopt(&mut self, copy: &Stored) {
        self.contents.catalog.list(&copy.key);
        (self.governor).adopt(copy.key, copy.size, StorageContents::lifetime(copy));
    }

    /// Gives a victim back to the daemon, if it still waits in the reserve.
    pub fn keep(&mut self, key: Key) {
        if self.contents.catalog.get(&key).is_none() && self.contents.take_from_reserve(&key) {
            self.governor.keep(key);
        }
    }

    /// Whether the outbox is under 3/4 full. The last quarter is for events that can be neither
    /// dropped nor delayed.
    fn has_room(&self) -> bool {
        self.governor.outbox.events().len() < Outbox::<Key>::LIMIT / 4 * 3
    }

    /// Queues an event if there is room. Dropping hits and misses costs less than the resync after
    /// an overflow.
    fn offer(&mut self, event: Event<Key>) {
        if self.has_room() {
            self.governor.outbox.push(event);
        }
    }

    fn hit(&mut self, key: Key, handle: Handle, length: Option<u64>) {
        // Most hits take one lookup: only an object that the catalog lacks can be in the reserve.
        let copy = self.contents.catalog.find(&key, handle).or_else(|| {
            self.keep(key);
            self.contents.catalog.find(&key, handle)
        });
        if let Some(copy) = &copy {
            self.contents.note_use(copy);
        } else if length.is_none() {
            if self.followers.len() == FOLLOWED_LIMIT {
                self.followers.clear();
            }
            let followers = self.followers.entry((key, handle)).or_default();
            *followers = followers.saturating_add(1);
            return;
        }
        self.offer(Event::hit(key, copy.map(|it| it.origin_bytes).or(length)));
    }

    fn miss(&mut self, key: Key, bytes: u64, failed: bool, uncounted: bool) {
        self.offer(Event::Miss {
            key,
            size: None,
            access: Access {
                bytes: Some(bytes),
                passes: true,
                failed,
                lifetime: None,
            },
            uncounted,
        });
    }

    fn store(&mut self, mut object: Stored, fetch: Fetch) {
        let key = object.key;
        self.keep(key);
        if let Some(former) = (self.contents.catalog.get(&key)).filter(|_| fetch.is_revalidation) {
            object.origin_bytes = former.origin_bytes;
        }
        self.contents.note_use(&object);
        let is_primary = self.contents.insert(object);
        if is_primary && !fetch.has_failed {
            self.admit(&object, &fetch);
        } else {
            // To the daemon an admit is a new version, which would take the place of the stale copy.
            if !fetch.is_background {
                self.miss(key, object.origin_bytes, fetch.has_failed, false);
            }
            if is_primary {
                self.adopt(&object);
            }
        }
        if let Some(name) = fetch.id.and_then(|id| self.purger.fetch_stored(id, key)) {
            self.governor.outbox.names.push(key, name);
        }
        let followers = self.followers.remove(&(key, object.handle)).unwrap_or(0);
        for _ in 0..followers {
            self.offer(Event::hit(key, Some(object.origin_bytes)));
        }
    }

    fn admit(&mut self, object: &Stored, fetch: &Fetch) {
        self.contents.catalog.list(&object.key);
        let lifetime = (fetch.lifetime).since(fetch.answered_at, object.has_validator);
        self.governor.outbox.push(Event::Admit {
            key: object.key,
            size: object.size,
            // The time of a 304 says nothing of how long a miss would take.
            latency_ms: (!fetch.is_revalidation).then_some(fetch.latency_ms),
            origin: fetch.origin,
            fetch: evictd_plugin::Fetch {
                bytes: Some(object.origin_bytes),
                revalidated: fetch.is_revalidation,
                background: fetch.is_background,
                uncounted: false,
                lifetime: Some(lifetime),
            },
        });
    }

    /// Reports the purge of an object that is not stored, because a shadow may still hold it. A stored
    /// object's purge is reported later, when it leaves the storage.
    fn purge(&mut self, key: Key) {
        self.keep(key);
        if self.contents.catalog.get(&key).is_none() {
            self.contents.stock.remove(&key);
            let reason = Reason::Purged;
            self.offer(Event::Remove { key, reason });
        }
    }

    fn depart(&mut self, key: Key, handle: Handle, reason: Reason, now: Instant) {
        self.contents.superseded.remove(&handle);
        let catalog = &mut self.contents.catalog;
        let former = catalog.get(&key);
        catalog.depart(key, handle, reason, now);
        if let Some(new_primary) = catalog.get(&key).filter(|&copy| Some(copy) != former) {
            self.adopt(&new_primary);
        }
    }

    /// Varnish's LRU has evicted a copy of `key`.
    fn fall_back(&mut self, key: Key) {
        self.governor.count_fallback();
        let size = self.contents.catalog.get(&key).map_or(0, |copy| copy.size);
        if self.remove_at_once(key, Reason::Evicted) && !self.contents.is_paused {
            self.governor.note_overflow(size, self.contents.gauge());
        }
    }

    /// Reports `key` as removed without waiting for a replacement, if its last copy has departed.
    /// Says whether it did.
    fn remove_at_once(&mut self, key: Key, reason: Reason) -> bool {
        let is_removed = self.contents.catalog.remove_if_departed(&key);
        if is_removed {
            self.governor.outbox.push(Event::Remove { key, reason });
        }
        is_removed
    }
}
