//! The network's inference copy, and the hazard curves that it predicts. The output weights are
//! transposed, so that one SIMD pass evaluates 16 buckets.

use crate::features::Features;
use crate::math::{log2, logistic};
use crate::network::{ACTIVATIONS, Layer, Network, activations, weighted};
use crate::params::{BUCKETS, HAZARD_AFTER_SHIFT, HAZARD_FLOOR, IDLE_DISCOUNT_DOUBLINGS};
use crate::shift::ShiftDetector;

const FIRST_TICKS: f32 = crate::FIRST_TICKS as f32;

/// Consecutive buckets that one prediction evaluates. An interval is interpolated between two
/// buckets, so a hazard curve has at most one interval fewer.
const AHEAD: usize = 16;

/// Predicts hazards from the weights that follow those being trained.
#[derive(Clone)]
pub struct Model {
    layer: Layer,
    /// For each activation, its weight in each bucket. The extra columns let a pass start at the last
    /// bucket.
    outputs: [[f32; BUCKETS + AHEAD]; ACTIVATIONS],
    /// How many buckets, from the first, have had enough training. The later ones repeat the last of
    /// them.
    pub(crate) known: usize,
    pub(crate) shifts: ShiftDetector,
    vectors: pulp::Arch,
}

impl Default for Model {
    fn default() -> Self {
        let mut model = Self {
            layer: Default::default(),
            outputs: [[0.0; BUCKETS + AHEAD]; ACTIVATIONS],
            known: 0,
            shifts: ShiftDetector::default(),
            vectors: pulp::Arch::new(),
        };
        model.follow(&Network::new(), 0, 1.0);
        model
    }
}

impl Model {
    /// Moves each weight the share `rate` of the way to the trained one. This is the averaging of Polyak
    /// and Juditsky, "Acceleration of Stochastic Approximation by Averaging" (1992), with exponential weights.
    pub(crate) fn follow(&mut self, network: &Network, known: usize, rate: f32) {
        self.known = known;
        let follow = |weight: &mut f32, trained: f32| *weight += (trained - *weight) * rate;
        let hidden = self.layer.as_flattened_mut().iter_mut();
        for (weight, &trained) in hidden.zip(network.layer.as_flattened()) {
            follow(weight, trained);
        }
        for (activation, row) in self.outputs.iter_mut().enumerate() {
            let shared = network.shared.weights[activation];
            let (trained, rest) = row.split_at_mut(known.max(1));
            for (weight, own) in trained.iter_mut().zip(&network.own) {
                follow(weight, shared + own.weights[activation]);
            }
            rest.fill(trained[trained.len() - 1]);
        }
    }

    /// Every weight, in the order that snapshots hold them.
    pub(crate) fn numbers(&mut self) -> impl Iterator<Item = &mut f32> {
        (self.layer.iter_mut().flatten()).chain(self.outputs.iter_mut().flatten())
    }

    /// The tick of the latest workload shift, or zero. When this changes, earlier predictions are
    /// invalid.
    pub fn latest_shift(&self) -> u64 {
        self.shifts.latest
    }

