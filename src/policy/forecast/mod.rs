//! `forecast`: the value is the saving that an object is expected to bring for each byte and tick
//! that it takes, by the hazards that `evictd_forecast` learns.
//!
//! That value changes with every tick, and asking the model is the dearest thing that a policy does.
//! So an object far above the lowest gets only a bound on its value, and an alarm for when that bound
//! runs out; a hit merely voids its rank. The model is asked again when the alarm is due, or when an
//! object without an exact rank is the lowest.

mod bucket_queue;
mod worth;

pub use worth::Weights;

use std::sync::LazyLock;

use bucket_queue::{BucketQueue, CachedRank, DEADLINE_CLASSES, TICK_SHIFT, UNRANKED};
use evictd_forecast::{FIRST_TICKS, HazardCurve, Model};

use worth::{room, worth};

use super::order::fill;
use super::param::{ADMISSION, GOAL, Param};
use super::{Entry, Facts, Goal, Id, Mark, Object, Past, Policy, Prediction};

pub const ENTRY: Entry = Entry::new(
    "forecast",
    "learns how soon each object comes back, and keeps what earns most for its room",
    "any goal; auto is the same, with LRU as a safety net",
    |spec| Box::new(Forecast::new(spec.goal())),
)
.taking(&[
    Param {
        default: "balanced",
        ..GOAL
    },
    Param {
        default: "true",
        ..ADMISSION
    },
])
.needing_model();

/// A value within this factor of the lowest is kept exactly.
const NEAR: f32 = 2.0;
/// The model is asked at most this often for one victim about alarms, and as often about the lowest.
const REVIEWS: usize = 32;

/// A bound keeps this many bits of a float, so that bounds share few queues.
const BOUND_BITS: u32 = !0 << 21;

/// A review is not free, and a short stay matters little to a large cache. So a term lasts at least this
/// share of the ticks in which objects of that size, or of the average if it is larger, could fill it.
const SHORTEST_TERM: f32 = 1.0 / 16.0;
const SHORTEST_SLEEP: u64 = 4;

/// The bytes that are displaced would soon have gone anyway. So where bytes count, a toll is at most
/// this share of the time that victims have been idle, over as many as make up that share of the cache.
const TOLL_OF_IDLE: f32 = 1.0 / 8.0;
const VICTIMS_FOLLOWED: f32 = 1.0 / 4.0;

static UNTRAINED: LazyLock<Model> = LazyLock::new(Model::default);

struct Forecast {
    goal: Goal,
    weights: Weights,
    queue: BucketQueue,
    /// Zero until the first victim is sought, before which ranks are of no use.
    last_stamp: u64,
    /// The latest turn of the traffic that the ranks know of.
    shift: u64,
    /// The mean idle time of the latest victims, by bytes. Infinite before the first.
    victims_idle: f32,
    objects: u32,
    bytes: u128,
}

/// All that an object's rank is made of.
struct Valuation {
    hazards: HazardCurve,
    refill_cost: f32,
    /// What a hit saves, for each byte.
    worth: f32,
    /// How many objects of average size would fit in its room.
    displaced: f32,
}

impl Valuation {
    fn value(&self) -> f32 {
        self.hazards.density(self.refill_cost) * self.worth
    }
}

fn model(facts: Facts<'_>) -> &Model {
    facts.traffic.model.as_deref().unwrap_or(&UNTRAINED)
}

/// Whether a value still holds, which it does until the idle time has doubled. A term may be longer.
fn is_fresh(cached: CachedRank, object: &Object, now: u64) -> bool {
    let idle_at = |tick: u64| tick.saturating_sub(object.last_used);
    idle_at(now) <= (2 * idle_at(cached.stamp >> TICK_SHIFT)).max(FIRST_TICKS)
}

impl Forecast {
    fn new(goal: Goal) -> Self {
        Self {
            goal,
            weights: Weights::default(),
            queue: BucketQueue::new(),
            last_stamp: 0,
            shift: 0,
            victims_idle: f32::INFINITY,
            objects: 0,
            bytes: 0,
        }
    }

    fn share_of_cache(&self, object: &Object) -> f32 {
        object.size as f32 / u64::try_from(self.bytes).unwrap_or(u64::MAX).max(1) as f32
    }

    /// Room that is given up for a moment takes long to fill again: the longer, the more objects are
    /// displaced, and the more requests it takes to bring as many bytes. This is how long, in ticks.
    #[inline]
    fn refill_cost(&self, object: &Object, displaced: f32, facts: Facts) -> f32 {
        let mean_request = facts.traffic.requested_size.get().unwrap_or(0.0).max(1.0);
        let refill_cost = 2.0 * displaced + object.size as f32 / mean_request as f32;
        let refill_cost = match self.goal {
            Goal::Bytes | Goal::Balanced => refill_cost.min(self.victims_idle * TOLL_OF_IDLE),
            _ => refill_cost,
        };
        // An object that is asked for many times in that while shares it out among them.
        let gaps = (object.refs - 1) as f32;
        let requests = refill_cost * gaps / (object.last_used - object.admitted_at + 1) as f32;
        refill_cost / requests.min(gaps / 4.0).max(1.0)
    }

