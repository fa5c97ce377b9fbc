//! Online training. A sampled reference passes from bucket to bucket until its key is requested again,
//! and gives each bucket one training sample, labelled with whether the request came in that bucket.
//!
//! A sample is labelled only once its bucket has ended. Labelling it when the request comes would show
//! the model the objects that return before those that do not, and so overstate every hazard.

use std::collections::VecDeque;

use prefetch_index::prefetch_index;
use serde::{Deserialize, Serialize};

use crate::features::Features;
use crate::math::scramble;
use crate::model::Model;
use crate::network::Network;
use crate::params::*;
use crate::shift::ShiftDetector;

/// The cache that tells whether a sampled key has been requested again.
pub trait LabelSource {
    /// The number of resident objects.
    fn objects(&self) -> usize;

    /// Whether a key's latest reference is still the one at `tick`, as far as the cache remembers.
    fn is_idle_since(&self, key: u64, tick: u64) -> bool;

    /// A hint that `is_idle_since` will be called for the first key next, and then for the second.
    fn prefetch(&self, _keys: [Option<u64>; 2]) {}
}

/// The training samples of one bucket. Snapshots hold these fields.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Samples {
    /// References that had no further request in any earlier bucket, oldest first. Each waits here
    /// until this bucket has ended for it.
    pending: VecDeque<(u64, Features)>,
    /// The earliest last use that `pending` accepts next, which spreads its samples evenly over the
    /// bucket's length. In the first bucket it is the last use of the latest sample.
    next_entry: u64,
    /// The replay buffer: the latest labelled samples, newest first, each with whether it was
    /// requested.
    replay: VecDeque<(Features, bool)>,
    /// The number of samples trained on so far.
    count: u64,
}

/// The snapshot record of a learner and its model, without the [`Samples`].
#[derive(Debug, Serialize, Deserialize)]
pub struct LearnerRecord {
    numbers: Vec<f32>,
    known: u8,
    shifts: ShiftDetector,
    ticks: u64,
    steps: u64,
    credit: f32,
}

/// Samples the references of one cache, labels them, and trains the network on them.
pub struct Learner {
    network: Network,
    buckets: [Samples; BUCKETS],
    ticks: u64,
    steps: u64,
    /// The summed weight of the references since the last one that was sampled.
    credit: f32,
}

impl Default for Learner {
    fn default() -> Self {
        Self {
            network: Network::new(),
            buckets: Default::default(),
            ticks: 0,
            steps: 0,
            credit: 0.0,
        }
    }
}

/// The idle time, in ticks, at which a bucket ends.
fn end_of(bucket: usize) -> u64 {
    1 << (bucket as u32 + FIRST_BUCKET_BITS)
}

impl Learner {
    /// Call for each reference. Its chance of being sampled is in proportion to `weight`, which is 1 on
    /// average.
    #[inline]
    pub fn observe(&mut self, model: &mut Model, key: u64, weight: f32, features: Features) {
        if features.refs > 1 {
            let now = features.last_used;
            model
                .shifts
                .observe(now.saturating_sub(features.inter_arrival.least_gap()), now);
        }
        self.credit += weight;
        // The interval is jittered by up to 50%, so that no loop in the traffic falls in step with it.
        let spacing = (self.ticks / WARMUP_STEP_TICKS).clamp(1, MAX_SAMPLING_INTERVAL) as f32;
        let jitter = 0.5 + (scramble(self.buckets[0].next_entry) >> 24) as f32 / 256.0;
        if self.credit >= spacing * jitter && self.buckets[0].pending.len() < MIN_SAMPLES_PER_BUCKET
        {
            (self.credit, self.buckets[0].next_entry) = (0.0, features.last_used);
            self.buckets[0].pending.push_back((key, features));
        }
    }

    fn is_mature(&self) -> bool {
        self.ticks >= WARMUP_STEP_TICKS * MAX_SAMPLING_INTERVAL
    }

    /// The number by which a cache should divide the weights that it gives to [`Learner::observe`].
    #[inline]
    pub fn slowdown(&self, objects: usize, has_been_full: bool) -> f32 {
        match (self.is_mature(), has_been_full) {
            (false, _) => 1.0,
            (true, false) => MAX_SLOWDOWN,
            (true, true) => (objects as f32 / FULL_RATE_OBJECTS as f32).clamp(1.0, MAX_SLOWDOWN),
        }
    }

    /// Call once for each request.
    #[inline]
    pub fn tick(&mut self, model: &mut Model, now: u64, cache: &dyn LabelSource) {
        self.ticks = self.ticks.wrapping_add(1);
        if self.ticks.is_multiple_of(TRAINING_PERIOD_TICKS) {
            self.train_due(model, now, cache);
        }
    }

