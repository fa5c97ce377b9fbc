//! Corrects for the objects that are known to be stored only because they had a hit.
//!
//! Many objects are never requested at a time when the proxy must still have them, so their misses
//! prove nothing. A hit still proves that an object is stored. Those without one are therefore
//! likelier than the average to be never stored, the more so the more often they are requested.
//! For each class of request counts, the probability that a stored object has no hit is
//!
//! `(share without a hit - share never stored) / (1 - share never stored)`.

/// The classes of request counts: 1, 2 to 3, 4 to 7, and so on.
const CLASSES: usize = u8::BITS as usize;
/// The least probability of no hit, so that an object's own lines can still outweigh it.
const MIN_LIKELIHOOD: f64 = 0.02;

pub struct Unseen([f64; CLASSES]);

impl Unseen {
    /// `objects` has the number of requests of each untested object, and whether it had a hit.
    pub fn fit(objects: impl Iterator<Item = (u8, bool)>, share_never_stored: f64) -> Self {
        let mut counts = [[0.0; 2]; CLASSES];
        for (requests, has_hit) in objects {
            counts[class(requests)][usize::from(has_hit)] += 1.0;
        }
        // More requests cannot make a hit less likely, which also fills in the empty classes.
        let mut likelihood = 1.0;
        Self(counts.map(|[without_hit, with_hit]: [f64; 2]| {
            let stored = (without_hit + with_hit) * (1.0 - share_never_stored);
            likelihood = (1.0 - with_hit / stored.max(1.0)).clamp(MIN_LIKELIHOOD, likelihood);
            likelihood
        }))
    }

    /// The probability that a stored object with this number of requests has no hit.
    pub fn likelihood(&self, requests: u8) -> f64 {
        self.0[class(requests)]
    }

    /// Applies Bayes' rule to a uniform draw: the result is below the prior probability of "never
    /// stored" exactly if `quantile` is below the posterior probability.
    pub fn posterior_quantile(&self, requests: u8, quantile: f64) -> f64 {
        let weighted = quantile * self.likelihood(requests);
        weighted / (weighted + 1.0 - quantile)
    }
}

fn class(requests: u8) -> usize {
    requests.max(1).ilog2() as usize
}