    #[inline]
    fn worth(&self, object: &Object, facts: Facts) -> f64 {
        worth(self.goal, self.weights, object, facts.traffic)
    }

    #[inline]
    fn valuate(&self, id: Id, facts: Facts) -> Valuation {
        let object = facts.of(id);
        let by_bytes = self.share_of_cache(&object) * self.objects as f32;
        let key_share = facts.traffic.host.key_share as f32;
        let displaced = by_bytes * (1.0 - key_share) + key_share;
        Valuation {
            refill_cost: self.refill_cost(&object, displaced, facts),
            worth: (self.worth(&object, facts) / room(&object, facts.traffic)) as f32,
            displaced,
            hazards: model(facts).predict(&object.features(), facts.traffic.clock),
        }
    }

    /// `lowest` is the rank to beat.
    fn rank(&mut self, id: Id, lowest: f32, facts: Facts) -> CachedRank {
        let valuation = self.valuate(id, facts);
        let value = valuation.value();
        let is_exact = value <= lowest * NEAR;
        let (rank, valid_ticks) = if valuation.worth == 0.0 {
            (0.0, u64::MAX)
        } else if is_exact {
            (value, valuation.hazards.first_interval_ticks())
        } else {
            // A quarter of the way down, in logarithms.
            let bound = value * (lowest / value).sqrt().sqrt();
            let bound = f32::from_bits(bound.to_bits() & BOUND_BITS);
            (
                bound,
                valuation.hazards.ticks_above(bound / valuation.worth),
            )
        };
        let shortest = SHORTEST_TERM * self.objects as f32 / valuation.displaced.max(1.0);
        let nearest_power = (valid_ticks.saturating_add(valid_ticks / 5 * 2))
            .max(SHORTEST_SLEEP.max(shortest as u64))
            .ilog2();
        CachedRank {
            rank,
            is_exact,
            stamp: self.next_stamp(facts) | u64::from(nearest_power).min(UNRANKED as u64 - 1),
        }
    }

    fn next_stamp(&mut self, facts: Facts) -> u64 {
        let serial = (self.last_stamp | (DEADLINE_CLASSES as u64 - 1)).saturating_add(1);
        self.last_stamp = serial.max(facts.traffic.clock << TICK_SHIFT);
        self.last_stamp
    }

    /// Ranks a resident anew, and returns its new rank.
    fn rerank(&mut self, id: Id, lowest: f32, facts: Facts) -> f32 {
        if let Some(next) = self.queue.next_in_queue(id) {
            self.queue.prefetch(next);
            self.queue.prefetch_links(next);
            facts.prefetch(next);
        }
        let cached = self.rank(id, lowest, facts);
        self.queue.remove(id);
        self.queue.insert(id, cached);
        cached.rank
    }

    fn rerank_due(&mut self, facts: Facts) {
        if std::mem::replace(&mut self.shift, model(facts).latest_shift()) != self.shift {
            let stamp = self.next_stamp(facts);
            self.queue.invalidate_before(stamp);
        }
        let lowest = self.queue.lowest_rank();
        for _ in 0..REVIEWS {
            let Some(id) = self.queue.next_due(facts.traffic.clock) else {
                break;
            };
            self.rerank(id, lowest, facts);
        }
    }

    fn count_in(&mut self, id: Id, facts: Facts) {
        self.objects += 1;
        self.bytes += u128::from(facts.of(id).size);
    }
}

impl Policy for Forecast {
    fn expect_ids(&mut self, limit: Id) {
        self.queue.expect_ids(limit);
    }

    fn admit(&mut self, id: Id, _past: Option<Past>, facts: Facts) {
        if self.last_stamp == 0 {
            return self.adopt(id, facts);
        }
        self.count_in(id, facts);
        let cached = self.rank(id, self.queue.lowest_rank(), facts);
        self.queue.insert(id, cached);
    }

    fn adopt(&mut self, id: Id, facts: Facts) {
        let stamp = facts.of(id).last_used << TICK_SHIFT | UNRANKED as u64;
        self.restore(id, [f32::INFINITY.to_bits().into(), stamp], facts);
    }

    fn restore(&mut self, id: Id, [rank, stamp]: Mark, facts: Facts) {
        self.count_in(id, facts);
        let cached = CachedRank {
            rank: f32::from_bits(rank as u32),
            is_exact: rank >> 32 != 0,
            stamp,
        };
        self.queue.insert(id, cached);
    }

