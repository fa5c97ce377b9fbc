//! Size-based admission, which keeps one large reply from emptying a cache that stores first and evicts
//! afterwards.
//!
//! A new object is large if it takes more than a hundredth of the cache, and more than two objects of
//! average size. A large new object gets no protection from eviction. Under `auto` it is evicted first
//! if it would displace objects that have had hits, unless objects of about its size have been
//! requested twice.

use std::collections::VecDeque;

use crate::cache::params::*;
use crate::cache::records::SizeAdmissionRecord;

/// The most large objects that wait to be checked. Beyond it the oldest is admitted unchecked.
const MAX_ARRIVALS: usize = 64;
/// The most rejections that are remembered.
const MAX_REFUSALS: usize = 64;

/// The state of a cache at the moment that it has to evict.
#[derive(Clone, Copy)]
pub struct Pressure {
    /// The bytes that it holds, and those that are still to be freed.
    pub held: u64,
    pub wanted: u64,
    /// Whether the newest object is among those held.
    pub stored: bool,
    /// Whether a large object on its first request is rejected, whatever its rank, unless such sizes
    /// have been reused.
    pub admits_by_size: bool,
}

impl Pressure {
    /// What the cache is trimmed to. Unlike the bytes held, it stays the same from victim to victim.
    pub fn limit(self) -> u64 {
        self.held.saturating_sub(self.wanted)
    }

    /// Whether an object of `size`, held beside `others` objects, counts as large. Each of its recent
    /// `refusals` halves the size that counts.
    #[inline]
    pub fn is_large(self, size: u64, others: usize, refusals: u32) -> bool {
        let counted_size = size >> refusals.min(u64::BITS - 1);
        let average = || self.held.saturating_sub(size) / others.max(1) as u64;
        // If the whole cache is being emptied, no object counts as large.
        counted_size > self.limit() / LARGE_DIVISOR
            && self.limit() > 0
            && counted_size > average().saturating_mul(LARGE_AVERAGE_OBJECTS)
    }
}

/// Whether an object takes more than a hundredth as much as all others in a cache that holds `held`.
#[inline]
pub fn exceeds_share(size: u64, held: u64) -> bool {
    size > held / (LARGE_DIVISOR + 1)
}

#[derive(Clone, Default)]
pub struct SizeAdmission {
    /// Fingerprints of the large new objects that have not been checked yet, newest first.
    arrivals: VecDeque<u64>,
    /// Large objects that were evicted on arrival: the fingerprint, the tick, and how often in a row.
    refusals: VecDeque<(u64, u64, u32)>,
    /// The size of the largest object that was lately asked for a second time.
    largest_reused_size: u64,
}

impl SizeAdmission {
    /// Call when an object has been stored or has grown, and the cache holds `held` bytes with it.
    #[inline]
    pub fn note(&mut self, fingerprint: u64, size: u64, held: u64) {
        if exceeds_share(size, held) {
            self.arrivals.retain(|&other| other != fingerprint);
            self.arrivals.truncate(MAX_ARRIVALS - 1);
            self.arrivals.push_front(fingerprint);
        }
    }

    /// Notes the largest size that has been requested twice. Call after each reference, with the new
    /// count.
    #[inline]
    pub fn referenced(&mut self, size: u64, refs: u32) {
        if refs == 2 {
            self.largest_reused_size = self.largest_reused_size.max(size);
        }
    }

    /// Whether objects of about this size have been requested twice. Each call decays the largest
    /// reused size.
    pub fn is_size_reused(&mut self, size: u64) -> bool {
        let is_covered = size / REUSED_SIZE_FACTOR <= self.largest_reused_size;
        self.largest_reused_size -= self.largest_reused_size / REUSED_SIZE_DECAY;
        is_covered
    }

    /// Removes and returns the newest unchecked object.
    pub fn next_arrival(&mut self) -> Option<u64> {
        self.arrivals.pop_front()
    }

    /// How often in a row a key was lately evicted on arrival. Each time doubles the size that it may
    /// have, so that a large object in demand gets in even under a policy without history.
    pub fn refusals(&self, fingerprint: u64, now: u64, objects: usize) -> u32 {
        let remembered_ticks = objects as u64 * REJECTION_TICKS_PER_OBJECT;
        (self.refusals.iter())
            .find(|&&(other, when, _)| {
                other == fingerprint && now.saturating_sub(when) <= remembered_ticks
            })
            .map_or(0, |&(_, _, times)| times)
    }

    pub fn refused(&mut self, fingerprint: u64, now: u64, objects: usize) {
        let times = self.refusals(fingerprint, now, objects).saturating_add(1);
        self.forget(fingerprint);
        self.refusals.truncate(MAX_REFUSALS - 1);
        self.refusals.push_front((fingerprint, now, times));
    }

    pub fn forget(&mut self, fingerprint: u64) {
        self.refusals.retain(|&(other, ..)| other != fingerprint);
    }

    pub fn to_record(&self) -> SizeAdmissionRecord {
        SizeAdmissionRecord {
            arrivals: self.arrivals.iter().copied().collect(),
            refusals: self.refusals.iter().copied().collect(),
            largest_reused_size: self.largest_reused_size,
        }
    }

    pub fn from_record(record: SizeAdmissionRecord) -> Self {
        Self {
            arrivals: record.arrivals.into_iter().take(MAX_ARRIVALS).collect(),
            refusals: record.refusals.into_iter().take(MAX_REFUSALS).collect(),
            largest_reused_size: record.largest_reused_size,
        }
    }
}
