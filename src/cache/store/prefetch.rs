//! Software prefetching. Nothing here changes a result.
//!
//! An event reads the index, then the object, then its key, and each is a cache miss that depends on
//! the one before. Taking each step for a whole batch of events lets their misses overlap.

use super::{Key, Store};
use crate::policy::Id;

/// Keys that are prefetched together: about what a CPU's first-level cache holds.
const KEY_BATCH: usize = 64;

/// Likely victims that are prefetched together. Guesses further ahead are mostly wrong.
const VICTIM_BATCH: usize = 21;

/// With fewer objects than this, the table fits in the CPU's caches and only lookups are prefetched.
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

    /// For keys that are looked up one at a time: prefetches the index for `later`, and the object for
    /// `next`, which was `later` in the previous call.
    pub fn prefetch_pipelined(&self, [next, later]: [Option<u64>; 2]) {
        if self.table.len() >= PREFETCH_FROM_OBJECTS {
            later.inspect(|&fingerprint| self.prefetch_lookup(fingerprint));
            if let Some(id) = next.and_then(|fingerprint| self.table.likely_id(fingerprint)) {
                self.table.prefetch_object(id);
            }
        }
    }

    /// Prefetches the first memory that a request for this key will read.
    pub fn prefetch_lookup(&self, fingerprint: u64) {
        self.table.prefetch_lookup(fingerprint);
        if let Some(history) = &self.history {
            history.prefetch(fingerprint);
        }
    }

    /// Call before each eviction. An eviction reads the object, then its key, then the index.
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
