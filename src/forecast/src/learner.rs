//! Follows a sample of references from bucket to bucket, and trains on each as its bucket ends.
//!
//! Training on a request as it comes would show the model the objects that return before those that
//! do not, and so overstate every hazard.

use std::collections::VecDeque;

use prefetch_index::prefetch_index;
use serde::{Deserialize, Serialize};

use crate::features::Features;
use crate::math::scramble;
use crate::model::Model;
use crate::network::{BUCKETS, FIRST_BITS, Network};
use crate::shift::ShiftDetector;

/// A young learner follows every reference, then one in a number that grows by one in this many
/// ticks, up to the widest spacing.
const YOUTH: u64 = 8192;
const WIDEST_SPACING: u64 = 32;
/// A bucket is short if it ends within one tick for this many objects. It learns from fewer cases the
/// shorter it is, down to one in that many.
const SHORT_BUCKET: u64 = 4;
const MOST_THINNING: u64 = 8;
/// A bucket has room for twice as many cases as the cache has objects, within these bounds: for that
/// many that are waiting for its end, and as many past ones.
const LEAST_ROOM: usize = 8192;
const MOST_ROOM: usize = 16_384;
/// A bucket is believed after this many cases.
const ENOUGH_CASES: u64 = 30;
/// Cases are looked at this often, and at most this many of each bucket then.
const REVIEW_TICKS: u64 = 8;
const CASES_A_REVIEW: usize = 32;
/// The model that is asked follows the one that is trained after this many steps.
const STEPS_A_COPY: u64 = 256;

/// The cache whose requests are learned from.
pub trait LabelSource {
    fn objects(&self) -> usize;

    /// Whether a key's latest reference is still the one at `tick`, as far as the cache remembers.
    fn is_idle_since(&self, key: u64, tick: u64) -> bool;

    /// A hint that this will be asked of one key soon, and of the other after that.
    fn prefetch(&self, _keys: [Option<u64>; 2]) {}
}

/// The cases of one bucket. Snapshots hold them as they are.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Samples {
    /// Keys that went unasked through all earlier buckets, the oldest first.
    waiting: VecDeque<(u64, Features)>,
    /// Spaces the waiting cases out over the bucket's length: the earliest last use to be taken next.
    next_entry: u64,
    /// The latest that have ended, and whether each was asked for.
    past: VecDeque<(Features, bool)>,
    count: u64,
}

/// All of a learner and its model but the [`Samples`].
#[derive(Debug, Serialize, Deserialize)]
pub struct LearnerRecord {
    numbers: Vec<f32>,
    known: u8,
    shifts: ShiftDetector,
    ticks: u64,
    steps: u64,
    credit: f32,
}

pub struct Learner {
    network: Network,
    buckets: [Samples; BUCKETS],
    ticks: u64,
    steps: u64,
    /// Towards following the next reference.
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

fn end_of(bucket: usize) -> u64 {
    1 << (bucket as u32 + FIRST_BITS)
}

impl Learner {
    /// Hears of a reference. `weight` is how much it matters, 1 on average; the sample goes by that.
    #[inline]
    pub fn observe(&mut self, model: &mut Model, key: u64, weight: f32, features: Features) {
        if features.refs > 1 {
            let now = features.last_used;
            model
                .shifts
                .repeat(now.saturating_sub(features.inter_arrival.least_gap()), now);
        }
        self.credit += weight;
        // Uneven, so that no loop in the traffic falls in step with the sample.
        let spacing = (self.ticks / YOUTH).clamp(1, WIDEST_SPACING) as f32;
        let jitter = 0.5 + (scramble(self.buckets[0].next_entry) >> 24) as f32 / 256.0;
        if self.credit >= spacing * jitter && self.buckets[0].waiting.len() < LEAST_ROOM {
            (self.credit, self.buckets[0].next_entry) = (0.0, features.last_used);
            self.buckets[0].waiting.push_back((key, features));
        }
    }

    /// Call once for each tick.
    #[inline]
    pub fn tick(&mut self, model: &mut Model, now: u64, cache: &dyn LabelSource) {
        self.ticks = self.ticks.wrapping_add(1);
        if self.ticks.is_multiple_of(REVIEW_TICKS) {
            self.review(model, now, cache);
        }
    }

