//! Reads memory ahead of its use, so that cache misses overlap. Nothing here changes a result.

use super::{Key, Store};
use crate::policy::warm;

/// How many keys are warmed together: about what a CPU keeps in flight and in its first cache.
const WARM_BATCH: usize = 64;

/// How many likely victims are warmed together.
const VICTIM_BATCH: usize = 21;

/// Below this many objects all is in the CPU's cache anyway.
const WARM_FROM: usize = 16_384;

impl Store {
    pub fn warm(&self, keys: &[Key]) {
        if self.table.len() < WARM_FROM {
            return;
        }
        for keys in keys.chunks(WARM_BATCH) {
            if let Some(history) = &self.history {
                warm(keys.iter().map(|key| history.touch(key.fingerprint)));
            }
            self.live
                .policy
                .warm(self.table.warm(keys, &mut [0; WARM_BATCH]));
        }
    }

    /// Reads the first memory that a request for this key will: see [`warm`].
    pub fn touch(&self, fingerprint: u64) -> u64 {
        self.table.touch(fingerprint)
            ^ self
                .history
                .as_ref()
                .map_or(0, |history| history.touch(fingerprint))
    }

    /// An eviction reads the object, then its key, then its places in the index and the history,
    /// each a cache miss that waits for the one before. Across victims they can overlap.
    pub(super) fn warm_victims(&mut self) {
        if self.table.len() < WARM_FROM {
            return;
        }
        if self.warmed_victims == 0 {
            let mut ids = [0; VICTIM_BATCH];
            let count = self.live.policy.likely_victims(&mut ids);
            self.table.warm_objects(&ids[..count]);
            let mut fingerprints = [0; VICTIM_BATCH];
            for (fingerprint, &id) in fingerprints.iter_mut().zip(&ids[..count]) {
                *fingerprint = self.table.fingerprint(id);
            }
            warm(
                fingerprints[..count]
                    .iter()
                    .map(|&fingerprint| self.touch(fingerprint)),
            );
            self.warmed_victims = VICTIM_BATCH;
        }
        self.warmed_victims -= 1;
    }
}
