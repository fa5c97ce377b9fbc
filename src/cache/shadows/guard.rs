//! Holds `forecast` to the stock proxy in each measure by itself: requests at the origin, bytes at the
//! origin, and requests that would fail in an outage. One score could hide a loss in one behind a gain
//! in another.
//!
//! A measure that falls behind first gets more weight in the ranking. If the loss lasts, `auto` falls back.

use crate::policy::{Cost, Goal, Weights};

/// A loss counts once it is above this share of the baseline's cost, plus `NOISE_FACTOR` standard deviations.
/// It is tested often, and with 2 a quarter of short runs fell back by chance.
const TOLERANCE: f64 = 0.005;
const NOISE_FACTOR: f64 = 3.0;

/// The standard deviations in requests or in bytes without which a worse score is put down to chance.
const SCORE_NOISE_FACTOR: f64 = 2.0;

/// The weight of bytes is 1 while neither bytes nor requests are behind. It doubles with each such share
/// that bytes are behind, and halves with each that requests are, within the range. Empirical: check a
/// change with `make auto-tables` and `make twins`.
const BYTES_STEP: f64 = 0.0025;
const BYTES_WEIGHTS: (f64, f64) = (1.0 / 16.0, 16.0);

/// The weight of a stale copy is 1 while an outage would fail as many requests as under the baseline.
/// It halves with each such share that would fail less, within the range. Empirical, by `make twins`.
const STALE_STEP: f64 = 0.05;
const STALE_WEIGHTS: (f64, f64) = (0.25, 4.0);

/// Outages are guarded against once stale copies could serve this share of the baseline's misses.
const LEAST_INSURED_SHARE: f64 = 0.01;

/// The recent costs in one measure.
#[derive(Clone, Copy, Default)]
struct Measure {
    own: f64,
    baseline: f64,
    /// Of their difference.
    variance: f64,
}

impl Measure {
    fn add(&mut self, own: f64, baseline: f64, weight: f64) {
        self.own += own * weight;
        self.baseline += baseline * weight;
        self.variance += ((own - baseline) * weight).powi(2);
    }

    fn fade(&mut self, kept: f64) {
        self.own *= kept;
        self.baseline *= kept;
        self.variance *= kept * kept;
    }

    /// The share of the baseline's cost that is saved; negative for a loss.
    fn lead(self) -> f64 {
        (self.baseline - self.own) / self.baseline.max(self.own).max(f64::MIN_POSITIVE)
    }

    fn is_behind(self, deviations: f64) -> bool {
        self.own - self.baseline > self.baseline * TOLERANCE + deviations * self.variance.sqrt()
    }
}

#[derive(Default)]
pub struct Guard {
    requests: Measure,
    bytes: Measure,
    /// An outage meets the cache as it is then, so this measure and the next number fade sooner.
    unserved: Measure,
    /// The baseline's requests to the origin that a stale copy could have served.
    insured: f64,
}

impl Guard {
    #[inline]
    pub fn add(&mut self, own: Cost, baseline: Cost, weight: f64) {
        self.requests.add(own.requests, baseline.requests, weight);
        self.bytes.add(own.bytes, baseline.bytes, weight);
        self.unserved.add(own.unserved, baseline.unserved, weight);
        self.insured += (baseline.requests - baseline.unserved) * weight;
    }

    /// Keeps the share `kept` of the costs at the origin, and `kept_of_outage` of the others.
    pub fn fade(&mut self, kept: f64, kept_of_outage: f64) {
        self.requests.fade(kept);
        self.bytes.fade(kept);
        self.unserved.fade(kept_of_outage);
        self.insured *= kept_of_outage;
    }

    /// The measure in which `forecast` is behind, as words for people. To take the lead from the baseline
    /// it must be level; to lose it, behind by more than chance. Only the default goal is guarded.
    pub fn loss(&self, goal: Goal, is_leading: bool) -> Option<&'static str> {
        let deviations = if is_leading { NOISE_FACTOR } else { 0.0 };
        let is_insured = self.insured > self.unserved.baseline * LEAST_INSURED_SHARE;
        let measures = [
            (self.requests, true, "send the origin more requests"),
            (self.bytes, true, "fetch more bytes from the origin"),
            (self.unserved, is_insured, "fail more requests in an outage"),
        ];
        (measures.into_iter())
            .find(|&(measure, counts, _)| {
                goal == Goal::Balanced && counts && measure.is_behind(deviations)
            })
            .map(|(.., words)| words)
    }

    /// Whether a lead of the baseline in the score is more than chance.
    pub fn confirms_worse_score(&self) -> bool {
        let is_worse =
            |it: &Measure| it.own - it.baseline >= SCORE_NOISE_FACTOR * it.variance.sqrt();
        [self.requests, self.bytes].iter().any(is_worse)
    }

    pub fn weights(&self, goal: Goal) -> Weights {
        // About `2^times`. The library's own could differ in the last bit from one machine to another.
        let doubled =
            |times: f64| (1.0 + times.clamp(-8.0, 8.0) * std::f64::consts::LN_2 / 16.0).powi(16);
        let bytes = match goal {
            Goal::Balanced => {
                let [requests, bytes] = [self.requests, self.bytes].map(|it| it.lead().min(0.0));
                doubled((requests - bytes) / BYTES_STEP)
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
        words.chain([self.insured]).collect()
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
            insured: word(9),
        }
    }
}
