//! `forecast`: the value is the saving that an object is expected to bring for each byte and tick
//! that it takes, by the hazards that `evictd_forecast` learns.
//!
//! That value changes with every tick, and asking the model is the dearest thing that a policy does.
//! So an object far above the lowest gets only a bound on its value, and an alarm for when that bound
//! runs out; a hit merely voids its rank. The model is asked again when the alarm is due, or when an
//! object without an exact rank is the lowest.

mod agenda;
mod worth;

pub use worth::Weights;

use std::sync::LazyLock;

use agenda::{Agenda, Standing, TERMS, TICK_SHIFT, UNRANKED};
use evictd_forecast::{FIRST_TICKS, Model, Outlook};

use worth::{room, worth};

use super::order::fill;
use super::param::{ADMISSION, GOAL, Param};
use super::{Entry, Facts, Goal, Id, Mark, Object, Past, Policy, Prospect};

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
    agenda: Agenda,
    /// Zero until the first victim is sought, before which ranks are of no use.
    last_stamp: u64,
    /// The latest turn of the traffic that the ranks know of.
    turn: u64,
    /// The mean idle time of the latest victims, by bytes. Infinite before the first.
    victims_idle: f32,
    objects: u32,
    bytes: u128,
}

/// All that an object's rank is made of.
struct Judgement {
    outlook: Outlook,
    toll: f32,
    /// What a hit saves, for each byte.
    worth: f32,
    /// How many objects of average size would fit in its room.
    displaced: f32,
}

impl Judgement {
    fn value(&self) -> f32 {
        self.outlook.density(self.toll) * self.worth
    }
}

fn model(facts: Facts<'_>) -> &Model {
    facts.traffic.model.as_deref().unwrap_or(&UNTRAINED)
}

/// Whether a value still holds, which it does until the idle time has doubled. A term may be longer.
fn is_fresh(standing: Standing, object: &Object, now: u64) -> bool {
    let idle_at = |tick: u64| tick.saturating_sub(object.last_used);
    idle_at(now) <= (2 * idle_at(standing.stamp >> TICK_SHIFT)).max(FIRST_TICKS)
}