    /// Labels the samples whose bucket has ended, and passes those that are still idle on to the next
    /// bucket.
    fn train_due(&mut self, model: &mut Model, now: u64, cache: &dyn LabelSource) {
        let objects = cache.objects();
        let capacity = objects
            .saturating_mul(2)
            .clamp(MIN_SAMPLES_PER_BUCKET, MAX_SAMPLES_PER_BUCKET);
        let steps_before = self.steps;
        for bucket in (0..BUCKETS).take_while(|&bucket| end_of(bucket) <= now) {
            for _ in 0..MAX_SAMPLES_PER_ROUND {
                let pending = &mut self.buckets[bucket].pending;
                let Some(&(key, features)) = pending
                    .front()
                    .filter(|(_, features)| features.last_used <= now - end_of(bucket))
                else {
                    break;
                };
                pending.pop_front();
                let next = |at: usize| pending.get(at).map(|&(key, _)| key);
                cache.prefetch([next(0), next(1)]);
                let is_idle = cache.is_idle_since(key, features.last_used);
                if self.is_sampled(bucket, &features, objects) {
                    self.learn(bucket, features, !is_idle, capacity);
                }
                if is_idle && let Some(next) = self.buckets.get_mut(bucket + 1) {
                    next.offer(key, features, end_of(bucket) / capacity as u64);
                }
            }
        }
        if steps_before / STEPS_PER_COPY != self.steps / STEPS_PER_COPY {
            let is_known = |samples: &&Samples| samples.count >= MIN_TRAINED_SAMPLES;
            let known = self.buckets.iter().take_while(is_known).count();
            let rate = (AVERAGING_OBJECTS / objects.max(1) as f32)
                .max(UNAVERAGED_STEPS / (self.steps as f32 + 1.0))
                .clamp(MIN_AVERAGING_RATE, 1.0);
            model.follow(&self.network, known, rate);
        }
    }

    /// After the warm-up, buckets that are short for a cache of this size train on only some of their
    /// samples.
    fn is_sampled(&self, bucket: usize, features: &Features, objects: usize) -> bool {
        let one_in =
            (objects as u64 / SHORT_BUCKET_DIVISOR / end_of(bucket)).clamp(1, MAX_THINNING);
        let draw = u64::from(scramble(features.last_used ^ end_of(bucket)));
        !self.is_mature() || (draw * one_in) >> u32::BITS == 0
    }

    /// Takes one gradient step on the new sample, and one on a random earlier sample of the bucket
    /// (experience replay), which keeps a burst of similar samples from skewing the model.
    fn learn(&mut self, bucket: usize, features: Features, was_requested: bool, capacity: usize) {
        let samples = &mut self.buckets[bucket];
        if samples.count == 0 && bucket > 0 {
            self.network.own[bucket].weights = self.network.own[bucket - 1].weights;
        }
        samples.count = samples.count.saturating_add(1);
        samples.replay.truncate(capacity - 1);
        samples.replay.push_front((features, was_requested));

        // The next call's random sample is known already, so its memory can be prefetched.
        let draw = |count: u64| {
            ((u64::from(scramble(count)) * samples.replay.len() as u64) >> u32::BITS) as usize
        };
        let replayed = samples.replay[draw(samples.count)];
        let ((front, back), next) = (
            samples.replay.as_slices(),
            draw(samples.count.wrapping_add(1)).saturating_sub(1),
        );
        match next.checked_sub(front.len()) {
            Some(at) => prefetch_index(back, at),
            None => prefetch_index(front, next),
        }
        for (features, was_requested) in [(features, was_requested), replayed] {
            self.steps = self.steps.wrapping_add(1);
            self.network
                .train(&features, bucket, was_requested, self.steps);
        }
    }

    /// The samples of a bucket, or `None` past the last bucket that has any.
    pub fn samples(&self, bucket: usize) -> Option<&Samples> {
        let has_any = |samples: &Samples| samples.count > 0 || !samples.pending.is_empty();
        self.buckets
            .get(bucket..)?
            .iter()
            .any(has_any)
            .then(|| &self.buckets[bucket])
    }

    pub fn to_record(&mut self, model: &mut Model) -> LearnerRecord {
        LearnerRecord {
            known: model.known as u8,
            shifts: model.shifts,
            numbers: self
                .network
                .numbers()
                .chain(model.numbers())
                .map(|number| *number)
                .collect(),
            ticks: self.ticks,
            steps: self.steps,
            credit: self.credit,
        }
    }