    /// The hazard curve, from `now` on, of an object that has been idle since `features.last_used`.
    pub fn predict(&self, features: &Features, now: u64) -> HazardCurve {
        struct Predict<'a>(&'a Model, &'a Features, u64);
        impl pulp::WithSimd for Predict<'_> {
            type Output = HazardCurve;

            #[inline(always)]
            fn with_simd<S: pulp::Simd>(self, _: S) -> HazardCurve {
                self.0.predict_inline(self.1, self.2)
            }
        }
        self.vectors.dispatch(Predict(self, features, now))
    }

    /// Interval `k` ends at the idle time `2^(k + 1) * idle`. These ends lie between those of the
    /// buckets, so each interval's logit is interpolated linearly between two buckets.
    #[inline(always)]
    fn predict_inline(&self, features: &Features, now: u64) -> HazardCurve {
        let idle = now.saturating_sub(features.last_used) as f32;
        let is_recent = idle < FIRST_TICKS;
        let position = if is_recent {
            0.0
        } else {
            log2(idle / FIRST_TICKS) + 1.0 - IDLE_DISCOUNT_DOUBLINGS
        };
        let first = (position as usize).min(BUCKETS - 1);
        let blend = (position - first as f32).min(1.0);
        let first_end = if is_recent { FIRST_TICKS } else { 2.0 * idle };

        let activations = activations(&self.layer, &features.inputs());
        let logits: [f32; AHEAD] = weighted(&self.outputs, first, &activations);
        let mut next = logits;
        next[..AHEAD - 1].copy_from_slice(&logits[1..]);

        let (mut hazards, mut ticks) = ([0.0; AHEAD], [0.0; AHEAD]);
        let shift_factor = if features.last_used < self.shifts.latest {
            HAZARD_AFTER_SHIFT
        } else {
            1.0
        };
        let first_share_of_clock = first_end / now.max(1) as f32;
        for at in 0..AHEAD {
            let doubling = f32::from_bits((127 + at as u32) << 23);
            let share_of_clock = first_share_of_clock * doubling;
            let floor = HAZARD_FLOOR
                * if share_of_clock < 1.0 {
                    share_of_clock
                } else {
                    1.0
                };
            let hazard =
                shift_factor * logistic(logits[at] + (next[at] - logits[at]) * blend) + floor;
            hazards[at] = if hazard < 1.0 { hazard } else { 1.0 };
            ticks[at] = first_end * doubling * (0.5 - hazards[at] / 4.0);
        }
        ticks[0] *= if is_recent { 2.0 } else { 1.0 };
        HazardCurve {
            hazards,
            ticks,
            intervals: self.known.saturating_sub(first).clamp(1, AHEAD - 1),
            first_end,
            idle,
        }
    }

    #[cfg(test)]
    pub(crate) fn without_vectors(self) -> Self {
        Self {
            vectors: pulp::Arch::Scalar,
            ..self
        }
    }
}

/// For each coming interval: the chance of a request in it, and the mean number of ticks that the
/// object is held in it. Both assume that no request came before.
pub struct HazardCurve {
    hazards: [f32; AHEAD],
    /// `length * (1 - hazard / 2)`, since a request comes halfway through on average.
    ticks: [f32; AHEAD],
    /// How many intervals lie in trained buckets; at least 1.
    intervals: usize,
    /// The idle time at which the first interval ends.
    first_end: f32,
    idle: f32,
}

/// The outcome of keeping an object until it is requested, but for no longer than `ticks`.
#[derive(Clone, Copy, Debug)]
pub struct Horizon {
    pub ticks: u64,
    /// The chance of a request in that time.
    pub chance: f32,
    /// The hit density: `chance / (expected ticks held + refill cost)`.
    pub density: f32,
}

impl HazardCurve {
    /// One horizon for the end of each interval. `refill_cost` is in ticks.
    #[inline]
    pub fn horizons(&self, refill_cost: f32) -> impl Iterator<Item = Horizon> {
        let (mut survival, mut chance, mut held) = (1.0, 0.0, refill_cost);
        (0..self.intervals.min(AHEAD)).map(move |at| {
            chance += survival * self.hazards[at];
            held += survival * self.ticks[at];
            survival *= 1.0 - self.hazards[at];
            Horizon {
                ticks: self.until_end_of(at),
                chance,
                density: chance / held,
            }
        })
    }

    /// The highest hit density of any horizon.
    #[inline]
    pub fn density(&self, refill_cost: f32) -> f32 {
        self.horizons(refill_cost).fold(0.0, |best, horizon| {
            if horizon.density > best {
                horizon.density
            } else {
                best
            }
        })
    }

    /// The ticks until the first interval ends, when the object's density should be predicted again.
    #[inline]
    pub fn first_interval_ticks(&self) -> u64 {
        self.until_end_of(0)
    }

    /// How many more ticks the object can stay idle while some horizon still has at least `density`.
    ///
    /// Going backwards, `surplus(k) = max(0, hazard(k) - density * ticks(k) + (1 - hazard(k)) *
    /// surplus(k + 1))`. The result is the start of the first interval after the present one whose
    /// surplus is zero.
    #[inline]
    pub fn ticks_above(&self, density: f32) -> u64 {
        let (mut surplus, mut last) = (0.0f32, self.intervals - 1);
        for at in (1..self.intervals.min(AHEAD)).rev() {
            surplus =
                (self.hazards[at] - density * self.ticks[at]) + (1.0 - self.hazards[at]) * surplus;
            last = std::hint::select_unpredictable(surplus > 0.0, last, at - 1);
            surplus = if surplus > 0.0 { surplus } else { 0.0 };
        }
        self.until_end_of(last)
    }

    #[inline]
    fn until_end_of(&self, interval: usize) -> u64 {
        (self.first_end * (1u32 << interval) as f32 - self.idle) as u64
    }
}
