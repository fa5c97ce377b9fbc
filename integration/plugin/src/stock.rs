//! Estimates how many objects the proxy would hold under its own LRU.
//!
//! A proxy needs memory for each object's metadata, outside its storage. The operator has budgeted
//! for as many objects as LRU holds, so only the objects beyond that number are charged to the
//! storage's size.
//!
//! The method is an LRU simulation on a spatial hash sample of the keys, with probability
//! proportional to size: an object below `quantum` bytes stands for `weight = ceil(quantum / size)`
//! objects, and is sampled with probability `1 / weight`.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, Hash};
use std::time::Instant;

use foldhash::HashMap;
use foldhash::quality::FixedState;

/// The most keys in the sample, at about 130 bytes each. It gives the count a standard error of
/// about 1%.
const SAMPLE_LIMIT: u64 = 8192;

struct Sampled {
    /// The object's key in `by_use`.
    serial: u64,
    expires_at: Option<Instant>,
    /// The number of objects, and of bytes, that this sample represents.
    objects: u64,
    bytes: u64,
}

pub struct StockLru {
    capacity: u64,
    quantum: u64,
    /// Indexed by the hash of the key.
    sample: HashMap<u64, Sampled>,
    by_use: BTreeMap<u64, u64>,
    by_expiry: BTreeSet<(Instant, u64)>,
    serial: u64,
    objects: u64,
    bytes: u64,
}

impl StockLru {
    pub fn new(capacity: u64) -> Self {
        Self {
            capacity,
            quantum: capacity.div_ceil(SAMPLE_LIMIT).max(1),
            sample: HashMap::default(),
            by_use: BTreeMap::new(),
            by_expiry: BTreeSet::new(),
            serial: 0,
            objects: 0,
            bytes: 0,
        }
    }

    /// Records a store, hit or listing. `expires_at` is when the proxy deletes the object as
    /// expired.
    pub fn reference(&mut self, key: &impl Hash, size: u64, expires_at: Option<Instant>) {
        let hash = hash_of(key);
        self.discard(hash);
        let weight = self.quantum.div_ceil(size.max(1));
        if hash > u64::MAX / weight || size > self.capacity {
            return;
        }
        self.serial += 1;
        let sampled = Sampled {
            serial: self.serial,
            expires_at,
            objects: weight,
            bytes: size.max(1) * weight,
        };
        self.objects += sampled.objects;
        self.bytes += sampled.bytes;
        self.by_use.insert(self.serial, hash);
        self.by_expiry.extend(expires_at.map(|at| (at, hash)));
        self.sample.insert(hash, sampled);
        while self.bytes > self.capacity
            && let Some((_, &oldest)) = self.by_use.first_key_value()
        {
            self.discard(oldest);
        }
    }

    /// Records a removal that would also happen under LRU, such as a purge.
    pub fn remove(&mut self, key: &impl Hash) {
        self.discard(hash_of(key));
    }

    /// The estimated number of objects. Call it often, because only this call removes expired
    /// objects.
    pub fn objects(&mut self, now: Instant) -> u64 {
        while let Some(&(at, hash)) = self.by_expiry.first()
            && at <= now
        {
            self.discard(hash);
        }
        self.objects
    }

    /// The space that would be free under LRU.
    pub fn free_bytes(&self) -> u64 {
        self.capacity - self.bytes
    }

    fn discard(&mut self, hash: u64) {
        let Some(sampled) = self.sample.remove(&hash) else {
            return;
        };
        self.objects -= sampled.objects;
        self.bytes -= sampled.bytes;
        self.by_use.remove(&sampled.serial);
        if let Some(at) = sampled.expires_at {
            self.by_expiry.remove(&(at, hash));
        }
    }
}

fn hash_of(key: &impl Hash) -> u64 {
    FixedState::default().hash_one(key)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;

    #[test]
    fn the_count_follows_a_mix_of_sizes_from_a_bounded_sample() {
        const CAPACITY: u64 = 100_000_000;
        let (mut lru, now) = (StockLru::new(CAPACITY), Instant::now());
        // Of each 1,000 objects, one is as large as all the others together.
        for key in 0..200_000u64 {
            lru.reference(&key, if key % 1000 == 0 { 999_000 } else { 1000 }, None);
        }
        let exact = CAPACITY / (2 * 999_000) * 1000;
        assert!(lru.objects(now).abs_diff(exact) < exact / 25);
        assert!(lru.sample.len() as u64 <= SAMPLE_LIMIT);
    }

    #[test]
    fn a_hit_keeps_an_object_and_expiry_and_purges_free_room() {
        let (mut lru, now) = (StockLru::new(100), Instant::now());
        let later = now + Duration::from_secs(1);
        for (key, size) in [(1, 40), (2, 30), (1, 40), (3, 20)] {
            lru.reference(&key, size, None);
        }
        lru.reference(&4, 25, Some(later));
        assert_eq!((lru.objects(now), lru.free_bytes()), (3, 15));
        lru.remove(&1);
        assert_eq!((lru.objects(later), lru.free_bytes()), (1, 80));
    }
}
