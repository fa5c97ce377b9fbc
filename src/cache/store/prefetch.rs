//! Fetches memory ahead of its use. Nothing here changes a result.
//!
//! An event reads the index, then the object, then its key, each a cache miss that waits for the one
//! before. Taking each step for a whole batch lets those of different events overlap.

use super::{Key, Store};
use crate::policy::Id;

/// How many keys are warmed together: about what a CPU keeps in its first cache.
const KEY_BATCH: usize = 64;

/// How many likely victims are warmed together: as far as a guess is worth it.
const VICTIM_BATCH: usize = 21;

/// Below this many objects, what a lookup leads to is near enough in the CPU's caches.
const PREFETCH_FROM_OBJECTS: usize = 32_768;

impl Store {
    pub fn prefetch(&self, keys: &[Key]) {
        for keys in keys.chunks(KEY_BATCH) {
            for key in keys {
                self.prefetch_lookup(key.fingerprint);
            }
            if self.table.len() < PREFETCH_FROM_OBJECTS {
                continue;
            }
            let (mut ids, mut count) = ([0; KEY_BATCH], 0);
            for key in keys {
                // Without a branch, as hits and misses come in no order.
                let id = self.table.likely_id(key.fingerprint);
                ids[count] = id.unwrap_or_default();
                count += usize::from(id.is_some());
            }
            self.prefetch_objects(&ids[..count]);
            for &id in &ids[..count] {
                self.live.policy.prefetch_neighbours(id);
            }
        }
    }

    /// For keys that are looked up one at a time: the next, which was the later one of the call before.
    pub fn prefetch_pipelined(&self, [next, later]: [Option<u64>; 2]) {
        if self.table.len() >= PREFETCH_FROM_OBJECTS {
            later.inspect(|&fingerprint| self.prefetch_lookup(fingerprint));
            if let Some(id) = next.and_then(|fingerprint| self.table.likely_id(fingerprint)) {
                self.table.prefetch_object(id);
            }
        }
    }

    /// Warms the first memory that a request for this key will read.
    pub fn prefetch_lookup(&self, fingerprint: u64) {
        self.table.prefetch_lookup(fingerprint);
        if let Some(history) = &self.history {
            history.prefetch(fingerprint);
        }
    }

    /// Call before each eviction, which takes the same steps the other way round.
    pub(super) fn prefetch_victims(&mut self) {
        if self.table.len() < PREFETCH_FROM_OBJECTS {
            return;
        }
        if self.prefetched_victims == 0 {
            let mut ids = [0; VICTIM_BATCH];
            let count = self.live.policy.likely_victims(&mut ids);
            self.prefetch_objects(&ids[..count]);
            for &id in &ids[..count] {
                self.live.policy.prefetch_neighbours(id);
                self.prefetch_lookup(self.table.fingerprint(id));
            }
            self.prefetched_victims = VICTIM_BATCH;
        }
        self.prefetched_victims -= 1;
    }

    /// Call after each eviction. A heap's batch is only a guess, but its next victim is certain.
    pub(super) fn prefetch_next_victim(&self) {
        let mut next = [0];
        if self.table.len() >= PREFETCH_FROM_OBJECTS
            && self.live.policy.likely_victims(&mut next) == 1
        {
            self.table.prefetch_object(next[0]);
            self.live.policy.prefetch(next[0]);
        }
    }

    fn prefetch_objects(&self, ids: &[Id]) {
        for &id in ids {
            self.table.prefetch_object(id);
            self.live.policy.prefetch(id);
        }
        ids.iter().for_each(|&id| self.table.prefetch_key(id));
    }
}
