//! LRU and FIFO: one queue, by last use or by admission.

use super::order::Queues;
use super::{Entry, Facts, Id, Policy};

pub const LRU: Entry = Entry::new(
    "lru",
    "least recently used",
    "what most proxies do by themselves; the yardstick",
    |_| {
        Box::new(Line {
            queue: Queues::new(1),
            hits_count: true,
        })
    },
);

pub const FIFO: Entry = Entry::new("fifo", "first in, first out", "comparison", |_| {
    Box::new(Line {
        queue: Queues::new(1),
        hits_count: false,
    })
});

struct Line {
    queue: Queues,
    hits_count: bool,
}

impl Line {
    fn stamp(&self, id: Id, facts: Facts) -> u64 {
        if self.hits_count {
            facts.of(id).last_used
        } else {
            facts.of(id).admitted_at
        }
    }
}

impl Policy for Line {
    fn expect_ids(&mut self, limit: Id) {
        self.queue.expect_ids(limit);
    }

    fn adopt(&mut self, id: Id, facts: Facts) {
        self.queue.insert(0, id, self.stamp(id, facts));
    }

    fn hit(&mut self, id: Id, _idle: u64, facts: Facts) {
        if self.hits_count {
            self.queue.requeue(0, id, facts.of(id).last_used);
        }
    }

    fn remove(&mut self, id: Id, _facts: Facts) {
        self.queue.remove(id);
    }

    fn victim(&mut self, _wanted: u64, facts: Facts) -> Option<Id> {
        self.queue.oldest(0, |id| self.stamp(id, facts))
    }

    fn value(&self, id: Id, facts: Facts) -> f64 {
        self.stamp(id, facts) as f64
    }

    fn likely_victims(&self, ids: &mut [Id]) -> usize {
        self.queue.first(0, ids)
    }

    fn prefetch(&self, id: Id) {
        self.queue.prefetch(id);
    }

    fn prefetch_neighbours(&self, id: Id) {
        self.queue.prefetch_neighbours(id);
    }
}
