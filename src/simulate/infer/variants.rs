//! Finds the objects that have variants (`Vary`), which a log shows as one URL.
//!
//! Each object is one of three types. While the proxy must still have a copy, a request is a hit
//! with this probability:
//!
//! | type | probability of a hit |
//! |---|---|
//! | plain | nearly 1 |
//! | never stored | 0 |
//! | with variants | the number of variants fetched so far / [`VARIANTS`] |
//!
//! The types' shares are fitted as a finite mixture by EM. Each object's type is then drawn from
//! its posterior, since most objects are requested too seldom to show it.

/// The assumed number of variants, all equally popular. `Vary: Accept-Encoding` gives three:
/// identity, gzip and br. For other numbers, the fitted share of such objects makes up.
pub const VARIANTS: u8 = 3;
/// The probability that a cached plain object misses all the same, as after a purge.
const STRAY_MISS_PROBABILITY: f32 = 0.01;
/// The most objects that the shares are fitted to. It puts them within a point.
const FITTED_OBJECTS: usize = 20_000;
/// EM steps. The shares change by less than 0.001 after 200.
const STEPS: usize = 200;
/// The log-likelihood that variants must add to the fit. Chance alone adds as much once in 700.
const SIGNIFICANT_GAIN: f64 = 4.5;

/// The likelihood of one object's hits and misses under each type.
#[derive(Clone, Copy)]
pub struct Likelihoods {
    plain: f32,
    with_variants: f32,
    has_hit: bool,
    /// The variants that are cached, if the object has any.
    cached: u8,
}

impl Likelihoods {
    pub const NONE: Self = Self {
        plain: 1.0,
        with_variants: 1.0,
        has_hit: false,
        cached: 1,
    };

    /// Adds a request at which the proxy must still have had its copies.
    pub fn add(&mut self, is_hit: bool) {
        // With every variant cached, both stored types predict a hit.
        if self.cached < VARIANTS {
            let cached_share = f32::from(self.cached) / f32::from(VARIANTS);
            if is_hit {
                self.with_variants *= cached_share;
            } else {
                self.with_variants *= 1.0 - cached_share;
                self.plain *= STRAY_MISS_PROBABILITY;
                self.cached += 1;
            }
        } else if !is_hit && !self.has_hit {
            self.with_variants *= STRAY_MISS_PROBABILITY;
            self.plain *= STRAY_MISS_PROBABILITY;
        }
        self.has_hit |= is_hit;
    }

    /// Whether any request was added.
    pub fn is_tested(&self) -> bool {
        self.with_variants < 1.0
    }

    /// Call at a miss after which the proxy may have only the copy just fetched.
    pub fn restart(&mut self) {
        self.cached = 1;
    }

    /// For plain, never stored and with variants: the likelihood times the type's share.
    fn weighted(&self, shares: [f64; 3]) -> [f64; 3] {
        let likelihoods = [self.plain, f32::from(!self.has_hit), self.with_variants];
        std::array::from_fn(|at| f64::from(likelihoods[at].max(f32::MIN_POSITIVE)) * shares[at])
    }
}

pub struct Mixture {
    /// The shares of plain objects, of those never stored, and of those with variants.
    shares: [f64; 3],
    /// The number of objects that the shares were fitted to.
    objects: usize,
}

impl Mixture {
    /// The share of objects with variants is 0 unless the signs of them are significant.
    pub fn fit(objects: impl Iterator<Item = Likelihoods>) -> Self {
        let tested = objects.filter(Likelihoods::is_tested);
        let tested: Vec<_> = tested.take(FITTED_OBJECTS).collect();
        let [with, without] = [1.0, 0.0].map(|share| maximise(&tested, [1.0, 1.0, share]));
        let is_significant = with.1 > without.1 + SIGNIFICANT_GAIN;
        Self {
            shares: if is_significant { with.0 } else { without.0 },
            objects: tested.len(),
        }
    }

    pub fn share_never_stored(&self) -> f64 {
        self.shares[1]
    }

    /// The binomial standard error of the share of plain objects, relative to that share. A gain
    /// comes mostly from those objects, and so has about this relative error. One object is added
    /// to each side, so that the error is large if no object showed its type.
    pub fn relative_error(&self) -> f64 {
        let counts = [self.shares[0], 1.0 - self.shares[0]];
        let [plain, others] = counts.map(|share| share * self.objects as f64 + 1.0);
        (others / plain / (plain + others)).sqrt()
    }

    /// The posterior probability that an object has variants. For an object without any hit,
    /// `no_hit_likelihood` is the probability of that for a stored object.
    pub fn probability(&self, mut object: Likelihoods, no_hit_likelihood: Option<f32>) -> f64 {
        object.has_hit = no_hit_likelihood.is_none();
        object.plain *= no_hit_likelihood.unwrap_or(1.0);
        object.with_variants *= no_hit_likelihood.unwrap_or(1.0);
        let weights = object.weighted(self.shares);
        weights[2] / weights.iter().sum::<f64>().max(f64::MIN_POSITIVE)
    }
}

/// Runs EM from the given shares, of which a 0 stays 0. Returns the shares and the log-likelihood.
fn maximise(objects: &[Likelihoods], mut shares: [f64; 3]) -> ([f64; 3], f64) {
    let total = |object: &Likelihoods, shares| object.weighted(shares).iter().sum::<f64>();
    for _ in 0..STEPS {
        let mut next = [0.0; 3];
        for object in objects {
            let scale = (total(object, shares) * objects.len() as f64).recip();
            for (sum, weight) in next.iter_mut().zip(object.weighted(shares)) {
                *sum += weight * scale;
            }
        }
        shares = next;
    }
    let terms = objects.iter().map(|object| total(object, shares).ln());
    (shares, terms.sum())
}
