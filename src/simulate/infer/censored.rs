//! Estimates a distribution from observations that each give only a range for the value.
//!
//! The method is an EM iteration over bins (B. W. Turnbull, "The empirical distribution function
//! with arbitrarily grouped, censored and truncated data", 1976). It is fitted to all objects, then
//! to each size class, then to each size class and kind of URL. Each fit is the prior of the next.
//! A class keeps the coarser fit unless its own is significantly likelier, since a fit to few
//! observations has an unreliable tail.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;

use crate::trace::Request;

/// EM steps for each fit. Empirical: more take longer, and fewer leave shares in unlikely bins.
const STEPS: usize = 200;
/// The weight of the coarser fit as a prior, in observations.
const PRIOR_WEIGHT: f64 = 2.0;
/// The log-likelihood that a class's own fit must gain over the coarser one. With one to three free
/// parameters, chance alone exceeds it in 0.3% to 3% of classes.
const SIGNIFICANT_GAIN: f64 = 4.5;

/// Objects that are likely to be cached alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Class {
    size_bits: u8,
    url_kind: u8,
}

impl Class {
    pub const UNKNOWN: Self = Self {
        size_bits: 0,
        url_kind: 0,
    };

    pub fn of(request: &Request) -> Self {
        Self {
            size_bits: request.size.max(1).ilog2() as u8,
            url_kind: request.url_kind,
        }
    }
}

/// The first and the last bin that an object's value may lie in.
pub type Bins = RangeInclusive<usize>;

/// How many objects of each class had each range of bins.
#[derive(Default)]
pub struct Observations(BTreeMap<(Class, usize, usize), u64>);

impl Observations {
    pub fn add(&mut self, class: Class, bins: Bins) {
        *self
            .0
            .entry((class, *bins.start(), *bins.end()))
            .or_default() += 1;
    }

    /// Fits the distribution. Its support is `last_bin` and the bins in which some range ends, so
    /// without observations every value lies in `last_bin`.
    pub fn fit(&self, last_bin: usize) -> Distribution {
        let counts: Vec<_> = self.0.iter().map(|(key, count)| (*key, *count)).collect();
        let mut support = vec![0.0; last_bin + 1];
        for end in self.0.keys().map(|(.., end)| *end).chain([last_bin]) {
            support[end] = 1.0;
        }
        let mut distribution = Distribution {
            all: fit(&counts, &support, 1e-6),
            by_size: HashMap::new(),
            by_class: HashMap::new(),
        };
        for of_size in counts.chunk_by(|a, b| a.0.0.size_bits == b.0.0.size_bits) {
            let shares = refine(of_size, &distribution.all);
            for of_class in of_size.chunk_by(|a, b| a.0.0 == b.0.0) {
                let own = refine(of_class, &shares);
                distribution.by_class.insert(of_class[0].0.0, own);
            }
            (distribution.by_size).insert(of_size[0].0.0.size_bits, shares);
        }
        distribution
    }
}

/// A class, a first and a last bin, and the number of such observations.
type Count = ((Class, usize, usize), u64);

fn refine(counts: &[Count], wider: &[f64]) -> Vec<f64> {
    let log_likelihood = |shares: &[f64]| -> f64 {
        let term = |&((_, first, last), count): &Count| {
            count as f64 * shares[first..=last].iter().sum::<f64>().max(1e-12).ln()
        };
        counts.iter().map(term).sum()
    };
    // A log-likelihood is at most 0, so skip a fit that cannot gain enough.
    let least = log_likelihood(wider) + SIGNIFICANT_GAIN;
    let own = (least < 0.0).then(|| fit(counts, wider, PRIOR_WEIGHT));
    (own.filter(|own| log_likelihood(own) > least)).unwrap_or_else(|| wider.into())
}

/// The share of each bin. `prior` counts as `weight` observations.
fn fit(counts: &[Count], prior: &[f64], weight: f64) -> Vec<f64> {
    let prior_sum: f64 = prior.iter().sum();
    let total = weight + counts.iter().map(|(_, count)| *count as f64).sum::<f64>();
    let mut shares: Vec<_> = prior.iter().map(|share| share / prior_sum).collect();
    let mut below = vec![0.0; prior.len() + 1];
    for _ in 0..STEPS {
        for (bin, share) in shares.iter().enumerate() {
            below[bin + 1] = below[bin] + share;
        }
        // Each observation is spread over its bins in proportion to their shares. `changes` has
        // the differences of that factor from bin to bin.
        let mut changes = vec![0.0; prior.len() + 1];
        for &((_, first, last), count) in counts {
            let factor = count as f64 / (below[last + 1] - below[first]).max(1e-12);
            changes[first] += factor;
            changes[last + 1] -= factor;
        }
        let mut factor = 0.0;
        for (bin, share) in shares.iter_mut().enumerate() {
            factor += changes[bin];
            *share = (*share * factor.max(0.0) + weight * prior[bin] / prior_sum) / total;
        }
    }
    shares
}

pub struct Distribution {
    all: Vec<f64>,
    by_size: HashMap<u8, Vec<f64>>,
    by_class: HashMap<Class, Vec<f64>>,
}

impl Distribution {
    /// The bin at `quantile`, from 0 to 1, of those that an object's own observations allow.
    pub fn draw(&self, class: Class, bins: Bins, quantile: f64) -> usize {
        let (first, last) = (*bins.start(), *bins.end());
        if first == last {
            return last;
        }
        let shares = (self.by_class.get(&class)).or(self.by_size.get(&class.size_bits));
        let shares = &shares.unwrap_or(&self.all)[bins];
        let mut left = quantile * shares.iter().sum::<f64>();
        let passed = shares.iter().position(|share| {
            left -= share;
            left < 0.0
        });
        passed.map_or(last, |at| first + at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shares_of_each_class_are_recovered_from_ranges() {
        let class = |size_bits| Class {
            size_bits,
            url_kind: 0,
        };
        // Of small objects 30% have the value 4, and all others 9. Each is inspected at one bin.
        let (mut observations, mut random) = (Observations::default(), fastrand::Rng::with_seed(1));
        for size_bits in [1, 2].repeat(10_000) {
            let value = if size_bits == 1 && random.f64() < 0.3 {
                4
            } else {
                9
            };
            let inspected = random.usize(0..9);
            let bins = if value <= inspected {
                0..=inspected
            } else {
                inspected + 1..=9
            };
            observations.add(class(size_bits), bins);
        }
        let distribution = observations.fit(9);
        let percent_short = |size_bits, bins: Bins| {
            let draw = |at| distribution.draw(class(size_bits), bins.clone(), f64::from(at) / 1e2);
            (0..100).filter(|at| draw(*at) < 9).count()
        };
        assert!((28..=33).contains(&percent_short(1, 0..=9)));
        assert!(percent_short(1, 6..=9) <= 3);
        assert!(percent_short(2, 0..=9) <= 1);
    }
}
