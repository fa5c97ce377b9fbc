//! TDIF. Zuck, Williams, Kair, Bui, Stringfellow and Passos, "Adjusting Web Caching Computers to
//! Reduce Communication Channel Allocation" (2004).
//!
//! An object is near if it was fetched in less than `threshold`, and old if
//! `last_used <= oldest + (now - oldest) * p`. The victim is the least recently used near object
//! if that is old, else the least recently used of all.

use super::order::{Column, Queues};
use super::param::{ADMISSION, Kind, Param};
use super::{Entry, Facts, Id, Mark, Object, Policy};

pub const ENTRY: Entry = Entry::new(
    "tdif",
    "LRU that first gives up old objects that are quick to fetch",
    "a mild shift from LRU towards saving time",
    |spec| {
        Box::new(Tdif {
            threshold_ms: spec.number("threshold"),
            p: spec.number("p"),
            queues: Queues::new(2),
            is_far: Column::default(),
        })
    },
)
.taking(&[
    Param {
        name: "threshold",
        default: "250ms",
        about: "an object fetched faster than this is near",
        kind: Kind::Duration,
    },
    Param {
        name: "p",
        default: "0.75",
        about: "the share of the cache's age that counts as old; 0 is LRU",
        kind: Kind::Number(0.0, 1.0),
    },
    ADMISSION,
])
.needing_latency();

const NEAR: usize = 0;
const FAR: usize = 1;

struct Tdif {
    threshold_ms: f64,
    p: f64,
    queues: Queues,
    /// Stored for each object, because the estimate that stands in for an unknown latency changes.
    is_far: Column<bool>,
}

impl Tdif {
    fn judge_far(&self, id: Id, facts: Facts) -> bool {
        facts.traffic.fetch_ms(facts.of(id).latency) >= self.threshold_ms
    }
}

impl Policy for Tdif {
    fn expect_ids(&mut self, limit: Id) {
        self.queues.expect_ids(limit);
        self.is_far = Column::for_ids(limit);
    }

    fn adopt(&mut self, id: Id, facts: Facts) {
        self.restore(id, [self.judge_far(id, facts).into(), 0], facts);
    }

    fn restore(&mut self, id: Id, [far, _]: Mark, facts: Facts) {
        *self.is_far.slot(id) = far != 0;
        self.queues.insert(
            if far != 0 { FAR } else { NEAR },
            id,
            facts.of(id).last_used,
        );
    }

    fn hit(&mut self, id: Id, _idle: u64, facts: Facts) {
        self.queues.remove(id);
        self.adopt(id, facts);
    }

    fn revise(&mut self, id: Id, _before: &Object, facts: Facts) {
        if self.judge_far(id, facts) != self.is_far[id as usize] {
            self.queues.remove(id);
            self.adopt(id, facts);
        }
    }

    fn remove(&mut self, id: Id, _facts: Facts) {
        self.queues.remove(id);
    }

    fn victim(&mut self, _wanted: u64, facts: Facts) -> Option<Id> {
        let [near, far] = [NEAR, FAR].map(|queue| self.queues.oldest(queue, facts.last_used()));
        let (Some(near), Some(far)) = (near, far) else {
            return near.or(far);
        };
        let oldest = facts.of(near).last_used.min(facts.of(far).last_used);
        let is_old = (facts.of(near).last_used - oldest) as f64
            <= (facts.traffic.clock - oldest) as f64 * self.p;
        Some(if is_old { near } else { far })
    }

    fn mark(&self, id: Id, _facts: Facts) -> Mark {
        [self.is_far[id as usize].into(), 0]
    }

    fn value(&self, id: Id, facts: Facts) -> f64 {
        facts.of(id).last_used as f64
    }

    fn prefetch(&self, id: Id) {
        self.queues.prefetch(id);
    }

    fn prefetch_neighbours(&self, id: Id) {
        self.queues.prefetch_neighbours(id);
    }
}
