//! Estimates a shadow's hit ratios and their error, with the live cache as a control variate.
//!
//! A shadow's own hit ratio depends greatly on which hot keys the sample happens to hold. Its
//! difference from the live cache on the same requests does not. So the estimate is the live cache's
//! exact figure plus that difference.

use super::report::Estimate;

/// Keys fall into this number of groups by fingerprint, and the variance between the groups gives the
/// error.
const GROUPS: usize = 16;

/// Student's t for 95% confidence at `GROUPS - 1` degrees of freedom.
const CONFIDENCE_FACTOR: f64 = 2.13;

/// Requests, bytes and fetch milliseconds.
pub type Measures = [f64; 3];

/// The row of what all requests would have cost with no cache.
const REQUESTED: usize = 0;
/// The row of what the live cache saved.
const LIVE_HITS: usize = 1;
/// The row of what the shadow saved beyond that.
const GAIN: usize = 2;
/// The first of the rows with each group's part of that gain, scaled for the variance.
const FIRST_GROUP: usize = 3;
/// The part of the gain that was made under stated limits. Snapshots before version 3 lack this row.
const STATED_GAIN: usize = FIRST_GROUP + GROUPS;

/// What a request adds to the live cache's figures, and so to every tally.
#[derive(Clone, Copy, Default)]
pub struct Counted {
    /// What the request would have cost with no cache.
    pub requested: Measures,
    pub spent: Measures,
}

#[derive(Default)]
pub struct Tally {
    rows: [Measures; STATED_GAIN + 1],
}

impl Tally {
    fn add(&mut self, row: usize, amounts: Measures, factor: f64) {
        (self.rows[row].iter_mut().zip(amounts)).for_each(|(sum, amount)| *sum += amount * factor);
    }

    #[inline]
    pub fn count(&mut self, counted: &Counted) {
        let saved = std::array::from_fn(|at| counted.requested[at] - counted.spent[at]);
        self.add(REQUESTED, counted.requested, 1.0);
        self.add(LIVE_HITS, saved, 1.0);
    }

    /// Counts what the shadow saved beyond the live cache, on a sampled request of the given sampling
    /// weight.
    pub fn compare(&mut self, fingerprint: u64, saved: Measures, weight: f64, has_limits: bool) {
        self.add(STATED_GAIN, saved, weight * f64::from(has_limits));
        self.add(GAIN, saved, weight);
        // The finite population correction: an object that is always sampled adds no error.
        let group = FIRST_GROUP + fingerprint as usize % GROUPS;
        self.add(group, saved, weight * (1.0 - 1.0 / weight).sqrt());
    }

    pub fn requests(&self) -> u64 {
        self.rows[REQUESTED][0] as u64
    }

    /// The requests and the bytes that the shadow would have cost the origin beyond the live cache, while
    /// the client stated its limits.
    pub fn extra_at_origin(&self) -> [f64; 2] {
        [0, 1].map(|measure| 0.0 - self.rows[STATED_GAIN][measure])
    }

    /// Hit ratio, byte hit ratio and delay savings.
    pub fn estimates(&self) -> [Estimate; 3] {
        std::array::from_fn(|measure| {
            let share = |amount: f64| amount / self.rows[REQUESTED][measure].max(f64::MIN_POSITIVE);
            let groups = || {
                self.rows[FIRST_GROUP..STATED_GAIN]
                    .iter()
                    .map(|row| row[measure])
            };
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
