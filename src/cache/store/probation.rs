//! Keeps a few large new objects for about as long as LRU would, to see whether they are wanted.
//!
//! Evicting one at once usually costs at most one more fetch. But Squid stores no reply to a request
//! for a range, so a large file that goes before its ranges are asked for never comes back. Not in
//! snapshots: after a restart the cache tries again.

use arrayvec::ArrayVec;

use super::Table;
use crate::cache::params::{PROBATION_DIVISOR, PROBATION_TRIES};

/// The most objects on probation at a time. One that is larger than the smallest takes its place.
pub const MAX_OBJECTS: usize = 8;

#[derive(Clone, Copy)]
struct OnProbation {
    fingerprint: u64,
    size: u64,
    /// The tick at which its probation ends.
    end: u64,
}

#[derive(Default)]
pub struct Probation {
    objects: ArrayVec<OnProbation, MAX_OBJECTS>,
    /// The bit length of the size of each object whose probation ended without a hit; at most
    /// `PROBATION_TRIES` of each length.
    failures: Vec<u32>,
    /// Whether a large object has had a request for a range.
    has_seen_ranges: bool,
}

impl Probation {
    /// Whether a large new object gets probation, which lasts one request for each resident. Before any
    /// range request was seen, and after a failed probation of its size, it may take only room that
    /// objects without a hit hold.
    pub fn grant(&mut self, fingerprint: u64, size: u64, table: &Table, now: u64) -> bool {
        let class = |size: u64| size.max(1).ilog2();
        let was_used = |it: &OnProbation| {
            (table.find_fingerprint(it.fingerprint)).is_some_and(|id| table.get(id).refs > 1)
        };
        let unused = self.objects.iter().filter(|it| !was_used(it));
        let claimed: u64 = unused
            .clone()
            .filter(|it| it.end > now)
            .map(|it| it.size)
            .sum();
        (self.failures).extend(unused.filter(|it| it.end <= now).map(|it| class(it.size)));
        self.objects.retain(|it| it.end > now);

        let is_needed = self.has_seen_ranges && !self.failures.contains(&class(size));
        let pending = self.objects.iter().filter(|it| !was_used(it));
        let tries = (pending.map(|it| class(it.size))).chain(self.failures.iter().copied());
        let has_room = claimed + size <= table.bytes_without_hit_besides(size)
            || is_needed && claimed + size <= table.bytes() / PROBATION_DIVISOR;
        if !has_room || tries.filter(|&other| other == class(size)).count() >= PROBATION_TRIES {
            return false;
        }
        if self.objects.is_full() {
            self.objects.sort_by_key(|it| std::cmp::Reverse(it.size));
            if self
                .objects
                .last()
                .is_some_and(|smallest| smallest.size < size)
            {
                self.objects.pop();
            }
        }
        let end = now + table.len() as u64;
        (self.objects.try_push(OnProbation {
            fingerprint,
            size,
            end,
        }))
        .is_ok()
    }

    #[inline]
    pub fn covers(&self, fingerprint: impl Fn() -> u64, now: u64) -> bool {
        (self.objects.iter()).any(|it| it.end > now && it.fingerprint == fingerprint())
    }

    pub fn resume(&mut self) {
        self.failures.clear();
        self.has_seen_ranges = true;
    }
}
