//! Compares `forecast` with the stock proxy in three measures separately: requests at the origin, bytes
//! at the origin, and requests that would fail in an outage. A single score could hide a loss in one
//! behind a gain in another.
//!
//! A measure that falls behind first gets more weight in the ranking. If the loss lasts, `auto` falls
//! back to LRU.

use crate::cache::params::*;
use crate::policy::{Cost, Goal, Weights};

/// The decaying costs of `forecast` and of the baseline in one measure.
#[derive(Clone, Copy, Default)]
struct Measure {
    own: f64,
    baseline: f64,
    /// The variance of `own - baseline`, if requests are independent.
    variance: f64,
}

impl Measure {
    fn add(&mut self, own: f64, baseline: f64, weight: f64) {
        self.own += own * weight;
        self.baseline += baseline * weight;
        self.variance += ((own - baseline) * weight).powi(2);
    }

    fn decay(&mut self, kept: f64) {
        self.own *= kept;
        self.baseline *= kept;
        self.variance *= kept * kept;
    }

    /// The share of the baseline's cost that is saved; negative for a loss.
    fn lead(self) -> f64 {
        (self.baseline - self.own) / self.baseline.max(self.own).max(f64::MIN_POSITIVE)
    }

    fn lead_in_deviations(self) -> f64 {
        (self.baseline - self.own) / self.variance.sqrt().max(1.0)
    }

    /// The loss, if any, in steps of `BYTES_STEP` plus a standard deviation. Without the deviation, one
    /// miss of a large object would set the highest weight, and cost hits long after.
    fn steps_behind(self) -> f64 {
        let deviation = self.variance.sqrt() / self.baseline.max(1.0);
        -self.lead().min(0.0) / (BYTES_STEP + deviation)
    }

    fn is_behind(self, deviations: f64) -> bool {
        self.own - self.baseline
            > self.baseline * LOSS_TOLERANCE + deviations * self.variance.sqrt()
    }
}

#[derive(Default)]
pub struct Guard {
    requests: Measure,
    bytes: Measure,
    /// Requests that would fail in an outage. This measure and `stale_served` decay over a shorter
    /// window.
    unserved: Measure,
    /// The baseline's requests to the origin that a stale copy could have served.
    stale_served: f64,
}

impl Guard {
    #[inline]
    pub fn add(&mut self, own: Cost, baseline: Cost, weight: f64) {
        self.requests.add(own.requests, baseline.requests, weight);
        self.bytes.add(own.bytes, baseline.bytes, weight);
        self.unserved.add(own.unserved, baseline.unserved, weight);
        self.stale_served += (baseline.requests - baseline.unserved) * weight;
    }

    /// Keeps the share `kept` of the costs at the origin, and `kept_of_outage` of the others.
    pub fn decay(&mut self, kept: f64, kept_of_outage: f64) {
        self.requests.decay(kept);
        self.bytes.decay(kept);
        self.unserved.decay(kept_of_outage);
        self.stale_served *= kept_of_outage;
    }

    /// The measure in which `forecast` is behind, as a phrase for `status`. While `forecast` leads, a
    /// loss must exceed the noise; while LRU leads, any loss above the tolerance counts. Only the
    /// default goal is guarded.
    pub fn loss(&self, goal: Goal, is_leading: bool) -> Option<&'static str> {
        let deviations = if is_leading { LOSS_DEVIATIONS } else { 0.0 };
        let serves_stale = self.stale_served > self.unserved.baseline * MIN_STALE_SERVED_SHARE;
        let measures = [
            (self.requests, true, "send the origin more requests"),
            (self.bytes, true, "fetch more bytes from the origin"),
            (
                self.unserved,
                serves_stale,
                "fail more requests in an outage",
            ),
        ];
        (measures.into_iter())
            .find(|&(measure, counts, _)| {
                goal == Goal::Balanced && counts && measure.is_behind(deviations)
            })
            .map(|(.., words)| words)
    }

    /// Whether a lead of the baseline in the score is more than chance, in a measure that the goal counts.
    pub fn confirms_worse_score(&self, goal: Goal) -> bool {
        let is_worse = |it: &Measure| it.own - it.baseline >= SCORE_DEVIATIONS * it.variance.sqrt();
        match goal {
            Goal::Hits => is_worse(&self.requests),
            Goal::Bytes => is_worse(&self.bytes),
            _ => is_worse(&self.requests) || is_worse(&self.bytes),
        }
    }

    pub fn weights(&self, goal: Goal) -> Weights {
        // Approximates `2^times`. The standard library's could differ in the last bit from one machine
        // to another.
        let doubled =
            |times: f64| (1.0 + times.clamp(-8.0, 8.0) * std::f64::consts::LN_2 / 16.0).powi(16);
        let bytes = match goal {
            Goal::Balanced => {
                let [requests, bytes] = [self.requests, self.bytes].map(Measure::steps_behind);
                // A few large objects decide the bytes, and a loss there is seldom won back. So their
                // weight starts doubled, and falls as their lead grows to one standard deviation.
                let caution = 1.0 - self.bytes.lead_in_deviations().clamp(0.0, 1.0);
                doubled(bytes - requests + caution)
            }
            _ => 1.0,
        };
        let stale = doubled(-self.unserved.lead() / STALE_STEP);
        Weights {
            bytes: bytes.clamp(BYTES_WEIGHTS.0, BYTES_WEIGHTS.1) as f32,
            stale: stale.clamp(STALE_WEIGHTS.0, STALE_WEIGHTS.1) as f32,
        }
    }

    pub fn to_words(&self) -> Vec<f64> {
        let measures = [self.requests, self.bytes, self.unserved];
        let words = measures
            .into_iter()
            .flat_map(|it| [it.own, it.baseline, it.variance]);
        words.chain([self.stale_served]).collect()
    }

    pub fn from_words(words: &[f64]) -> Self {
        let word = |at: usize| {
            words
                .get(at)
                .copied()
                .filter(|it| it.is_finite())
                .unwrap_or(0.0)
        };
        let measure = |at: usize| Measure {
            own: word(at),
            baseline: word(at + 1),
            variance: word(at + 2),
        };
        Self {
            requests: measure(0),
            bytes: measure(3),
            unserved: measure(6),
            stale_served: word(9),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loss_of_bytes_gets_the_highest_weight_only_if_it_is_more_than_chance() {
        // Both policies miss 100 MB, and `forecast` 5 MB more, in `count` equal objects.
        let weight = |count: u32| {
            let mut guard = Guard::default();
            (0..10_000).for_each(|_| guard.add(Cost::miss(1e4), Cost::miss(1e4), 1.0));
            let lost = Cost {
                bytes: 5e6 / f64::from(count),
                ..Cost::default()
            };
            (0..count).for_each(|_| guard.add(lost, Cost::default(), 1.0));
            guard.weights(Goal::Balanced).bytes
        };
        assert!((3.0..4.0).contains(&weight(1)), "{}", weight(1));
        assert_eq!(weight(100), BYTES_WEIGHTS.1 as f32);
    }
}
