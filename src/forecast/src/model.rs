//! The weights as they are asked: laid out so that many buckets are reckoned at once.

use crate::features::Features;
use crate::math::{log2, logistic};
use crate::network::{ACTIVATIONS, BUCKETS, Layer, Network, activations, weighted};
use crate::shift::ShiftDetector;

/// Added to the hazard of a bucket as long as the cache's whole life, and less to shorter ones. A
/// model that is sure of "never" throws away what a change of traffic would have asked for.
const DOUBT: f32 = 0.02;
/// What is left of the hazards of an object that was last used before the traffic turned.
const FORSAKEN: f32 = 1.0 / 32.0;
/// An idle object is judged as if it had been idle this many doublings less. Chosen by measurement:
/// an eviction cannot be undone, and waiting can.
const PATIENCE: f32 = 0.4;
const FIRST_TICKS: f32 = crate::FIRST_TICKS as f32;

/// An outlook has this many stretches, of which the last only lends to the one before.
const AHEAD: usize = 16;

#[derive(Clone)]
pub struct Model {
    layer: Layer,
    heads: [[f32; BUCKETS + AHEAD]; ACTIVATIONS],
    /// How many buckets, from the first, have had enough cases. The rest repeat the last of them.
    pub(crate) known: usize,
    pub(crate) shifts: ShiftDetector,
    vectors: pulp::Arch,
}

impl Default for Model {
    fn default() -> Self {
        let mut model = Self {
            layer: Default::default(),
            heads: [[0.0; BUCKETS + AHEAD]; ACTIVATIONS],
            known: 0,
            shifts: ShiftDetector::default(),
            vectors: pulp::Arch::new(),
        };
        model.copy(&Network::new(), 0);
        model
    }
}

impl Model {
    pub(crate) fn copy(&mut self, network: &Network, known: usize) {
        (self.layer, self.known) = (network.layer, known);
        for (activation, row) in self.heads.iter_mut().enumerate() {
            let shared = network.shared.weights[activation];
            let (trained, rest) = row.split_at_mut(known.max(1));
            for (weight, own) in trained.iter_mut().zip(&network.own) {
                *weight = shared + own.weights[activation];
            }
            rest.fill(trained[trained.len() - 1]);
        }
    }

    pub(crate) fn numbers(&mut self) -> impl Iterator<Item = &mut f32> {
        (self.layer.iter_mut().flatten()).chain(self.heads.iter_mut().flatten())
    }

    /// The tick at which the traffic last turned away from all objects, or zero. What was said of an
    /// object before a turn was noticed no longer holds.
    pub fn latest_shift(&self) -> u64 {
        self.shifts.latest
    }

    /// What lies ahead of an object that has not been asked for since its profile was taken.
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

    /// Its stretches double the idle time so far. They lie across the buckets, and take after both.
    #[inline(always)]
    fn predict_inline(&self, features: &Features, now: u64) -> HazardCurve {
        let idle = now.saturating_sub(features.last_used) as f32;
        let is_fresh = idle < FIRST_TICKS;
        let place = if is_fresh {
            0.0
        } else {
            log2(idle / FIRST_TICKS) + 1.0 - PATIENCE
        };
        let first = (place as usize).min(BUCKETS - 1);
        let blend = (place - first as f32).min(1.0);
        let first_end = if is_fresh { FIRST_TICKS } else { 2.0 * idle };

        let activations = activations(&self.layer, &features.inputs());
        let logits: [f32; AHEAD] = weighted(&self.heads, first, &activations);
        let mut next = logits;
        next[..AHEAD - 1].copy_from_slice(&logits[1..]);

        let (mut hazards, mut ticks) = ([0.0; AHEAD], [0.0; AHEAD]);
        let share = if features.last_used < self.shifts.latest {
            FORSAKEN
        } else {
            1.0
        };
        let per_life = first_end / now.max(1) as f32;
        for at in 0..AHEAD {
            let doubling = f32::from_bits((127 + at as u32) << 23);
            let lives = per_life * doubling;
            let doubt = DOUBT * if lives < 1.0 { lives } else { 1.0 }.sqrt();
            let hazard = share * logistic(logits[at] + (next[at] - logits[at]) * blend) + doubt;
            hazards[at] = if hazard < 1.0 { hazard } else { 1.0 };
            ticks[at] = first_end * doubling * (0.5 - hazards[at] / 4.0);
        }
        ticks[0] *= if is_fresh { 2.0 } else { 1.0 };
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

/// For each stretch of time to come: the chance of a request in it, and how long the object is held
/// in it on average, both given that it gets that far.
pub struct HazardCurve {
    hazards: [f32; AHEAD],
    ticks: [f32; AHEAD],
    /// How many of them the model knows anything of.
    intervals: usize,
    /// The idle time at which the first ends.
    first_end: f32,
    idle: f32,
}

/// Keeping an object until it is asked for, but no longer than `ticks`.
#[derive(Clone, Copy, Debug)]
pub struct Horizon {
    pub ticks: u64,
    /// The chance that it is asked for.
    pub chance: f32,
    /// That chance for each tick that it is held.
    pub density: f32,
}

impl HazardCurve {
    /// One for the end of each stretch, where taking the room at all costs as much as `refill_cost` ticks.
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

    /// The highest of the bets' densities.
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

    /// The length of the first stretch, for which that density holds.
    #[inline]
    pub fn first_interval_ticks(&self) -> u64 {
        self.until_end_of(0)
    }

    /// For how many ticks without a request some bet keeps at least this density.
    #[inline]
    pub fn ticks_above(&self, density: f32) -> u64 {
        let (mut profit, mut last) = (0.0f32, self.intervals - 1);
        for at in (1..self.intervals.min(AHEAD)).rev() {
            profit =
                (self.hazards[at] - density * self.ticks[at]) + (1.0 - self.hazards[at]) * profit;
            last = std::hint::select_unpredictable(profit > 0.0, last, at - 1);
            profit = if profit > 0.0 { profit } else { 0.0 };
        }
        self.until_end_of(last)
    }

    #[inline]
    fn until_end_of(&self, interval: usize) -> u64 {
        (self.first_end * (1u32 << interval) as f32 - self.idle) as u64
    }
}
