//! The cut-off ticks of an aging pass: an object last used before one of them is demoted.

use super::auto_idle::AutoIdle;
use crate::policy::param::Span;
use crate::policy::{Moment, Timeline};

/// The first word of saved state that includes an [`AutoIdle`]. Older state is only a timeline, whose
/// first word is a time.
const HAS_AUTO_IDLE: u64 = u64::MAX;

pub struct Horizons {
    idle: Span,
    pub auto: AutoIdle,
    /// An object last used before this tick is due for its first demotion.
    pub first: u64,
    /// A demoted object last used before this tick is due for its second demotion.
    pub second: u64,
    /// The value of `first` at earlier passes. First demotions happen in order of last use, so this
    /// tells when each happened without storing a time for each object.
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

    /// Counts an eviction. Returns whether a pass is due now, which it is when `idle=auto` has a new
    /// limit.
    #[inline]
    pub fn evicted(&mut self, residents: u64, clock: u64) -> bool {
        self.idle == Span::Auto && self.auto.evicted(residents, clock)
    }

    /// Ends this pass's second demotions, so that no object gets both in one pass. Under `idle=auto` an
    /// object that has been idle for twice the limit does get both, as the limit may have fallen.
    pub fn end_second_demotions(&mut self) {
        if self.idle != Span::Auto {
            self.second = 0;
        }
    }

    /// Sets the cut-offs for a new pass, and returns the idle limit in ticks if there is one yet.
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
