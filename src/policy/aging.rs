//! LPPB-R's two strikes against pollution: an object idle for longer than `idle` has its count cut
//! to 2, and if it then stays idle as long again, to 1. A hit clears the strike.

use super::order::Queues;
use super::param::Span;
use super::{Facts, Id, Moment, Timeline};

/// The strikes against an object; its queue is the same number. Objects with a count of 1 have
/// nothing to lose and are in no queue, so a pass meets only what it demotes.
pub const CLEAN: u8 = 0;
pub const STRUCK: u8 = 1;
pub const EXEMPT: u8 = 2;

pub struct Aging {
    idle: Span,
    queues: Queues,
    /// An object last used before `horizons[n]` is due its next strike if it has `n`.
    horizons: [u64; 2],
    /// The first horizon of earlier passes. First strikes fall in order of last use, so this
    /// dates each of them without a word for each object.
    passes: Timeline,
}

impl Aging {
    pub fn new(idle: Span) -> Self {
        Self {
            idle,
            queues: Queues::new(2),
            horizons: [0; 2],
            passes: Timeline::default(),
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

    pub fn begin_pass(&mut self, moment: &Moment) {
        let (now, idle, first) = match self.idle {
            Span::Requests(idle) => (moment.clock, idle, moment.clock.saturating_sub(idle)),
            Span::Time(idle) => {
                let idle = u64::try_from(idle.as_millis()).unwrap_or(u64::MAX);
                let clock_then = moment.clock_by_time.before(moment.unix_ms, idle);
                (
                    moment.unix_ms,
                    idle,
                    clock_then.map_or(0, |clock| clock.saturating_add(1)),
                )
            }
        };
        self.horizons = [first, self.passes.before(now, idle).unwrap_or(0)];
        self.passes.record(now, first);
    }

    /// Gives the next strike that is due: the object, its new standing and its new count.
    pub fn strike(&mut self, facts: Facts) -> Option<(Id, u8, u32)> {
        if let Some(id) = self.due(STRUCK, facts) {
            self.queues.remove(id);
            return Some((id, EXEMPT, 1));
        }
        // Second strikes are over, so that no object takes both in one pass.
        self.horizons[usize::from(STRUCK)] = 0;
        let id = self.due(CLEAN, facts)?;
        self.queues
            .requeue(STRUCK.into(), id, facts.of(id).last_used);
        Some((id, STRUCK, 2))
    }

    fn due(&self, standing: u8, facts: Facts) -> Option<Id> {
        let oldest = self.queues.oldest(standing.into(), facts.last_used());
        oldest.filter(|&id| facts.of(id).last_used < self.horizons[usize::from(standing)])
    }

    pub fn state(&self) -> Vec<u64> {
        self.passes.to_words()
    }

    pub fn restore_state(&mut self, state: &[u64]) {
        self.passes = Timeline::from_words(state);
    }

    pub fn warm(&self, id: Id) {
        self.queues.warm(id);
    }

    pub fn warm_neighbours(&self, id: Id) {
        self.queues.warm_neighbours(id);
    }
}
