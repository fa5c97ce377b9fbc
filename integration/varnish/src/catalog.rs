//! The objects of one storage, by key, as they are reported to the daemon.
//!
//! A key can have several copies, since a newer copy only hides an older one: an error page hides
//! the stale copy that Varnish keeps for an outage. The oldest copy is the key's primary, which the
//! daemon knows, because the newer ones expire before it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use evictd_plugin::Reason;
use foldhash::HashMap;

use crate::records::{Record, Records};
use crate::report::{Handle, Key, Stored};

/// How long a departure is held back. Varnish drops a stale copy just before its replacement is
/// reported, and the daemon should see a new version of one object instead of a removal.
const REPLACEMENT_DELAY: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Catalog {
    /// Each key's primary copy.
    records: Records,
    /// The other copies of a key, the oldest first.
    newer: HashMap<Key, Vec<Stored>>,
    bytes: u64,
    departures: VecDeque<(Instant, Key, Reason)>,
}

impl Catalog {
    /// The size of all copies.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn objects(&self) -> u64 {
        self.records.all().len() as u64
    }

    /// The primary copy of `key`. It may have just departed.
    pub fn get(&self, key: &Key) -> Option<Stored> {
        Some(self.records.get(key)?.copy())
    }

    /// The copies of `key` that have not departed, the oldest first.
    pub fn copies(&self, key: &Key) -> impl Iterator<Item = Stored> {
        let oldest = self.records.get(key).filter(|it| !it.has_departed);
        let newer = self.newer.get(key).into_iter().flatten().copied();
        oldest.map(Record::copy).into_iter().chain(newer)
    }

    pub fn find(&self, key: &Key, handle: Handle) -> Option<Stored> {
        self.copies(key).find(|copy| copy.handle == handle)
    }

    /// Replaces all copies of a key.
    pub fn set(&mut self, oldest: Stored, newer: Vec<Stored>) {
        let is_listed = self.records.get(&oldest.key).is_some_and(|it| it.is_listed);
        self.remove(&oldest.key);
        self.records.add(Record::new(oldest, is_listed));
        self.bytes += oldest.size + size_of_all(&newer);
        if !newer.is_empty() {
            self.newer.insert(oldest.key, newer);
        }
    }

    pub fn remove(&mut self, key: &Key) {
        self.bytes -= self.records.remove(key).map_or(0, |it| it.copy().size);
        self.bytes -= self.newer.remove(key).map_or(0, |it| size_of_all(&it));
    }

    /// Varnish has dropped a copy.
    pub fn depart(&mut self, key: Key, handle: Handle, reason: Reason, now: Instant) {
        if self.find(&key, handle).is_none() {
            return;
        }
        let mut left: Vec<_> = self.copies(&key).filter(|it| it.handle != handle).collect();
        if !left.is_empty() {
            self.set(left.remove(0), left);
        } else if let Some(record) = self.records.get_mut(&key) {
            record.has_departed = true;
            self.departures.push_back((now, key, reason));
        }
    }

    /// Removes `key` if its last copy has departed, and says whether it did.
    pub fn remove_if_departed(&mut self, key: &Key) -> bool {
        let has_departed = self.records.get(key).is_some_and(|it| it.has_departed);
        if has_departed {
            self.remove(key);
        }
        has_departed
    }

    /// Removes the next object that has departed and was not replaced in time.
    pub fn remove_departed(&mut self, now: Instant) -> Option<(Key, Reason)> {
        while let Some(&(at, key, reason)) = self.departures.front()
            && now - at >= REPLACEMENT_DELAY
        {
            self.departures.pop_front();
            if self.remove_if_departed(&key) {
                return Some((key, reason));
            }
        }
        None
    }

    pub fn start_listing(&mut self) {
        self.records.iter_mut().for_each(|it| it.is_listed = false);
    }

    /// Marks `key` as sent to the daemon. Returns its primary copy, unless the current listing has
    /// it already.
    pub fn list(&mut self, key: &Key) -> Option<Stored> {
        let record = self.records.get_mut(key)?;
        (!std::mem::replace(&mut record.is_listed, true)).then(|| record.copy())
    }

    /// The objects that the listing has missed. An object joins Varnish's LRU list only when the
    /// last client that streamed it is done.
    pub fn unlisted(&self) -> impl Iterator<Item = Stored> {
        let unlisted = self.records.all().iter().filter(|it| !it.is_listed);
        unlisted.map(Record::copy)
    }
}

fn size_of_all(copies: &[Stored]) -> u64 {
    copies.iter().map(|copy| copy.size).sum()
}

#[cfg(test)]
mod tests {
    use super::*;
    use evictd_plugin::Digest;

    fn copy(key: u8, handle: usize, size: u64) -> Stored {
        Stored {
            key: Digest([key; 16]),
            handle: Handle::new(handle),
            size,
            origin_bytes: 0,
            has_validator: false,
            kept_until: 0.0,
        }
    }

    #[test]
    fn a_departure_is_a_removal_only_if_no_successor_comes() {
        let (mut catalog, now) = (Catalog::default(), Instant::now());
        let (stale, purged) = (copy(1, 10, 100), copy(2, 20, 30));
        for object in [stale, purged] {
            catalog.set(object, Vec::new());
            catalog.depart(object.key, object.handle, Reason::Purged, now);
        }
        catalog.set(copy(1, 11, 200), Vec::new());
        assert_eq!(catalog.remove_departed(now), None);
        let removal = catalog.remove_departed(now + REPLACEMENT_DELAY);
        assert_eq!(removal, Some((purged.key, Reason::Purged)));
        assert_eq!(catalog.remove_departed(now + REPLACEMENT_DELAY), None);
        assert_eq!(catalog.bytes(), 200);
    }

    #[test]
    fn a_key_stays_while_any_of_its_copies_does() {
        let (old, new, now) = (copy(1, 10, 100), copy(1, 11, 30), Instant::now());
        for (first, last) in [(old, new), (new, old)] {
            let mut catalog = Catalog::default();
            catalog.set(old, vec![new]);
            assert_eq!((catalog.get(&old.key), catalog.bytes()), (Some(old), 130));
            catalog.depart(first.key, first.handle, Reason::Expired, now);
            assert_eq!(catalog.remove_departed(now + REPLACEMENT_DELAY), None);
            assert_eq!(catalog.get(&old.key), Some(last));
            assert_eq!(catalog.bytes(), last.size);
        }
    }

    #[test]
    fn a_listing_has_each_object_once() {
        let mut catalog = Catalog::default();
        let (walked, streaming) = (copy(1, 10, 100), copy(2, 20, 30));
        catalog.set(walked, Vec::new());
        catalog.set(streaming, Vec::new());
        for _ in 0..2 {
            catalog.start_listing();
            assert_eq!(catalog.list(&walked.key), Some(walked));
            assert_eq!(catalog.list(&walked.key), None);
            assert!(catalog.unlisted().eq([streaming]));
        }
    }
}
