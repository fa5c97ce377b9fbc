//! Strikes each object that is idle for longer than `idle`. A hit clears the strike.

use super::horizons::Horizons;
use crate::policy::order::Queues;
use crate::policy::param::Span;
use crate::policy::{Facts, Id};

/// The strikes against an object; its queue is the same number. Objects with a count of 1 have
/// nothing to lose and are in no queue, so a pass meets only what it demotes.
const CLEAN: u8 = 0;
pub const STRUCK: u8 = 1;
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

    /// Starts to watch an object, and returns its standing.
    pub fn watch(&mut self, id: Id, struck: bool, facts: Facts) -> u8 {
        let object = facts.of(id);
        if object.refs == 1 {
            return EXEMPT;
        }
        let standing = if struck { STRUCK } else { CLEAN };
        self.queues.insert(standing.into(), id, object.last_used);
        standing
    }

    pub fn forget(&mut self, id: Id, standing: u8) {
        if standing != EXEMPT {
            self.queues.remove(id);
        }
    }

    /// Returns the standing of an object whose count may have been cut with its origin's.
    pub fn revise(&mut self, id: Id, standing: u8, facts: Facts) -> u8 {
        if facts.of(id).refs > 1 {
            return standing;
        }
        self.forget(id, standing);
        EXEMPT
    }

    /// Gives the next strike that is due: the object, its new standing and its new count.
    pub fn strike(&mut self, facts: Facts) -> Option<(Id, u8, u32)> {
        if let Some(id) = self.due(STRUCK, self.horizons.second, facts) {
            self.queues.remove(id);
            return Some((id, EXEMPT, 1));
        }
        self.horizons.end_second_strikes();
        let id = self.due(CLEAN, self.horizons.first, facts)?;
        self.queues
            .requeue(STRUCK.into(), id, facts.of(id).last_used);
        Some((id, STRUCK, 2))
    }

    fn due(&self, standing: u8, horizon: u64, facts: Facts) -> Option<Id> {
        let oldest = self.queues.oldest(standing.into(), facts.last_used());
        oldest.filter(|&id| facts.of(id).last_used < horizon)
    }

    pub fn warm(&self, id: Id) {
        self.queues.warm(id);
    }

    pub fn warm_neighbours(&self, id: Id) {
        self.queues.warm_neighbours(id);
    }
}
