//! Aging passes: those that the timer starts, and those that a policy asks for as the cache turns over.

use super::Cache;
use super::stats::{AgingPass, add};
use crate::policy::Moment;

/// Demotions for each victim. That is enough to demote every object twice within a quarter of a
/// turnover, and so before the next pass.
const DEMOTIONS_PER_VICTIM: usize = 8;

/// The most demotions during one query, which is as many as in one slice of the timer's pass.
const MAX_DEMOTIONS_PER_QUERY: usize = 256;

impl Cache {
    /// Starts an aging pass.
    pub fn age(&mut self) {
        let now = Moment {
            clock: self.traffic.clock,
            unix_ms: self.traffic.unix_ms,
            clock_by_time: &self.clock_by_time,
        };
        self.last_pass = self.store.begin_aging(&now).map(|pass| AgingPass {
            unix_ms: self.traffic.unix_ms,
            idle: pass.idle,
            cut: 0,
            earlier: self.last_pass.and_then(|last| match last.cut {
                0 => last.earlier,
                cut => Some((last.unix_ms, cut)),
            }),
        });
        self.shadow_set.begin_aging(&now);
        self.is_aging = true;
    }

    /// A busy cache may turn over many times between two of the timer's passes.
    pub(super) fn pace_aging(&mut self, victims: usize) {
        if self.store.is_pass_due() {
            self.age();
        }
        self.demote((victims * DEMOTIONS_PER_VICTIM).min(MAX_DEMOTIONS_PER_QUERY));
    }

    /// Takes some steps of the pass, and returns whether there are more.
    pub(super) fn demote(&mut self, steps: usize) -> bool {
        for _ in 0..steps {
            if !self.is_aging {
                break;
            }
            let Some(fell) = self.store.demote_one(&self.traffic) else {
                self.is_aging = self.shadow_set.demote_one(&self.traffic);
                continue;
            };
            add(&mut self.counters.aged, fell.into());
            if let Some(pass) = &mut self.last_pass {
                add(&mut pass.cut, fell.into());
            }
        }
        self.is_aging
    }
}
