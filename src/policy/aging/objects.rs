//! Demotes each object that is idle for longer than `idle`. A hit starts its aging over.

use super::horizons::Horizons;
use crate::policy::order::Queues;
use crate::policy::param::Span;
use crate::policy::{Facts, Id};

/// The aging state of an object that has not been demoted since its last hit, and the number of its
/// queue.
const CLEAN: u8 = 0;
/// The state and queue of an object that has been demoted once.
pub const DEMOTED: u8 = 1;
/// The state of an object with a count of 1. It is in no queue, so a pass visits only objects that it
/// demotes.
const EXEMPT: u8 = 2;

pub struct Aging {
    pub horizons: Horizons,
    queues: Queues,
}

impl Aging {
    pub fn new(idle: Span) -> Self {
        Self {
            horizons: Horizons::new(idle),
            queues: Queues::new(2),
        }
    }

    pub fn expect_ids(&mut self, limit: Id) {
        self.queues.expect_ids(limit);
    }

    /// Starts to track an object, and returns its aging state.
    pub fn watch(&mut self, id: Id, is_demoted: bool, facts: Facts) -> u8 {
        let object = facts.of(id);
        if object.refs == 1 {
            return EXEMPT;
        }
        let state = if is_demoted { DEMOTED } else { CLEAN };
        self.queues.insert(state.into(), id, object.last_used);
        state
    }

    pub fn forget(&mut self, id: Id, state: u8) {
        if state != EXEMPT {
            self.queues.remove(id);
        }
    }

    /// Returns the aging state of an object whose count may have been cut by the aging of its origin.
    pub fn revise(&mut self, id: Id, state: u8, facts: Facts) -> u8 {
        if facts.of(id).refs > 1 {
            return state;
        }
        self.forget(id, state);
        EXEMPT
    }

    /// The next demotion that is due: the object, its new aging state and its new count.
    pub fn demote(&mut self, facts: Facts) -> Option<(Id, u8, u32)> {
        if let Some(id) = self.due(DEMOTED, self.horizons.second, facts) {
            self.queues.remove(id);
            return Some((id, EXEMPT, 1));
        }
        self.horizons.end_second_demotions();
        let id = self.due(CLEAN, self.horizons.first, facts)?;
        self.queues
            .requeue(DEMOTED.into(), id, facts.of(id).last_used);
        Some((id, DEMOTED, 2))
    }

    fn due(&self, state: u8, horizon: u64, facts: Facts) -> Option<Id> {
        let oldest = self.queues.oldest(state.into(), facts.last_used());
        oldest.filter(|&id| facts.of(id).last_used < horizon)
    }

    pub fn prefetch(&self, id: Id) {
        self.queues.prefetch(id);
    }

    pub fn prefetch_neighbours(&self, id: Id) {
        self.queues.prefetch_neighbours(id);
    }
}
