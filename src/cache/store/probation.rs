//! Keeps a few large new objects for about as long as LRU would, to see whether they are wanted.
//!
//! Evicting one at once usually costs at most one more fetch. But Squid stores no reply to a request
//! for a range, so a large file that goes before its ranges are asked for never comes back. Not in
//! snapshots: after a restart the cache tries again.

use arrayvec::ArrayVec;

use super::Table;

/// Unused probations after which sizes of the same bit length get no more. They resume when a large object
/// gets a request for a range.
const TRIES: usize = 3;

/// Once large objects are known to be read in ranges, those on probation may take `held bytes /
/// NEEDED_SHARE`, whatever they displace.
const NEEDED_SHARE: u64 = 4;

/// The most objects on probation at a time. One that is larger than the smallest takes its place.
pub const MAX_OBJECTS: usize = 8;

#[derive(Clone, Copy)]
struct Probationer {
    fingerprint: u64,
    size: u64,
    /// The tick at which its probation ends.
    end: u64,
}

#[derive(Default)]
pub struct Probation {
    objects: ArrayVec<Probationer, MAX_OBJECTS>,
    /// The bit length of the size of each that was not asked for; at most `TRIES` of each length.
    failures: Vec<u32>,
    /// Whether a large object has had a request for a range.
    has_seen_ranges: bool,
}

impl Probation {
    /// Whether a large new object is kept, for one request for each resident. Before any range was
    /// seen, and after a failure of its size, it may take only room that objects without a hit hold.
    pub fn grant(&mut self, fingerprint: u64, size: u64, table: &Table, now: u64) -> bool {
        let class = |size: u64| size.max(1).ilog2();
        let was_used = |it: &Probationer| {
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
        // The object itself is among those without a hit.
        let has_room = claimed + 2 * size <= table.bytes_without_hit()
            || is_needed && claimed + size <= table.bytes() / NEEDED_SHARE;
        if !has_room || tries.filter(|&other| other == class(size)).count() >= TRIES {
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
        (self.objects.try_push(Probationer {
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
