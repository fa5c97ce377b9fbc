//! The objects of one storage, by key, as the daemon is told of them.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use evictd_plugin::Event;
use foldhash::HashMap;

use crate::report::{Handle, Key, Stored};

/// Varnish drops a stale copy an instant before its successor is reported. A departure waits this
/// long, so that the daemon sees one object with a new version.
const SUCCESSION: Duration = Duration::from_millis(100);

struct Record {
    /// `None` once it has departed.
    handle: Option<Handle>,
    size: u64,
    /// The last listing that had it, or during which it was admitted.
    listing: u32,
}

#[derive(Default)]
pub struct Catalog {
    records: HashMap<Key, Record>,
    bytes: u64,
    listing: u32,
    departures: VecDeque<(Instant, Key)>,
    /// Copies that a newer one of the same key hides, as `hash_always_miss` leaves them.
    superseded: HashMap<Handle, Key>,
}

impl Catalog {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn size(&self, key: &Key) -> Option<u64> {
        Some(self.records.get(key)?.size)
    }

    pub fn handle(&self, key: &Key) -> Option<Handle> {
        self.records.get(key)?.handle
    }

    /// Makes `object` the copy that stands for its key.
    pub fn insert(&mut self, object: Stored) {
        let record = self.records.entry(object.key).or_insert(Record {
            handle: None,
            size: 0,
            listing: self.listing.wrapping_sub(1),
        });
        if let Some(former) = record.handle.replace(object.handle) {
            self.superseded.insert(former, object.key);
        }
        self.superseded.remove(&object.handle);
        self.bytes = self.bytes - record.size + object.size;
        record.size = object.size;
    }

    /// Notes a copy that was hidden when it came.
    pub fn insert_superseded(&mut self, object: Stored) {
        self.superseded.insert(object.handle, object.key);
    }

    pub fn take_superseded(&mut self) -> HashMap<Handle, Key> {
        std::mem::take(&mut self.superseded)
    }

    /// Returns the size.
    pub fn remove(&mut self, key: &Key) -> Option<u64> {
        let size = self.records.remove(key)?.size;
        self.bytes -= size;
        Some(size)
    }

    /// Varnish has dropped a copy. Says whether it was the one that stood for its key.
    pub fn depart(&mut self, key: Key, handle: Handle, now: Instant) -> bool {
        self.superseded.remove(&handle);
        let record = self.records.get_mut(&key);
        let was_current = record.is_some_and(|r| r.handle.take_if(|own| *own == handle).is_some());
        if was_current {
            self.departures.push_back((now, key));
        }
        was_current
    }

    /// Removes the next object that has departed and got no successor.
    pub fn remove_departed(&mut self, now: Instant) -> Option<Key> {
        while let Some(&(at, key)) = self.departures.front()
            && now - at >= SUCCESSION
        {
            self.departures.pop_front();
            if self.handle(&key).is_none() && self.remove(&key).is_some() {
                return Some(key);
            }
        }
        None
    }

    pub fn start_listing(&mut self) {
        self.listing = self.listing.wrapping_add(1);
    }

    /// The daemon hears of `key` now. Returns its size, if that is the first time in this listing.
    pub fn list(&mut self, key: &Key) -> Option<u64> {
        let record = self.records.get_mut(key)?;
        (std::mem::replace(&mut record.listing, self.listing) != self.listing)
            .then_some(record.size)
    }

    /// Those that the listing has not had. An object joins Varnish's LRU list only when the last
    /// client that streamed it is done.
    pub fn unlisted(&self) -> impl Iterator<Item = Event<Key>> {
        let unlisted = self
            .records
            .iter()
            .filter(|(_, r)| r.listing != self.listing);
        unlisted.map(|(&key, &Record { size, .. })| Event::Have {
            key,
            size,
            refs: 1,
            lifetime: None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use evictd_plugin::Digest;

    fn copy(key: u8, handle: usize, size: u64) -> Stored {
        let (key, handle) = (Digest([key; 16]), Handle(handle));
        Stored { key, handle, size }
    }

    #[test]
    fn a_departure_is_a_removal_only_if_no_successor_comes() {
        let (mut catalog, now) = (Catalog::default(), Instant::now());
        let (stale, purged) = (copy(1, 10, 100), copy(2, 20, 30));
        for object in [stale, purged] {
            catalog.insert(object);
            assert!(catalog.depart(object.key, object.handle, now));
        }
        catalog.insert(copy(1, 11, 200));
        assert_eq!(catalog.remove_departed(now), None);
        assert_eq!(catalog.remove_departed(now + SUCCESSION), Some(purged.key));
        assert_eq!(catalog.remove_departed(now + SUCCESSION), None);
        assert_eq!(catalog.bytes(), 200);
        assert!(catalog.take_superseded().is_empty());
    }

    #[test]
    fn a_hidden_copy_is_set_aside_and_its_departure_leaves_the_key() {
        let mut catalog = Catalog::default();
        let copies = [10, 11, 12, 12].map(|handle| copy(1, handle, 100));
        copies.into_iter().for_each(|object| catalog.insert(object));
        assert!(!catalog.depart(copies[0].key, Handle(10), Instant::now()));
        assert_eq!(catalog.handle(&copies[0].key), Some(Handle(12)));
        assert_eq!(catalog.bytes(), 100);
        assert!(catalog.take_superseded().into_keys().eq([Handle(11)]));
    }

    #[test]
    fn a_listing_has_each_object_once() {
        let mut catalog = Catalog::default();
        let (walked, streaming) = (copy(1, 10, 100), copy(2, 20, 30));
        catalog.insert(walked);
        catalog.insert(streaming);
        for _ in 0..2 {
            catalog.start_listing();
            assert_eq!(catalog.list(&walked.key), Some(100));
            assert_eq!(catalog.list(&walked.key), None);
            let rest: Vec<_> = catalog.unlisted().collect();
            assert!(matches!(rest[..], [Event::Have { size: 30, .. }]));
        }
    }
}
