//! Warns when Varnish stores more, or less, than the adapter can count from its log.

use std::time::{Duration, Instant};

use super::tools;
use crate::throttle::Throttle;

/// The least time between two comparisons.
const PERIOD: Duration = Duration::from_secs(2);
/// A difference of up to `capacity / TOLERANCE_DIVISOR` bytes is not reported.
const TOLERANCE_DIVISOR: u64 = 4;

pub struct Drift {
    instance: Option<String>,
    capacity: u64,
    next_look: Instant,
    /// The fewest uncounted bytes seen, which are objects stored before the adapter started.
    least: u64,
    was_over: bool,
    warnings: Throttle,
}

impl Drift {
    pub fn new(instance: Option<String>, capacity: u64, stored_bytes: u64) -> Self {
        Self {
            instance,
            capacity,
            next_look: Instant::now(),
            least: stored_bytes,
            was_over: false,
            warnings: Throttle::default(),
        }
    }

    /// Call after a store, with the bytes that the adapter counts.
    pub fn look(&mut self, known: u64) {
        if Instant::now() < self.next_look {
            return;
        }
        self.next_look = Instant::now() + PERIOD;
        let Ok(counters) = tools::counters(self.instance.as_deref()) else {
            return;
        };
        let vanished = known.saturating_sub(counters.stored_bytes);
        if vanished > self.capacity / TOLERANCE_DIVISOR {
            self.warnings.warn(format_args!(
                "{vanished} bytes have left Varnish unseen, as it logs bans late. They take up the budget \
                 until they are evicted; evictd's Varnish module sees bans at once"
            ));
        }
        let uncounted = counters.stored_bytes.saturating_sub(known);
        self.least = self.least.min(uncounted);
        let is_over = uncounted - self.least > self.capacity / TOLERANCE_DIVISOR;
        // Require two comparisons in a row, because one may see a fetch that is not logged yet.
        if std::mem::replace(&mut self.was_over, is_over) && is_over {
            self.warnings.warn(format_args!(
                "Varnish holds {uncounted} bytes that this adapter cannot see or purge: old copies left by \
                 hash_always_miss, or objects hashed by a cookie or another header that is no --hash-header. \
                 They are left to Varnish's LRU; evictd's Varnish module governs them all"
            ));
        }
    }
}
