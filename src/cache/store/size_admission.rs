//! Keeps one large reply from emptying a cache that stores first and trims afterwards.
//!
//! A newcomer is bulky if it takes the room of more than a hundredth of the cache, and of more
//! than two objects of average size.

use std::collections::VecDeque;

use crate::cache::records::SizeAdmissionRecord;

/// A newcomer may be spared at the cost of one part in this many of the cache.
const SPARED_SHARE: u64 = 100;
/// In a cache of few objects, at the cost of this many of them.
const SPARED_OBJECTS: u64 = 2;

const MAX_ARRIVALS: usize = 64;
const MAX_REFUSALS: usize = 64;

/// A refusal is remembered for this many requests for each object in the cache.
const PATIENCE_PER_OBJECT: u64 = 4;

/// A precedent covers objects of up to this many times its size, and shrinks by one part in that many
/// with each bulky object that invokes it.
const PRECEDENT_REACH: u64 = 2;
const PRECEDENT_WEAR: u64 = 256;

/// A cache at the moment it has to give up an object.
#[derive(Clone, Copy)]
pub struct Pressure {
    /// The bytes that it holds, and those that are still to be freed.
    pub held: u64,
    pub wanted: u64,
    /// Whether the newest object is among those held.
    pub stored: bool,
    /// Whether a bulky object that is asked for the first time needs a precedent, whatever its rank.
    pub admits_by_size: bool,
}

impl Pressure {
    /// What the cache is trimmed to. Unlike the bytes held, it stays the same from victim to victim.
    pub fn limit(self) -> u64 {
        self.held.saturating_sub(self.wanted)
    }

    /// Whether an object of `size`, held beside `others` objects, is too large to be spared.
    #[inline]
    pub fn is_large(self, size: u64, others: usize, refusals: u32) -> bool {
        let excused = size >> refusals.min(u64::BITS - 1);
        let average = || self.held.saturating_sub(size) / others.max(1) as u64;
        // Where everything has to go, sparing costs nothing.
        excused > self.limit() / SPARED_SHARE
            && self.limit() > 0
            && excused > average().saturating_mul(SPARED_OBJECTS)
    }
}

/// Whether an object takes more than a hundredth as much as all others in a cache that holds `held`.
#[inline]
pub fn exceeds_share(size: u64, held: u64) -> bool {
    size > held / (SPARED_SHARE + 1)
}

#[derive(Clone, Default)]
pub struct SizeAdmission {
    /// Fingerprints of the large objects that no trimming has looked at yet.
    arrivals: VecDeque<u64>,
    /// Bulky objects that were evicted as they came: the fingerprint, when, and how often in a row.
    refusals: VecDeque<(u64, u64, u32)>,
    /// The size of the largest object that was lately asked for a second time.
    largest_reused_size: u64,
}

impl SizeAdmission {
    /// An object has come or grown, and the cache now holds `held` bytes.
    #[inline]
    pub fn note(&mut self, fingerprint: u64, size: u64, held: u64) {
        if exceeds_share(size, held) {
            self.arrivals.retain(|&other| other != fingerprint);
            self.arrivals.truncate(MAX_ARRIVALS - 1);
            self.arrivals.push_front(fingerprint);
        }
    }

    /// Call with the object's count after each reference.
    #[inline]
    pub fn referenced(&mut self, size: u64, refs: u32) {
        if refs == 2 {
            self.largest_reused_size = self.largest_reused_size.max(size);
        }
    }

    /// Whether objects of about this size have been seen to come back.
    pub fn is_size_reused(&mut self, size: u64) -> bool {
        let is_covered = size / PRECEDENT_REACH <= self.largest_reused_size;
        self.largest_reused_size -= self.largest_reused_size / PRECEDENT_WEAR;
        is_covered
    }

    /// The latest arrival, which is then forgotten.
    pub fn next_arrival(&mut self) -> Option<u64> {
        self.arrivals.pop_front()
    }

    /// How often in a row a key was turned away lately. Each time doubles its allowance, so that a
    /// large object that is in demand gets in under a policy with no history too.
    pub fn refusals(&self, fingerprint: u64, now: u64, objects: usize) -> u32 {
        let patience = objects as u64 * PATIENCE_PER_OBJECT;
        (self.refusals.iter())
            .find(|&&(other, when, _)| other == fingerprint && now.saturating_sub(when) <= patience)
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
