//! How long ago is too long ago, for each of the two strikes.

use super::auto_idle::AutoIdle;
use crate::policy::param::Span;
use crate::policy::{Moment, Timeline};

/// Opens saved state that has an [`AutoIdle`]. Older state is a timeline alone, and opens with a time.
const HAS_AUTO_IDLE: u64 = u64::MAX;

pub struct Horizons {
    idle: Span,
    pub auto: AutoIdle,
    /// What was last used before these ticks is due its first strike, and its second.
    pub first: u64,
    pub second: u64,
    /// The first horizon of earlier passes. First strikes fall in order of last use, so this
    /// dates each of them without a word for each object.
    passes: Timeline,
}

impl Horizons {
    pub fn new(idle: Span) -> Self {
        Self {
            idle,
            auto: AutoIdle::new(),
            first: 0,
            second: 0,
            passes: Timeline::default(),
        }
    }

    /// Returns whether a pass is due now, as the limit follows the traffic and has been set anew.
    #[inline]
    pub fn evicted(&mut self, residents: u64, clock: u64) -> bool {
        self.idle == Span::Auto && self.auto.evicted(residents, clock)
    }

    /// Ends the second strikes of this pass, so that no object takes both in one. But where the limit
    /// can fall, one that has been idle for twice as long has had its chance.
    pub fn end_second_demotions(&mut self) {
        if self.idle != Span::Auto {
            self.second = 0;
        }
    }

    /// Sets them for a pass, and returns the limit in requests, where there is one as yet.
    pub fn advance(&mut self, moment: &Moment) -> Option<u64> {
        (self.first, self.second) = (0, 0);
        let idle = match self.idle {
            Span::Never => return None,
            Span::Auto => {
                let (idle, now) = self.auto.limit()?;
                self.first = now.saturating_sub(idle);
                self.second = self.first.saturating_sub(idle);
                return Some(idle);
            }
            Span::Requests(idle) => idle,
            Span::Time(idle) => {
                let idle = u64::try_from(idle.as_millis()).unwrap_or(u64::MAX);
                let clock_then = moment.clock_by_time.before(moment.unix_ms, idle)?;
                self.set(moment.unix_ms, idle, clock_then.saturating_add(1));
                return Some(moment.clock.saturating_sub(clock_then));
            }
        };
        self.set(moment.clock, idle, moment.clock.saturating_sub(idle));
        Some(idle)
    }

    fn set(&mut self, now: u64, idle: u64, first: u64) {
        self.first = first;
        self.second = self.passes.before(now, idle).unwrap_or(0);
        self.passes.record(now, first);
    }

    pub fn state(&self) -> Vec<u64> {
        let auto = [HAS_AUTO_IDLE].into_iter().chain(self.auto.to_words());
        auto.chain(self.passes.to_words()).collect()
    }

    pub fn restore_state(&mut self, mut state: &[u64]) {
        if let [HAS_AUTO_IDLE, rest @ ..] = state
            && let Some((auto, passes)) = rest.split_first_chunk()
        {
            (self.auto, state) = (AutoIdle::from_words(auto), passes);
        }
        self.passes = Timeline::from_words(state);
    }
}
