//! The memory that Squid uses for each object of its memory cache, and does not count in
//! `cache_mem`.
//!
//! The operator has budgeted that overhead for as many objects as stock Squid holds. A policy that
//! prefers small objects holds more, so each additional object is charged to `cache_mem`:
//!
//! `charge = max(0, overhead * (objects - objects under LRU) - cache_mem / 64)`

use std::hash::Hash;
use std::time::Instant;

use evictd_plugin::StockLru;

/// The constant term of `overhead = FIXED_BYTES + BYTES_PER_HEAD_BYTE * head length`. Fitted to the
/// resident memory of Squid 5.7 on amd64 with 3,000 objects: 2.8 KB each for heads of 170 bytes,
/// and 5.5 KB for heads of 580 to 1,030 bytes.
const FIXED_BYTES: f64 = 2000.0;
/// The memory per byte of a reply's head, which Squid keeps parsed. From the fit of `FIXED_BYTES`.
const BYTES_PER_HEAD_BYTE: f64 = 5.0;
/// The initial estimate of a head's length.
const USUAL_HEAD_BYTES: f64 = 400.0;
/// The window of the moving average of the heads' lengths, in replies.
const HEAD_WINDOW: f64 = 256.0;
/// `cache_mem / TOLERANCE_SHARE` bytes of overhead are not charged. The count under LRU is an
/// estimate, and its error must not cause evictions from a working set that fits.
const TOLERANCE_SHARE: u64 = 64;

pub struct Overhead {
    capacity: u64,
    stock: StockLru,
    stock_objects: u64,
    mean_head_bytes: f64,
    /// A fixed time to pass to `stock`. Its value is irrelevant, because Squid never deletes by
    /// age.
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

    /// Records that an object of `size` bytes was stored or looked up.
    pub fn reference(&mut self, key: &impl Hash, size: u64) {
        self.stock.reference(key, size, None);
        self.stock_objects = self.stock.objects(self.began);
    }

    /// Records a removal that would also happen under LRU.
    pub fn remove(&mut self, key: &impl Hash) {
        self.stock.remove(key);
        self.stock_objects = self.stock.objects(self.began);
    }

    pub fn note_head(&mut self, bytes: u64) {
        self.mean_head_bytes += (bytes as f64 - self.mean_head_bytes) / HEAD_WINDOW;
    }

    pub fn bytes_each(&self) -> u64 {
        (FIXED_BYTES + BYTES_PER_HEAD_BYTE * self.mean_head_bytes) as u64
    }

    /// The bytes to charge to a cache that holds `objects` in `used` bytes of pages.
    pub fn charge(&self, objects: u64, used: u64) -> u64 {
        // Assume that the space which the LRU estimate has not filled yet would hold objects of the
        // current mean size.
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
