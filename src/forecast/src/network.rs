//! The weights as they are trained: one layer of rectified units, then a logit for each bucket.

use crate::features::{Features, INPUTS};
use crate::math::{logistic, uniform};

pub const UNITS: usize = 16;
/// A logit is a weighted sum of the units and the inputs.
pub const ACTIVATIONS: usize = UNITS + INPUTS;
pub const BUCKETS: usize = 32;
/// The first bucket ends after 2 to the power of this many ticks, and each other twice as late.
pub const FIRST_BITS: u32 = 4;

const LEARNING_RATE: f32 = 0.06;
/// How much of Adagrad's sums a step keeps. Were it all, the model would in time stop learning.
const MEMORY: f32 = 1.0 - 1e-5;
/// The units' weights are many, so they take the sum of this many steps at once.
const BATCH: u32 = 8;
/// The logit before any training: a hazard of one in twenty, which ranks by recency and cost.
const FIRST_LOGIT: f32 = -3.0;

pub type Layer = [[f32; UNITS]; INPUTS];

#[inline(always)]
pub fn activations(layer: &Layer, inputs: &[f32; INPUTS]) -> [f32; ACTIVATIONS] {
    let sums: [f32; UNITS] = weighted(layer, 0, inputs);
    let mut activations = [0.0; ACTIVATIONS];
    for (activation, sum) in activations.iter_mut().zip(sums) {
        *activation = if sum > 0.0 { sum } else { 0.0 };
    }
    activations[UNITS..].copy_from_slice(inputs);
    activations
}

/// The sum of the rows from the column `first` on, each times its factor.
#[inline(always)]
pub fn weighted<const ROWS: usize, const COLUMNS: usize, const LANES: usize>(
    rows: &[[f32; COLUMNS]; ROWS],
    first: usize,
    factors: &[f32; ROWS],
) -> [f32; LANES] {
    // Four sums side by side, as each addition has to wait for the one before.
    let mut sums = [[0.0; LANES]; 4];
    let first = first.min(COLUMNS - LANES);
    for (rows, factors) in rows
        .as_chunks::<4>()
        .0
        .iter()
        .zip(factors.as_chunks::<4>().0)
    {
        for way in 0..4 {
            for lane in 0..LANES {
                sums[way][lane] += rows[way][first + lane] * factors[way];
            }
        }
    }
    let [mut total, second, third, fourth] = sums;
    for lane in 0..LANES {
        total[lane] = (total[lane] + second[lane]) + (third[lane] + fourth[lane]);
    }
    total
}

/// Weights, and for each the sum of its squared gradients.
#[derive(Clone, Copy)]
pub struct Trained<const N: usize> {
    pub weights: [f32; N],
    squares: [f32; N],
}

impl<const N: usize> Trained<N> {
    const ZERO: Self = Self {
        weights: [0.0; N],
        squares: [0.0; N],
    };

    /// One step of Adagrad. The larger `damping` is, the gentler the first steps.
    #[inline(always)]
    fn descend(&mut self, gradient: &[f32; N], memory: f32, damping: f32) {
        for ((weight, squares), slope) in
            self.weights.iter_mut().zip(&mut self.squares).zip(gradient)
        {
            // The least bit more keeps a sum that only fades from getting slow to reckon with.
            *squares = *squares * memory + (slope * slope + 1e-20);
            *weight -= LEARNING_RATE * slope / (*squares + damping).sqrt();
        }
    }
}

pub struct Network {
    pub layer: Layer,
    layer_squares: Layer,
    /// Of the steps since the layer last moved.
    layer_gradient: Layer,
    /// A bucket's weights are its own plus these, so that what one learns helps all.
    pub shared: Trained<ACTIVATIONS>,
    pub own: [Trained<ACTIVATIONS>; BUCKETS],
}

impl Network {
    pub fn new() -> Self {
        let weight =
            |input: usize, unit: usize| (uniform((input * UNITS + unit) as u64) - 0.5) * 0.8;
        let mut shared = Trained::ZERO;
        shared.weights[UNITS] = FIRST_LOGIT;
        Self {
            layer: std::array::from_fn(|input| std::array::from_fn(|unit| weight(input, unit))),
            layer_squares: [[0.0; UNITS]; INPUTS],
            layer_gradient: [[0.0; UNITS]; INPUTS],
            shared,
            own: [Trained::ZERO; BUCKETS],
        }
    }

    /// Takes the step with this number, towards what came of one case.
    pub fn train(&mut self, features: &Features, bucket: usize, was_requested: bool, step: u64) {
        struct Train<'a>(&'a mut Network, &'a Features, usize, bool, u64);
        impl pulp::WithSimd for Train<'_> {
            type Output = ();

            #[inline(always)]
            fn with_simd<S: pulp::Simd>(self, _: S) {
                self.0.step(&self.1.inputs(), self.2, self.3, self.4);
            }
        }
        pulp::Arch::new().dispatch(Train(self, features, bucket, was_requested, step));
    }

    #[inline(always)]
    fn step(&mut self, inputs: &[f32; INPUTS], bucket: usize, was_requested: bool, step: u64) {
        let activations = activations(&self.layer, inputs);
        let mut weights = self.shared.weights;
        let mut lanes = [0.0; 8];
        for (weight, own) in weights.iter_mut().zip(&self.own[bucket].weights) {
            *weight += own;
        }
        for (weights, activations) in weights
            .as_chunks::<8>()
            .0
            .iter()
            .zip(activations.as_chunks::<8>().0)
        {
            for lane in 0..8 {
                lanes[lane] += weights[lane] * activations[lane];
            }
        }
        let error = logistic(lanes.iter().sum()) - f32::from(was_requested);

        let (mut gradient, mut slopes) = (activations, [0.0; UNITS]);
        gradient
            .iter_mut()
            .for_each(|activation| *activation *= error);
        self.own[bucket].descend(&gradient, MEMORY, 1e-2);
        self.shared.descend(&gradient, MEMORY, 1e-2);
        for unit in 0..UNITS {
            slopes[unit] = if activations[unit] > 0.0 {
                error * weights[unit]
            } else {
                0.0
            };
        }
        for (row, input) in self.layer_gradient.iter_mut().zip(inputs) {
            for unit in 0..UNITS {
                row[unit] += input * slopes[unit];
            }
        }
        if step.is_multiple_of(BATCH.into()) {
            for at in 0..INPUTS {
                let mut row = Trained {
                    weights: self.layer[at],
                    squares: self.layer_squares[at],
                };
                let gradient = std::mem::take(&mut self.layer_gradient[at]);
                row.descend(&gradient, 1.0 - (1.0 - MEMORY) * BATCH as f32, 1e-3);
                (self.layer[at], self.layer_squares[at]) = (row.weights, row.squares);
            }
        }
    }

    /// Every number, in the order that snapshots hold them.
    pub fn numbers(&mut self) -> impl Iterator<Item = &mut f32> {
        let layers = [
            &mut self.layer,
            &mut self.layer_squares,
            &mut self.layer_gradient,
        ];
        let heads = std::iter::once(&mut self.shared).chain(&mut self.own);
        (layers.into_iter().flatten().flatten())
            .chain(heads.flat_map(|head| head.weights.iter_mut().chain(&mut head.squares)))
    }
}
