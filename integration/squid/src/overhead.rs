//! The memory that Squid spends on each object of its memory cache, and does not count in `cache_mem`.
//!
//! The operator has allowed for that with as many objects as stock Squid holds. A policy that prefers
//! small objects holds more, so each further one is charged to `cache_mem`:
//!
//! `charge = overhead * (objects - objects under LRU) - cache_mem / 64`, and at least 0.

use std::hash::Hash;
use std::time::Instant;

use evictd_plugin::StockLru;

/// An object's overhead in bytes is about this, and the next times the length of its head, whose fields
/// are kept parsed. From the resident memory of Squid 5.7 on amd64 with 3,000 objects: 2.8 KB each
/// for heads of 170 bytes, and 5.5 KB for heads of 580 to 1,030 bytes.
const FIXED_BYTES: f64 = 2000.0;
const BYTES_PER_HEAD_BYTE: f64 = 5.0;
/// The length of a head until some have been seen.
const USUAL_HEAD_BYTES: f64 = 400.0;
/// The window of the moving average of the heads' lengths, in replies.
const HEADS_REMEMBERED: f64 = 256.0;
/// The count under LRU is an estimate, whose errors must not evict from a set that fits. So `cache_mem /
/// TOLERANCE_SHARE` bytes of overhead are not charged.
const TOLERANCE_SHARE: u64 = 64;

pub struct Overhead {
    capacity: u64,
    stock: StockLru,
    stock_objects: u64,
    mean_head_bytes: f64,
    /// Any time will do for `stock`, since Squid deletes nothing for its age.
    began: Instant,
}

impl Overhead {
    pub fn new(capacity: u64) -> Self {
        Self {
            capacity,
            stock: StockLru::new(capacity),
            stock_objects: 0,
            mean_head_bytes: USUAL_HEAD_BYTES,
            began: Instant::now(),
        }
    }

    pub fn resize(&mut self, capacity: u64) {
        if capacity != self.capacity {
            *self = Self {
                mean_head_bytes: self.mean_head_bytes,
                ..Self::new(capacity)
            };
        }
    }

    /// An object of `size` was stored or looked up.
    pub fn reference(&mut self, key: &impl Hash, size: u64) {
        self.stock.reference(key, size, None);
        self.stock_objects = self.stock.objects(self.began);
    }

    /// An object has gone that would have gone under LRU too.
    pub fn remove(&mut self, key: &impl Hash) {
        self.stock.remove(key);
        self.stock_objects = self.stock.objects(self.began);
    }

    pub fn note_head(&mut self, bytes: u64) {
        self.mean_head_bytes += (bytes as f64 - self.mean_head_bytes) / HEADS_REMEMBERED;
    }

    pub fn bytes_each(&self) -> u64 {
        (FIXED_BYTES + BYTES_PER_HEAD_BYTE * self.mean_head_bytes) as u64
    }

    /// For a cache that holds `objects` in `used` bytes of pages.
    pub fn charge(&self, objects: u64, used: u64) -> u64 {
        // The room that the estimate has yet to fill would hold objects like those at hand.
        let unseen = self.stock.free_bytes().saturating_mul(objects) / used.max(1);
        let further = objects.saturating_sub(self.stock_objects + unseen);
        (further * self.bytes_each()).saturating_sub(self.capacity / TOLERANCE_SHARE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: u64 = 4096;
    const CAPACITY: u64 = 1000 * PAGE;

    #[test]
    fn only_objects_beyond_those_of_lru_are_charged() {
        let mut overhead = Overhead::new(CAPACITY);
        assert_eq!(overhead.charge(1000, CAPACITY), 0);
        (0..5000).for_each(|key| overhead.reference(&key, PAGE));
        assert_eq!(overhead.charge(1000, CAPACITY), 0);
        (0..5000).for_each(|key| overhead.reference(&key, 10 * PAGE));
        assert_eq!(overhead.charge(100, CAPACITY), 0);
        assert_eq!(overhead.charge(600, CAPACITY), 500 * 4000 - CAPACITY / 64);
    }
}