    fn review(&mut self, model: &mut Model, now: u64, cache: &dyn LabelSource) {
        let objects = cache.objects();
        let room = objects.saturating_mul(2).clamp(LEAST_ROOM, MOST_ROOM);
        let steps_before = self.steps;
        for bucket in (0..BUCKETS).take_while(|&bucket| end_of(bucket) <= now) {
            for _ in 0..CASES_A_REVIEW {
                let waiting = &mut self.buckets[bucket].waiting;
                let Some(&(key, features)) = waiting
                    .front()
                    .filter(|(_, features)| features.last_used <= now - end_of(bucket))
                else {
                    break;
                };
                waiting.pop_front();
                let next = |at: usize| waiting.get(at).map(|&(key, _)| key);
                cache.prefetch([next(0), next(1)]);
                let is_idle = cache.is_idle_since(key, features.last_used);
                if self.is_worth_learning(bucket, &features, objects) {
                    self.learn(bucket, features, !is_idle, room);
                }
                if is_idle && let Some(next) = self.buckets.get_mut(bucket + 1) {
                    next.offer(key, features, end_of(bucket) / room as u64);
                }
            }
        }
        if steps_before / STEPS_A_COPY != self.steps / STEPS_A_COPY {
            let is_known = |samples: &&Samples| samples.count >= ENOUGH_CASES;
            model.copy(
                &self.network,
                self.buckets.iter().take_while(is_known).count(),
            );
        }
    }

    /// A grown learner spends less on buckets that are too short to matter to a cache of this size.
    fn is_worth_learning(&self, bucket: usize, features: &Features, objects: usize) -> bool {
        let one_in = (objects as u64 / SHORT_BUCKET / end_of(bucket)).clamp(1, MOST_THINNING);
        let lot = u64::from(scramble(features.last_used ^ end_of(bucket)));
        self.ticks < YOUTH * WIDEST_SPACING || (lot * one_in) >> u32::BITS == 0
    }

    /// One step on the new case, and one on a past case, which steadies the model.
    fn learn(&mut self, bucket: usize, features: Features, was_requested: bool, room: usize) {
        let samples = &mut self.buckets[bucket];
        if samples.count == 0 && bucket > 0 {
            self.network.own[bucket].weights = self.network.own[bucket - 1].weights;
        }
        samples.count = samples.count.saturating_add(1);
        samples.past.truncate(room - 1);
        samples.past.push_front((features, was_requested));

        // Drawn one case ahead, so that it can be fetched meanwhile.
        let draw = |count: u64| {
            ((u64::from(scramble(count)) * samples.past.len() as u64) >> u32::BITS) as usize
        };
        let replayed = samples.past[draw(samples.count)];
        let ((front, back), next) = (
            samples.past.as_slices(),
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

    /// The cases of a bucket, or `None` past the last that has any.
    pub fn samples(&self, bucket: usize) -> Option<&Samples> {
        let has_any = |samples: &Samples| samples.count > 0 || !samples.waiting.is_empty();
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

    /// `None` if these are not what a learner gave.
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
        let is_sound = places.len() == numbers.len()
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
        is_sound.then_some((learner, model))
    }
}

impl Samples {
    /// Takes the case unless that would make more than one in `spacing` ticks, in the long run.
    fn offer(&mut self, key: u64, features: Features, spacing: u64) {
        const BURST: u64 = 8;
        if features.last_used >= self.next_entry && self.waiting.len() < 2 * MOST_ROOM {
            let earliest = features.last_used.saturating_sub(BURST * spacing);
            self.next_entry = self.next_entry.saturating_add(spacing).max(earliest);
            self.waiting.push_back((key, features));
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
            assert!(samples.past.len() <= LEAST_ROOM && samples.waiting.len() <= LEAST_ROOM + 16);
        }
    }

    #[test]
    fn vectors_change_no_bit() {
        let (mut learner, mut model) = Default::default();
        train(&mut learner, &mut model, 1..3000, SMALL);
        let plain = model.clone().without_vectors();
        for size in (0..40).map(|bits| (1u64 << bits) as f32) {
            assert_eq!(density(&model, size, 3000), density(&plain, size, 3000));
        }
    }
}