impl Forecast {
    fn new(goal: Goal) -> Self {
        Self {
            goal,
            weights: Weights::default(),
            agenda: Agenda::new(),
            last_stamp: 0,
            turn: 0,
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
    fn toll(&self, object: &Object, displaced: f32, facts: Facts) -> f32 {
        let mean_request = facts.traffic.requested_size.get().unwrap_or(0.0).max(1.0);
        let toll = 2.0 * displaced + object.size as f32 / mean_request as f32;
        let toll = match self.goal {
            Goal::Bytes | Goal::Balanced => toll.min(self.victims_idle * TOLL_OF_IDLE),
            _ => toll,
        };
        // An object that is asked for many times in that while shares it out among them.
        let gaps = (object.refs - 1) as f32;
        let requests = toll * gaps / (object.last_used - object.admitted_at + 1) as f32;
        toll / requests.min(gaps / 4.0).max(1.0)
    }

    #[inline]
    fn worth(&self, object: &Object, facts: Facts) -> f64 {
        worth(self.goal, self.weights, object, facts.traffic)
    }

    #[inline]
    fn judge(&self, id: Id, facts: Facts) -> Judgement {
        let object = facts.of(id);
        let by_bytes = self.share_of_cache(&object) * self.objects as f32;
        let key_share = facts.traffic.host.key_share as f32;
        let displaced = by_bytes * (1.0 - key_share) + key_share;
        Judgement {
            toll: self.toll(&object, displaced, facts),
            worth: (self.worth(&object, facts) / room(&object, facts.traffic)) as f32,
            displaced,
            outlook: model(facts).outlook(&object.profile(), facts.traffic.clock),
        }
    }

    /// `lowest` is the rank to beat.
    fn rank(&mut self, id: Id, lowest: f32, facts: Facts) -> Standing {
        let judged = self.judge(id, facts);
        let value = judged.value();
        let is_exact = value <= lowest * NEAR;
        let (rank, sleep) = if judged.worth == 0.0 {
            (0.0, u64::MAX)
        } else if is_exact {
            (value, judged.outlook.shelf_life())
        } else {
            // A quarter of the way down, in logarithms.
            let bound = value * (lowest / value).sqrt().sqrt();
            let bound = f32::from_bits(bound.to_bits() & BOUND_BITS);
            (bound, judged.outlook.ticks_above(bound / judged.worth))
        };
        let shortest = SHORTEST_TERM * self.objects as f32 / judged.displaced.max(1.0);
        let nearest_power = (sleep.saturating_add(sleep / 5 * 2))
            .max(SHORTEST_SLEEP.max(shortest as u64))
            .ilog2();
        Standing {
            rank,
            is_exact,
            stamp: self.next_stamp(facts) | u64::from(nearest_power).min(UNRANKED as u64 - 1),
        }
    }

    fn next_stamp(&mut self, facts: Facts) -> u64 {
        let serial = (self.last_stamp | (TERMS as u64 - 1)).saturating_add(1);
        self.last_stamp = serial.max(facts.traffic.clock << TICK_SHIFT);
        self.last_stamp
    }

    /// Ranks a resident anew, and returns its new rank.
    fn review(&mut self, id: Id, lowest: f32, facts: Facts) -> f32 {
        if let Some(next) = self.agenda.next_in_line(id) {
            self.agenda.warm(next);
            self.agenda.warm_links(next);
            facts.warm(next);
        }
        let standing = self.rank(id, lowest, facts);
        self.agenda.remove(id);
        self.agenda.insert(id, standing);
        standing.rank
    }

    fn answer_alarms(&mut self, facts: Facts) {
        if std::mem::replace(&mut self.turn, model(facts).latest_turn()) != self.turn {
            let stamp = self.next_stamp(facts);
            self.agenda.set_void_until(stamp);
        }
        let lowest = self.agenda.lowest_rank();
        for _ in 0..REVIEWS {
            let Some(id) = self.agenda.next_due(facts.traffic.clock) else {
                break;
            };
            self.review(id, lowest, facts);
        }
    }

    fn count_in(&mut self, id: Id, facts: Facts) {
        self.objects += 1;
        self.bytes += u128::from(facts.of(id).size);
    }
}

impl Policy for Forecast {
    fn expect_ids(&mut self, limit: Id) {
        self.agenda.expect_ids(limit);
    }

    fn admit(&mut self, id: Id, _past: Option<Past>, facts: Facts) {
        if self.last_stamp == 0 {
            return self.adopt(id, facts);
        }
        self.count_in(id, facts);
        let standing = self.rank(id, self.agenda.lowest_rank(), facts);
        self.agenda.insert(id, standing);
    }

    fn adopt(&mut self, id: Id, facts: Facts) {
        let stamp = facts.of(id).last_used << TICK_SHIFT | UNRANKED as u64;
        self.restore(id, [f32::INFINITY.to_bits().into(), stamp], facts);
    }

    fn restore(&mut self, id: Id, [rank, stamp]: Mark, facts: Facts) {
        self.count_in(id, facts);
        let standing = Standing {
            rank: f32::from_bits(rank as u32),
            is_exact: rank >> 32 != 0,
            stamp,
        };
        self.agenda.insert(id, standing);
    }

    fn place_in_line(&self, [_, stamp]: Mark) -> Option<u64> {
        Some(stamp)
    }

    fn hit(&mut self, id: Id, _idle: u64, facts: Facts) {
        self.agenda.make_inexact(id);
        // A rank counts as a lower bound after a reference, which is wrong where that took value away.
        let object = facts.of(id);
        let is_stale = !object.expiry.at(facts.traffic.unix_ms).is_fresh;
        if (is_stale || object.payoff.validity() < 1.0) && self.last_stamp != 0 {
            self.review(id, self.agenda.lowest_rank(), facts);
        }
    }

    fn revise(&mut self, id: Id, before: &Object, facts: Facts) {
        self.bytes = self.bytes - u128::from(before.size) + u128::from(facts.of(id).size);
        let object = facts.of(id);
        let matters = before.size != object.size
            || before.expiry != object.expiry
            || self.goal == Goal::Latency;
        if matters && self.last_stamp != 0 {
            self.review(id, self.agenda.lowest_rank(), facts);
        }
    }

    fn expired(&mut self, id: Id, facts: Facts) {
        self.review(id, self.agenda.lowest_rank(), facts);
    }

    fn set_weights(&mut self, weights: Weights) {
        self.weights = weights;
    }

    fn remove(&mut self, id: Id, facts: Facts) {
        self.objects -= 1;
        self.bytes -= u128::from(facts.of(id).size);
        self.agenda.remove(id);
    }

    fn victim(&mut self, _wanted: u64, facts: Facts) -> Option<Id> {
        self.answer_alarms(facts);
        // Where the budget runs out, the lowest of those reviewed is the best that is known.
        let mut best = (f32::INFINITY, self.agenda.lowest()?);
        for _ in 0..REVIEWS {
            let id = self.agenda.lowest()?;
            let standing = self.agenda.standing(id);
            let holds =
                standing.is_worthless() || is_fresh(standing, &facts.of(id), facts.traffic.clock);
            if standing.is_exact && holds {
                return Some(id);
            }
            let rank = self.review(id, self.agenda.lowest_rank(), facts);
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
            _ if idle == 0.0 || self.agenda.standing(id).is_worthless() => (),
            f32::INFINITY => self.victims_idle = idle,
            mean => self.victims_idle = mean + (idle - mean) * weight,
        }
    }

    fn mark(&self, id: Id, _facts: Facts) -> Mark {
        let standing = self.agenda.standing(id);
        let rank = u64::from(standing.rank.to_bits());
        [rank | u64::from(standing.is_exact) << 32, standing.stamp]
    }

    fn value(&self, id: Id, facts: Facts) -> f64 {
        self.judge(id, facts).value().into()
    }

    fn prospect(&self, id: Id, facts: Facts) -> Option<Prospect> {
        let Judgement { outlook, toll, .. } = self.judge(id, facts);
        let bet = outlook
            .bets(toll)
            .min_by(|a, b| b.density.total_cmp(&a.density))?;
        Some(Prospect {
            chance: bet.chance,
            within: bet.ticks,
            worth: self.worth(&facts.of(id), facts),
        })
    }

    fn state(&self) -> Vec<u64> {
        vec![
            self.last_stamp,
            self.turn,
            self.agenda.void_until(),
            self.victims_idle.to_bits().into(),
            self.weights.bytes.to_bits().into(),
            self.weights.stale.to_bits().into(),
        ]
    }

    fn restore_state(&mut self, state: &[u64]) {
        if let [last_stamp, turn, void_until, ..] = *state {
            (self.last_stamp, self.turn) = (last_stamp, turn);
            self.agenda.set_void_until(void_until);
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
        fill(ids, self.agenda.lowest_ones())
    }

    fn warm(&self, id: Id) {
        self.agenda.warm(id);
    }
}
