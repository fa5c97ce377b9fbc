//! What `forecast` expects the next request for an object to save, and the room that keeping it takes.

use crate::policy::{Cost, Goal, Object, Traffic};

/// A stale copy of any use at all is worth at least this share of a fresh one, which keeps the ranks
/// of such copies near enough to the others for their bounds to be tight.
const LEAST_STALE_WORTH: f64 = 1.0 / 64.0;

/// The part of the worth that `auto` adjusts as it compares the cache with the stock proxy.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Weights {
    /// Multiplies the bytes in the cost of a miss.
    pub bytes: f32,
    /// What a request is worth that a stale copy could serve in an outage, as a share of a request
    /// that the origin is spared.
    pub stale: f32,
}

impl Default for Weights {
    fn default() -> Self {
        Self {
            bytes: 1.0,
            stale: 1.0,
        }
    }
}

/// Zero only for a copy that can be neither served nor revalidated.
#[inline]
pub fn worth(goal: Goal, weights: Weights, object: &Object, traffic: &Traffic) -> f64 {
    let bytes = object.read_bytes() * f64::from(weights.bytes);
    let cost = |cost: Cost| goal.cost(cost, object.latency, traffic);
    let miss = cost(Cost::miss(bytes.max(1.0)));
    let copy = object.expiry.at(traffic.unix_ms);
    if copy.is_fresh {
        return miss * object.payoff.validity();
    }
    if copy.is_useless() {
        return 0.0;
    }
    let insurance = if copy.may_serve {
        f64::from(weights.stale)
    } else {
        0.0
    };
    let unchanged = if copy.may_revalidate {
        traffic.chance_unchanged(object.expiry)
    } else {
        0.0
    };
    let saved = Cost {
        requests: insurance,
        bytes: bytes
            * if goal == Goal::Bytes {
                unchanged.max(insurance)
            } else {
                unchanged
            },
        waits: insurance,
        unserved: insurance,
    };
    cost(saved).max(miss * LEAST_STALE_WORTH)
}

/// In bytes, and never zero. Where keys are scarcer than bytes, all objects take about the same.
#[inline]
pub fn room(object: &Object, traffic: &Traffic) -> f64 {
    let host = traffic.host;
    object.weight() * (1.0 - host.key_share) + host.bytes_per_key
}
