//! What `forecast` expects the next request for an object to save, and the room that keeping it takes.

use evictd_forecast::params::MIN_STALE_WORTH;

use crate::policy::{Cost, Goal, Object, Traffic};

/// The factors of the worth that `auto` adjusts as it compares the cache with the stock proxy.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Weights {
    /// Multiplies the bytes in the cost of a miss.
    pub bytes: f32,
    /// The worth of a request that a stale copy could serve in an outage, relative to one that the
    /// origin is spared.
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

/// The miss cost that the object's next request would save, given the state of its copy. It is zero
/// only for a copy that can be neither served nor revalidated.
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
    let outage_weight = if copy.may_serve {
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
        requests: outage_weight,
        bytes: bytes
            * if goal == Goal::Bytes {
                unchanged.max(outage_weight)
            } else {
                unchanged
            },
        waits: outage_weight,
        unserved: outage_weight,
    };
    cost(saved).max(miss * MIN_STALE_WORTH)
}

/// The room that an object takes, in bytes; never zero. As keys become scarcer than bytes, it tends to
/// the mean size, since each object takes one key.
#[inline]
pub fn room(object: &Object, traffic: &Traffic) -> f64 {
    let host = traffic.host;
    object.weight() * (1.0 - host.key_share) + host.bytes_per_key
}
