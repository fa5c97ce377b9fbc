//! `forecast` evicts the object with the lowest hit density: the miss cost that it is expected to save,
//! for each byte and each tick that it stays. The measure is that of LHD (Beckmann, Chen and Cidon,
//! "LHD: Improving Cache Hit Rate by Maximizing Hit Density", 2018), with hazards that
//! `evictd_forecast` learns:
//!
//! `value = worth / room * max over horizons of P(request) / (E[ticks held] + refill cost)`
//!
//! A value changes with every tick, and a prediction is the policy's main cost, so ranks are computed
//! lazily. An object far above the lowest gets a lower bound on its value, and a deadline at which that
//! bound may stop holding. Most hits only mark a rank as inexact. An object is ranked again when its
//! deadline passes, or when it is the lowest without an exact rank.

mod bucket_queue;
mod worth;

pub use worth::Weights;

use std::sync::LazyLock;

use bucket_queue::{BucketQueue, CachedRank, DEADLINE_CLASSES, TICK_SHIFT, UNRANKED};
use evictd_forecast::params::*;
use evictd_forecast::{FIRST_TICKS, HazardCurve, Model};

use worth::{room, worth};

use super::order::fill;
use super::param::{ADMISSION, GOAL, Param};
use super::{Entry, Facts, Goal, Id, Mark, Object, Past, Policy, Prediction};

pub const ENTRY: Entry = Entry::new(
    "forecast",
    "learns how soon each object comes back, and evicts the lowest hit density",
    "any goal; auto adds admission by size and a fallback to LRU",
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

/// The bits of a float that a lower bound keeps: four values for each doubling, so that bounds share few queues.
const BOUND_BITS: u32 = !0 << 21;

static UNTRAINED: LazyLock<Model> = LazyLock::new(Model::default);

struct Forecast {
    goal: Goal,
    weights: Weights,
    queue: BucketQueue,
    /// The latest stamp given to a rank. It is zero until the first victim is sought: no object is
    /// ranked before then.
    last_stamp: u64,
    /// The latest workload shift that the ranks take into account.
    shift: u64,
    /// The moving average of the victims' idle time in ticks, weighted by size. Infinite before the
    /// first victim.
    victims_idle: f32,
    objects: u32,
    bytes: u128,
}

/// The factors of an object's value.
struct Valuation {
    hazards: HazardCurve,
    /// In ticks.
    refill_cost: f32,
    /// The miss cost that a hit saves, divided by the room that the object takes.
    worth: f32,
    /// The object's size, in objects of average size.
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

/// Whether an exact rank is still current, which it is until the object's idle time has doubled. Its
/// deadline may be later than that.
fn is_current(cached: CachedRank, object: &Object, now: u64) -> bool {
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

    /// The ticks that the cache needs to refill an object's room after it has left: `2 * displaced +
    /// size / mean request size`. They are added to its time in the cache, or a huge object would empty
    /// the cache for a burst of a few requests.
    #[inline]
    fn refill_cost(&self, object: &Object, displaced: f32, facts: Facts) -> f32 {
        let mean_request = facts.traffic.requested_size.get().unwrap_or(0.0).max(1.0);
        let refill_cost =
            REFILL_TICKS_PER_OBJECT * displaced + object.size as f32 / mean_request as f32;
        let refill_cost = match self.goal {
            Goal::Bytes | Goal::Balanced => {
                // The refill cost protects hits at the expense of bytes.
                let weight = self.weights.bytes.max(1.0);
                refill_cost.min(self.victims_idle * MAX_REFILL_SHARE_OF_IDLE / (weight * weight))
            }
            _ => refill_cost,
        };
        // A frequent object spreads the cost over the requests that it can expect during the refill.
        let gaps = (object.refs - 1) as f32;
        let requests = refill_cost * gaps / (object.last_used - object.admitted_at + 1) as f32;
        refill_cost / requests.min(gaps * MAX_REFILL_SPREAD).max(1.0)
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

    /// An object's rank and deadline, given the `lowest` rank in the cache.
    fn rank(&mut self, id: Id, lowest: f32, facts: Facts) -> CachedRank {
        let valuation = self.valuate(id, facts);
        let value = valuation.value();
        let is_exact = value <= lowest * EXACT_RANK_FACTOR;
        let (rank, valid_ticks) = if valuation.worth == 0.0 {
            (0.0, u64::MAX)
        } else if is_exact {
            (value, valuation.hazards.first_interval_ticks())
        } else {
            // The bound is `value^(3/4) * lowest^(1/4)`.
            let bound = value * (lowest / value).sqrt().sqrt();
            let bound = f32::from_bits(bound.to_bits() & BOUND_BITS);
            (
                bound,
                valuation.hazards.ticks_above(bound / valuation.worth),
            )
        };
        let shortest = MIN_VALID_SHARE * self.objects as f32 / valuation.displaced.max(1.0);
        // Multiplying by 1.4, about sqrt(2), makes the logarithm round to the nearest power of two.
        let nearest_power = (valid_ticks.saturating_add(valid_ticks / 5 * 2))
            .max(MIN_VALID_TICKS.max(shortest as u64))
            .ilog2();
        CachedRank {
            rank,
            is_exact,
            stamp: self.next_stamp(facts) | u64::from(nearest_power).min(UNRANKED as u64 - 1),
        }
    }

    /// A stamp of the present tick that is above all earlier ones. The caller adds the deadline class.
    fn next_stamp(&mut self, facts: Facts) -> u64 {
        let serial = (self.last_stamp | (DEADLINE_CLASSES as u64 - 1)).saturating_add(1);
        self.last_stamp = serial.max(facts.traffic.clock << TICK_SHIFT);
        self.last_stamp
    }

    /// Ranks a resident again, and returns its new rank.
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

    /// Ranks again the objects whose deadlines have passed. After a workload shift, all have.
    fn rerank_due(&mut self, facts: Facts) {
        if std::mem::replace(&mut self.shift, model(facts).latest_shift()) != self.shift {
            let stamp = self.next_stamp(facts);
            self.queue.invalidate_before(stamp);
        }
        let lowest = self.queue.lowest_rank();
        for _ in 0..MAX_RERANKS {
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
        // A hit normally raises the value, so the old rank remains a lower bound. It may lower the
        // value of a stale copy or of one that is often invalidated, and those are ranked again at
        // once.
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
        // If the budget runs out, the victim is the lowest of the objects that were ranked here.
        let mut best = (f32::INFINITY, self.queue.lowest()?);
        for _ in 0..MAX_RERANKS {
            let id = self.queue.lowest()?;
            let cached = self.queue.cached(id);
            let is_valid =
                cached.is_worthless() || is_current(cached, &facts.of(id), facts.traffic.clock);
            if cached.is_exact && is_valid {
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
        let weight = (self.share_of_cache(&object) / VICTIM_MEAN_SHARE).min(1.0);
        match self.victims_idle {
            // Neither a new object that is evicted at once nor a useless copy tells how long displaced
            // objects stay.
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