    fn restore_order(&self, [_, stamp]: Mark) -> Option<u64> {
        Some(stamp)
    }

    fn hit(&mut self, id: Id, _idle: u64, facts: Facts) {
        self.queue.make_inexact(id);
        // A rank counts as a lower bound after a reference, which is wrong where that took value away.
        let object = facts.of(id);
        let is_stale = !object.expiry.at(facts.traffic.unix_ms).is_fresh;
        if (is_stale || object.payoff.validity() < 1.0) && self.last_stamp != 0 {
            self.rerank(id, self.queue.lowest_rank(), facts);
        }
    }

    fn revise(&mut self, id: Id, before: &Object, facts: Facts) {
        self.bytes = self.bytes - u128::from(before.size) + u128::from(facts.of(id).size);
        let object = facts.of(id);
        let matters = before.size != object.size
            || before.expiry != object.expiry
            || self.goal == Goal::Latency;
        if matters && self.last_stamp != 0 {
            self.rerank(id, self.queue.lowest_rank(), facts);
        }
    }

    fn expired(&mut self, id: Id, facts: Facts) {
        self.rerank(id, self.queue.lowest_rank(), facts);
    }

    fn set_weights(&mut self, weights: Weights) {
        self.weights = weights;
    }

    fn remove(&mut self, id: Id, facts: Facts) {
        self.objects -= 1;
        self.bytes -= u128::from(facts.of(id).size);
        self.queue.remove(id);
    }

    fn victim(&mut self, _wanted: u64, facts: Facts) -> Option<Id> {
        self.rerank_due(facts);
        // Where the budget runs out, the lowest of those reviewed is the best that is known.
        let mut best = (f32::INFINITY, self.queue.lowest()?);
        for _ in 0..REVIEWS {
            let id = self.queue.lowest()?;
            let cached = self.queue.cached(id);
            let holds =
                cached.is_worthless() || is_fresh(cached, &facts.of(id), facts.traffic.clock);
            if cached.is_exact && holds {
                return Some(id);
            }
            let rank = self.rerank(id, self.queue.lowest_rank(), facts);
            if rank < best.0 {
                best = (rank, id);
            }
        }
        Some(best.1)
    }

    fn evicted(&mut self, id: Id, facts: Facts) {
        let object = facts.of(id);
        let idle = (facts.traffic.clock - object.last_used) as f32;
        let weight = (self.share_of_cache(&object) / VICTIMS_FOLLOWED).min(1.0);
        match self.victims_idle {
            // A newcomer that is turned away displaces nothing, and a useless copy was not displaced.
            _ if idle == 0.0 || self.queue.cached(id).is_worthless() => (),
            f32::INFINITY => self.victims_idle = idle,
            mean => self.victims_idle = mean + (idle - mean) * weight,
        }
    }

    fn mark(&self, id: Id, _facts: Facts) -> Mark {
        let cached = self.queue.cached(id);
        let rank = u64::from(cached.rank.to_bits());
        [rank | u64::from(cached.is_exact) << 32, cached.stamp]
    }

    fn value(&self, id: Id, facts: Facts) -> f64 {
        self.valuate(id, facts).value().into()
    }

    fn prediction(&self, id: Id, facts: Facts) -> Option<Prediction> {
        let Valuation {
            hazards,
            refill_cost,
            ..
        } = self.valuate(id, facts);
        let horizon = hazards
            .horizons(refill_cost)
            .min_by(|a, b| b.density.total_cmp(&a.density))?;
        Some(Prediction {
            chance: horizon.chance,
            within: horizon.ticks,
            worth: self.worth(&facts.of(id), facts),
        })
    }

    fn state(&self) -> Vec<u64> {
        vec![
            self.last_stamp,
            self.shift,
            self.queue.invalid_before(),
            self.victims_idle.to_bits().into(),
            self.weights.bytes.to_bits().into(),
            self.weights.stale.to_bits().into(),
        ]
    }

    fn restore_state(&mut self, state: &[u64]) {
        if let [last_stamp, shift, invalid_before, ..] = *state {
            (self.last_stamp, self.shift) = (last_stamp, shift);
            self.queue.invalidate_before(invalid_before);
        }
        let float = |at: usize| state.get(at).map(|&bits| f32::from_bits(bits as u32));
        self.victims_idle = float(3)
            .filter(|idle| *idle >= 0.0)
            .unwrap_or(f32::INFINITY);
        let weight = |at| {
            float(at)
                .filter(|it| it.is_normal() && *it > 0.0)
                .unwrap_or(1.0)
        };
        (self.weights.bytes, self.weights.stale) = (weight(4), weight(5));
    }

    fn likely_victims(&self, ids: &mut [Id]) -> usize {
        fill(ids, self.queue.lowest_ones())
    }

    fn prefetch(&self, id: Id) {
        self.queue.prefetch(id);
    }
}
