//! The network's training copy: one hidden layer of rectified linear units, then a logit for each
//! bucket.
//!
//! The loss is the log loss of one bucket's hazard. The optimiser is Adagrad (Duchi, Hazan and Singer,
//! "Adaptive Subgradient Methods for Online Learning and Stochastic Optimization", 2011), with sums
//! that decay.

use crate::features::{Features, INPUTS};
use crate::math::{logistic, uniform};

use crate::params::*;

/// The inputs of the output layer: the hidden units, then the features themselves.
pub const ACTIVATIONS: usize = UNITS + INPUTS;

/// The hidden weights, by input and unit.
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

/// A matrix-vector product: `result[lane]` is the sum over all rows of `row[first + lane] * factor`.
#[inline(always)]
pub fn weighted<const ROWS: usize, const COLUMNS: usize, const LANES: usize>(
    rows: &[[f32; COLUMNS]; ROWS],
    first: usize,
    factors: &[f32; ROWS],
) -> [f32; LANES] {
    // Four independent partial sums hide the latency of each addition.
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
pub struct Weights<const N: usize> {
    pub weights: [f32; N],
    squares: [f32; N],
}

impl<const N: usize> Weights<N> {
    const ZERO: Self = Self {
        weights: [0.0; N],
        squares: [0.0; N],
    };

    /// One step of Adagrad: `weight -= rate * gradient / sqrt(squares + epsilon)`.
    #[inline(always)]
    fn descend(&mut self, gradient: &[f32; N], decay: f32, epsilon: f32) {
        for ((weight, squares), slope) in
            self.weights.iter_mut().zip(&mut self.squares).zip(gradient)
        {
            // The tiny term keeps a decaying sum from becoming subnormal, which is slow on most CPUs.
            *squares = *squares * decay + (slope * slope + 1e-20);
            *weight -= LEARNING_RATE * slope / (*squares + epsilon).sqrt();
        }
    }
}

pub struct Network {
    pub layer: Layer,
    layer_squares: Layer,
    /// The hidden layer's gradient, summed since its last update.
    layer_gradient: Layer,
    /// A bucket's output weights are its own plus these, so that each sample trains all buckets a
    /// little.
    pub shared: Weights<ACTIVATIONS>,
    pub own: [Weights<ACTIVATIONS>; BUCKETS],
    pub vectors: pulp::Arch,
}

impl Network {
    pub fn new() -> Self {
        let weight = |input: usize, unit: usize| {
            (uniform((input * UNITS + unit) as u64) - 0.5) * INITIAL_WEIGHT_RANGE
        };
        let mut shared = Weights::ZERO;
        shared.weights[UNITS] = INITIAL_LOGIT;
        Self {
            layer: std::array::from_fn(|input| std::array::from_fn(|unit| weight(input, unit))),
            layer_squares: [[0.0; UNITS]; INPUTS],
            layer_gradient: [[0.0; UNITS]; INPUTS],
            shared,
            own: [Weights::ZERO; BUCKETS],
            vectors: pulp::Arch::new(),
        }
    }

    /// Takes one gradient step on a labelled sample. `step` counts the steps, to batch the hidden
    /// layer's.
    pub fn train(&mut self, features: &Features, bucket: usize, was_requested: bool, step: u64) {
        struct Train<'a>(&'a mut Network, &'a Features, usize, bool, u64);
        impl pulp::WithSimd for Train<'_> {
            type Output = ();

            #[inline(always)]
            fn with_simd<S: pulp::Simd>(self, _: S) {
                self.0.step(&self.1.inputs(), self.2, self.3, self.4);
            }
        }
        { self.vectors }.dispatch(Train(self, features, bucket, was_requested, step));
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
        self.own[bucket].descend(&gradient, SQUARES_DECAY, OUTPUT_EPSILON);
        self.shared
            .descend(&gradient, SQUARES_DECAY, OUTPUT_EPSILON);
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
        if step.is_multiple_of(HIDDEN_BATCH_STEPS.into()) {
            for at in 0..INPUTS {
                let mut row = Weights {
                    weights: self.layer[at],
                    squares: self.layer_squares[at],
                };
                let gradient = std::mem::take(&mut self.layer_gradient[at]);
                row.descend(
                    &gradient,
                    1.0 - (1.0 - SQUARES_DECAY) * HIDDEN_BATCH_STEPS as f32,
                    HIDDEN_EPSILON,
                );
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
        let outputs = std::iter::once(&mut self.shared).chain(&mut self.own);
        (layers.into_iter().flatten().flatten())
            .chain(outputs.flat_map(|it| it.weights.iter_mut().chain(&mut it.squares)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BUCKET: usize = 3;

    /// The log loss of a sample that was requested, computed plainly and in double precision.
    fn loss(network: &Network, inputs: &[f32; INPUTS]) -> f64 {
        let unit = |unit: usize| {
            let terms = (network.layer.iter().zip(inputs))
                .map(|(row, &input)| f64::from(row[unit]) * f64::from(input));
            terms.sum::<f64>().max(0.0)
        };
        let activations = (0..UNITS).map(unit).chain(inputs.map(f64::from));
        let weights = (network.shared.weights.iter()).zip(&network.own[BUCKET].weights);
        let terms = activations
            .zip(weights)
            .map(|(it, (a, b))| it * f64::from(a + b));
        (1.0 + (-terms.sum::<f64>()).exp()).ln()
    }

    fn network() -> Network {
        let mut network = Network::new();
        network.own[BUCKET].weights = std::array::from_fn(|at| uniform(1000 + at as u64) - 0.5);
        network
    }

    #[test]
    fn backpropagation_agrees_with_finite_differences() {
        let inputs = std::array::from_fn(|at| uniform(2000 + at as u64) * 2.0 - 1.0);
        let check = |computed: f32, weight: &dyn Fn(&mut Network) -> &mut f32| {
            let [above, below] = [1e-3, -1e-3].map(|change| {
                let mut network = network();
                *weight(&mut network) += change;
                loss(&network, &inputs)
            });
            let expected = (above - below) / 2e-3;
            let error = (f64::from(computed) - expected).abs();
            assert!(
                error <= 1e-4 + 0.02 * expected.abs(),
                "{computed} for {expected}"
            );
        };
        let (before, mut after) = (network(), network());
        after.step(&inputs, BUCKET, true, 1);
        for (input, row) in after.layer_gradient.iter().enumerate() {
            for (unit, &gradient) in row.iter().enumerate() {
                check(gradient, &|it| &mut it.layer[input][unit]);
            }
        }
        assert!(
            after
                .layer_gradient
                .as_flattened()
                .iter()
                .any(|it| it.abs() > 0.1)
        );
        // An output weight's gradient is not kept, but follows from its first step of Adagrad.
        for at in 0..ACTIVATIONS {
            let (before, after) = (&before.own[BUCKET], &after.own[BUCKET]);
            let step = before.weights[at] - after.weights[at];
            let gradient = step * (after.squares[at] + OUTPUT_EPSILON).sqrt() / LEARNING_RATE;
            check(gradient, &|it| &mut it.own[BUCKET].weights[at]);
        }
    }
}
