//! Tells the hooks which names to report. Varnish keeps no URL with an object, so a name is taken
//! from the fetch that stores it, or else from a hit.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use evictd_plugin::Digest;

use crate::report::{Key, clock};

/// The size of the table of keys whose hits have lately brought their names: 32 KiB.
const RECENT_SLOTS: usize = 4096;
/// The seconds between two reports of a popular object's name, in case a report was dropped.
const REPEAT_SECONDS: f64 = 4.0;

pub struct Naming {
    is_wanted: AtomicBool,
    /// 0 while the daemon lacks no name, else a number that changes every [`REPEAT_SECONDS`].
    period: AtomicU64,
    /// A direct-mapped table of keys, each mixed with the period of its latest report.
    recent: Box<[AtomicU64]>,
    fetches: AtomicU64,
}

impl Naming {
    pub fn new() -> Self {
        Self {
            // Until the controller knows better, so that the first objects get their names.
            is_wanted: AtomicBool::new(true),
            period: AtomicU64::new(0),
            recent: (0..RECENT_SLOTS).map(|_| AtomicU64::new(0)).collect(),
            fetches: AtomicU64::new(0),
        }
    }

    pub fn set(&self, is_wanted: bool, lacks_names: bool) {
        let period = (clock() / REPEAT_SECONDS) as u64;
        self.is_wanted.store(is_wanted, Relaxed);
        self.period.store(period * u64::from(lacks_names), Relaxed);
    }

    /// A key that stands for a new fetch until it has stored an object, if names are wanted.
    pub fn new_fetch(&self) -> Option<Key> {
        let number = || u128::from(self.fetches.fetch_add(1, Relaxed));
        (self.is_wanted.load(Relaxed)).then(|| Digest(number().to_be_bytes()))
    }

    /// Whether a hit on `key` is to report its name.
    pub fn wants_name_of_hit(&self, key: &Key) -> bool {
        let (word, period) = (u128::from_le_bytes(key.0) as u64, self.period.load(Relaxed));
        let slot = &self.recent[word as usize % RECENT_SLOTS];
        period != 0 && slot.swap(word ^ period, Relaxed) != word ^ period
    }
}
