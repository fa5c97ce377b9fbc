//! Estimates what a shadow would have earned, and how far off that may be.
//!
//! A shadow's own hit ratio depends greatly on which hot keys the sample happens to hold. Its
//! difference from the live cache on the same requests does not. So the estimate is the live
//! cache's exact figure plus that difference.

use super::report::Estimate;
use super::shadow::{Outcome, Request};
use crate::policy::Traffic;

/// Keys fall into groups by fingerprint, and the spread between the groups gives the error.
const GROUPS: usize = 16;

/// Student's t for 95% confidence at `GROUPS - 1` degrees of freedom.
const CONFIDENCE_FACTOR: f64 = 2.13;

/// Requests, bytes and fetch milliseconds.
pub type Measures = [f64; 3];

const REQUESTED: usize = 0;
const LIVE_HITS: usize = 1;
const GAIN: usize = 2;
const FIRST_GROUP: usize = 3;

/// What a request adds to the live cache's figures, and so to every tally.
pub struct Counted {
    amounts: Measures,
    hits: f64,
}

impl Counted {
    #[inline]
    pub fn new(request: &Request, traffic: &Traffic) -> Self {
        let delay_ms = traffic.delay_ms(request.latency);
        let hits = request.outcome == Outcome::Hit;
        // A miss fetches the whole object, however little of it a hit would have saved.
        let bytes = std::hint::select_unpredictable(hits, request.bytes, request.size as f64);
        Self {
            amounts: match request.outcome {
                Outcome::Touch => [0.0; 3],
                _ => [1.0, bytes, delay_ms],
            },
            hits: hits.into(),
        }
    }
}

#[derive(Default)]
pub struct Tally {
    rows: [Measures; FIRST_GROUP + GROUPS],
}

impl Tally {
    fn add(&mut self, row: usize, amounts: Measures, factor: f64) {
        (self.rows[row].iter_mut().zip(amounts)).for_each(|(sum, amount)| *sum += amount * factor);
    }

    #[inline]
    pub fn count(&mut self, counted: &Counted) {
        self.add(REQUESTED, counted.amounts, 1.0);
        self.add(LIVE_HITS, counted.amounts, counted.hits);
    }

    /// Counts a sampled request that stands for `weight`.
    pub fn compare(&mut self, request: &Request, amounts: Measures, weight: f64, shadow_hit: bool) {
        if shadow_hit == (request.outcome == Outcome::Hit) {
            return;
        }
        let gain = if shadow_hit { weight } else { -weight };
        self.add(GAIN, amounts, gain);
        // What is always sampled adds no error.
        let group = FIRST_GROUP + request.fingerprint as usize % GROUPS;
        self.add(group, amounts, gain * (1.0 - 1.0 / weight).sqrt());
    }

    pub fn requests(&self) -> u64 {
        self.rows[REQUESTED][0] as u64
    }

    /// Hit ratio, byte hit ratio and delay savings.
    pub fn estimates(&self) -> [Estimate; 3] {
        std::array::from_fn(|measure| {
            let share = |amount: f64| amount / self.rows[REQUESTED][measure].max(f64::MIN_POSITIVE);
            let groups = || self.rows[FIRST_GROUP..].iter().map(|row| row[measure]);
            let mean = groups().sum::<f64>() / GROUPS as f64;
            let squares: f64 = groups().map(|gain| (gain - mean).powi(2)).sum();
            let live = share(self.rows[LIVE_HITS][measure]);
            Estimate {
                value: (live + share(self.rows[GAIN][measure])).clamp(0.0, 1.0),
                error: share(
                    CONFIDENCE_FACTOR * (squares * GROUPS as f64 / (GROUPS - 1) as f64).sqrt(),
                )
                .min(1.0),
                live,
            }
        })
    }

    pub fn to_words(&self) -> Vec<f64> {
        self.rows.as_flattened().to_vec()
    }

    pub fn from_words(words: &[f64]) -> Self {
        let mut tally = Self::default();
        (tally.rows.as_flattened_mut().iter_mut().zip(words)).for_each(|(sum, word)| *sum = *word);
        tally
    }
}
