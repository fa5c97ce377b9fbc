//! A hash map from 64-bit fingerprints to non-zero numbers.
//!
//! With millions of objects, each lookup misses the CPU cache. The standard `HashMap` takes two
//! dependent misses, for control byte and entry. This map takes one, and `prefetch` overlaps the
//! misses of many keys.

use std::num::NonZeroU64;

use crate::memory::{prefetch, written_zeros};

/// Open addressing with linear probing. Fingerprints are already hashes, so their top bits give the
/// slot, and a resize accesses memory sequentially.
pub struct KeyMap {
    /// Key and value; a value of 0 marks a free slot.
    slots: Vec<[u64; 2]>,
    shift: u32,
    len: usize,
}

impl Default for KeyMap {
    fn default() -> Self {
        Self::with_bits(10)
    }
}

impl KeyMap {
    /// Keys per call of `prefetch`. With many more, the first slots leave the L1 cache before they
    /// are used.
    pub const PREFETCH_BATCH: usize = 64;

    fn with_bits(bits: u32) -> Self {
        Self {
            slots: written_zeros(1 << bits),
            shift: u64::BITS - bits,
            len: 0,
        }
    }

    /// Prefetches the home slot of each key, and the slots probed next.
    pub fn prefetch(&self, keys: impl Iterator<Item = u64>) {
        for home in keys.map(|key| self.home(key)) {
            prefetch(&self.slots, home);
            prefetch(&self.slots, home + 2);
        }
    }

    pub fn get(&self, key: u64) -> Option<NonZeroU64> {
        NonZeroU64::new(self.slots[self.find(key)][1])
    }

    /// Returns the value that the key had.
    pub fn insert(&mut self, key: u64, value: NonZeroU64) -> Option<NonZeroU64> {
        let at = self.find(key);
        let [_, old] = std::mem::replace(&mut self.slots[at], [key, value.get()]);
        if old == 0 {
            self.len += 1;
            if self.len > self.slots.len() / 4 * 3 {
                self.grow();
            }
        }
        NonZeroU64::new(old)
    }

    fn home(&self, key: u64) -> usize {
        (key >> self.shift) as usize
    }

    /// The key's slot, or the free one where it belongs.
    fn find(&self, key: u64) -> usize {
        let mut at = self.home(key);
        while self.slots[at][0] != key && self.slots[at][1] != 0 {
            at = (at + 1) & (self.slots.len() - 1);
        }
        at
    }

    #[cold]
    fn grow(&mut self) {
        let mut larger = Self::with_bits(u64::BITS - self.shift + 1);
        for slot in self.slots.iter().filter(|[_, value]| *value != 0) {
            let at = larger.find(slot[0]);
            larger.slots[at] = *slot;
        }
        *self = Self {
            len: self.len,
            ..larger
        };
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::cache::fingerprint;

    #[test]
    fn agrees_with_a_hash_map_through_growth_and_collisions() {
        let (mut map, mut model) = (KeyMap::default(), HashMap::new());
        for step in 1..40_000u64 {
            let key = match step % 50 {
                0 => step % 7,
                1 => u64::MAX - step % 9,
                _ => fingerprint(&(step * step % 9973).to_le_bytes()),
            };
            let value = NonZeroU64::new(step).unwrap();
            assert_eq!(map.get(key), model.get(&key).copied());
            assert_eq!(map.insert(key, value), model.insert(key, value));
        }
    }
}
