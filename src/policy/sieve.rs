//! SIEVE. Zhang, Yang, Yue, Vigfusson and Rashmi, "SIEVE is Simpler than LRU" (2024).
//!
//! A hand moves from the oldest admission to the newest. It clears the visited bit of an object
//! that was hit, and evicts the first that was not. The paper's one list is two queues here, cut
//! at the hand, so that a victim given back finds its place again.

use super::order::{Column, Queues};
use super::second_chance::SecondChanceBudget;
use super::{Entry, Facts, Id, Mark, Past, Policy};
use crate::memory::prefetch;

pub const ENTRY: Entry = Entry::new(
    "sieve",
    "FIFO with a moving hand that spares what was hit",
    "byte hit ratio, where many objects are asked for once",
    |_| {
        Box::new(Sieve {
            queues: Queues::new(2),
            ahead: 0,
            hand: 0,
            visited: Column::default(),
            second_chance: SecondChanceBudget::default(),
        })
    },
);

struct Sieve {
    queues: Queues,
    /// The queue that the hand has yet to pass.
    ahead: usize,
    /// Objects admitted before this tick are behind the hand.
    hand: u64,
    visited: Column<bool>,
    second_chance: SecondChanceBudget,
}

impl Sieve {
    fn wrap_at_end(&mut self) {
        if self.queues.is_empty(self.ahead) {
            self.ahead ^= 1;
            self.hand = 0;
        }
    }
}

impl Policy for Sieve {
    fn expect_ids(&mut self, limit: Id) {
        self.queues.expect_ids(limit);
        self.visited = Column::for_ids(limit);
    }

    fn admit(&mut self, id: Id, _past: Option<Past>, facts: Facts) {
        self.restore(id, [0, 0], facts);
    }

    fn adopt(&mut self, id: Id, facts: Facts) {
        self.restore(id, [(facts.of(id).refs > 1).into(), 0], facts);
    }

    fn restore(&mut self, id: Id, [visited, _]: Mark, facts: Facts) {
        *self.visited.slot(id) = visited != 0;
        let stamp = facts.of(id).admitted_at;
        self.queues
            .insert(self.ahead ^ usize::from(stamp < self.hand), id, stamp);
    }

    fn hit(&mut self, id: Id, _idle: u64, _facts: Facts) {
        self.visited[id as usize] = true;
    }

    fn remove(&mut self, id: Id, _facts: Facts) {
        self.queues.remove(id);
        self.wrap_at_end();
    }

    fn victim(&mut self, _wanted: u64, facts: Facts) -> Option<Id> {
        self.second_chance.refill();
        loop {
            self.wrap_at_end();
            let id = self
                .queues
                .oldest(self.ahead, |id| facts.of(id).admitted_at)?;
            if !self.visited[id as usize] || !self.second_chance.spend() {
                return Some(id);
            }
            self.visited[id as usize] = false;
            self.hand = facts.of(id).admitted_at + 1;
            self.queues
                .requeue(self.ahead ^ 1, id, facts.of(id).admitted_at);
        }
    }

    fn mark(&self, id: Id, _facts: Facts) -> Mark {
        [self.visited[id as usize].into(), 0]
    }

    fn value(&self, id: Id, _facts: Facts) -> f64 {
        f64::from(self.visited[id as usize])
    }

    fn state(&self) -> Vec<u64> {
        vec![self.hand, self.second_chance.debt]
    }

    fn restore_state(&mut self, state: &[u64]) {
        if let [hand, debt] = *state {
            (self.hand, self.second_chance.debt) = (hand, debt);
        }
    }

    fn likely_victims(&self, ids: &mut [Id]) -> usize {
        self.queues.first(self.ahead, ids)
    }

    fn prefetch(&self, id: Id) {
        prefetch(&self.visited, id as usize);
    }
}
