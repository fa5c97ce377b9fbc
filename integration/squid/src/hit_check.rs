//! Checks that the plugin sees the hits that Squid serves.
//!
//! Each hit should appear twice: as a callback of a cache's policy, and in the transaction's
//! record. If the callbacks are missing, evictd would mistake popular objects for unused ones.

/// The hits in one round of the check. A busy Squid completes a round within seconds.
const ROUND: u32 = 128;

#[derive(Default)]
pub struct HitCheck {
    seen: u32,
    missed: u32,
    is_failing: bool,
}

impl HitCheck {
    /// Records a hit from a transaction's record, and whether a policy callback reported it too.
    pub fn note(&mut self, was_seen: bool) {
        *if was_seen {
            &mut self.seen
        } else {
            &mut self.missed
        } += 1;
        if self.seen + self.missed == ROUND {
            // Any Squid misses a few callbacks, after a helper or in a burst for one new object. So
            // fail above 3/4 missed, and recover at 1/8.
            let max_missed = if self.is_failing {
                ROUND / 8
            } else {
                ROUND * 3 / 4
            };
            *self = Self {
                is_failing: self.missed > max_missed,
                ..Self::default()
            };
        }
    }

    pub fn is_failing(&self) -> bool {
        self.is_failing
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_fails_when_most_hits_are_missed_and_until_few_are() {
        let mut hit_check = HitCheck::default();
        let fails_after = |missed| {
            (0..ROUND).for_each(|at| hit_check.note(at >= missed));
            hit_check.is_failing()
        };
        assert_eq!(
            [64, 128, 64, 4].map(fails_after),
            [false, true, true, false]
        );
    }
}
