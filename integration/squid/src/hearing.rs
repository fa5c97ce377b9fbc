//! Checks that the plugin hears the hits that Squid serves.
//!
//! It learns of a hit twice: from a cache's policy, and from the record of the transaction. If the two
//! disagree, evictd would take popular objects for unused ones.

/// Hits in one round of the check. It ends within seconds on a Squid that is worth governing.
const ROUND: u32 = 128;

#[derive(Default)]
pub struct Hearing {
    heard: u32,
    unheard: u32,
    is_failing: bool,
}

impl Hearing {
    /// Squid has served a stored object without asking the origin.
    pub fn note(&mut self, was_heard: bool) {
        *if was_heard {
            &mut self.heard
        } else {
            &mut self.unheard
        } += 1;
        if self.heard + self.unheard == ROUND {
            // A few go unheard on any Squid, behind a helper or in a burst for one new object.
            let bearable = if self.is_failing {
                ROUND / 8
            } else {
                ROUND * 3 / 4
            };
            *self = Self {
                is_failing: self.unheard > bearable,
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
    fn it_fails_when_most_go_unheard_and_until_few_do() {
        let mut hearing = Hearing::default();
        let fails_after = |unheard| {
            (0..ROUND).for_each(|at| hearing.note(at >= unheard));
            hearing.is_failing()
        };
        assert_eq!(
            [64, 128, 64, 4].map(fails_after),
            [false, true, true, false]
        );
    }
}