    /// `None` if the record is damaged.
    pub fn from_record(record: LearnerRecord, samples: Vec<Samples>) -> Option<(Self, Model)> {
        let LearnerRecord {
            numbers,
            known,
            shifts,
            ticks,
            steps,
            credit,
        } = record;
        let (mut learner, mut model) = (
            Self {
                ticks,
                steps,
                credit,
                ..Self::default()
            },
            Model::default(),
        );
        let places: Vec<_> = learner.network.numbers().chain(model.numbers()).collect();
        let is_valid = places.len() == numbers.len()
            && numbers
                .iter()
                .chain([&credit])
                .all(|number| number.is_finite())
            && samples.len().max(known.into()) <= BUCKETS;
        places
            .into_iter()
            .zip(numbers)
            .for_each(|(place, number)| *place = number);
        learner
            .buckets
            .iter_mut()
            .zip(samples)
            .for_each(|(place, samples)| *place = samples);
        (model.known, model.shifts) = (known.into(), shifts);
        is_valid.then_some((learner, model))
    }
}

impl Samples {
    /// Accepts the sample unless the long-run rate would exceed one in `spacing` ticks.
    fn offer(&mut self, key: u64, features: Features, spacing: u64) {
        if features.last_used >= self.next_entry && self.pending.len() < 2 * MAX_SAMPLES_PER_BUCKET
        {
            let earliest = features.last_used.saturating_sub(SAMPLE_BURST * spacing);
            self.next_entry = self.next_entry.saturating_add(spacing).max(earliest);
            self.pending.push_back((key, features));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::inter_arrival::InterArrival;

    const SMALL: f32 = 1e3;
    const LARGE: f32 = 1e6;

    fn features(size: f32, last_used: u64) -> Features {
        Features {
            last_used,
            span: 0.0,
            size,
            refs: 1,
            inter_arrival: InterArrival::default(),
        }
    }

    struct Idle<F>(F);

    impl<F: Fn(u64) -> bool> LabelSource for Idle<F> {
        fn objects(&self) -> usize {
            100
        }

        fn is_idle_since(&self, key: u64, _tick: u64) -> bool {
            self.0(key)
        }
    }

    /// Every tick brings a new object. Those of size `returning` come back after 100 ticks.
    fn train(
        learner: &mut Learner,
        model: &mut Model,
        ticks: std::ops::Range<u64>,
        returning: f32,
    ) {
        let mut sizes = HashMap::new();
        for now in ticks {
            let size = if scramble(!now).is_multiple_of(2) {
                SMALL
            } else {
                LARGE
            };
            sizes.insert(now, size);
            let is_idle = |key| sizes.get(&key) != Some(&returning) || now - key < 100;
            learner.tick(model, now, &Idle(is_idle));
            learner.observe(model, now, 1.0, features(size, now));
        }
    }

    fn density(model: &Model, size: f32, now: u64) -> f32 {
        model.predict(&features(size, now), now).density(0.0)
    }

    #[test]
    fn it_learns_who_comes_back_and_when_and_follows_a_change() {
        let (mut learner, mut model) = Default::default();
        train(&mut learner, &mut model, 1..20_000, SMALL);
        let curve = model.predict(&features(SMALL, 20_000), 20_000);
        let horizon = curve
            .horizons(0.0)
            .find(|horizon| horizon.density == curve.density(0.0))
            .unwrap();
        assert!(horizon.chance > 0.9 && horizon.ticks == 128, "{horizon:?}");
        assert!(horizon.density > 20.0 * density(&model, LARGE, 20_000));

        train(&mut learner, &mut model, 20_000..60_000, LARGE);
        assert!(density(&model, LARGE, 60_000) > 5.0 * density(&model, SMALL, 60_000));
        for samples in &learner.buckets {
            assert!(
                samples.replay.len() <= MIN_SAMPLES_PER_BUCKET
                    && samples.pending.len() <= MIN_SAMPLES_PER_BUCKET + 16
            );
        }
    }

    #[test]
    fn vector_instructions_change_no_bit_of_training_or_prediction() {
        let (mut learner, mut model) = <(Learner, Model)>::default();
        if matches!(learner.network.vectors, pulp::Arch::Scalar) {
            eprintln!("this CPU has no AVX2, so both runs are scalar");
        }
        let (mut plain_learner, mut plain) = (Learner::default(), model.clone().without_vectors());
        plain_learner.network.vectors = pulp::Arch::Scalar;
        train(&mut learner, &mut model, 1..3000, SMALL);
        train(&mut plain_learner, &mut plain, 1..3000, SMALL);
        assert!(
            learner
                .network
                .numbers()
                .eq(plain_learner.network.numbers())
        );
        for size in (0..40).map(|bits| (1u64 << bits) as f32) {
            assert_eq!(density(&model, size, 3000), density(&plain, size, 3000));
        }
    }
}
