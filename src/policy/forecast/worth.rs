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
    let fresh = cost(Cost::miss(bytes.max(1.0))) * object.payoff.validity();
    let copy = object.expiry.at(traffic.unix_ms);
    if copy.is_fresh {
        return fresh;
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
    cost(saved).max(fresh * MIN_STALE_WORTH)
}

/// The room that an object takes, in bytes; never zero. As keys become scarcer than bytes, it tends to
/// the mean size, since each object takes one key.
#[inline]
pub fn room(object: &Object, traffic: &Traffic) -> f64 {
    let host = traffic.host;
    object.weight() * (1.0 - host.key_share) + host.bytes_per_key
}

#[cfg(test)]
mod tests {
    use evictd_protocol::Lifetime;

    use super::*;
    use crate::policy::{Expiry, Latency, Payoff};

    #[test]
    fn a_page_that_always_changes_gains_no_worth_by_going_stale() {
        let lifetime = Lifetime {
            ttl: 10.0,
            age: 0.0,
            grace: 0.0,
            revalidate: 100.0,
        };
        let object = Object {
            payoff: (0..3).fold(Payoff::default(), |it, _| it.after_invalidation()),
            expiry: Expiry::new(Some(lifetime), 1000).after_revalidation(false),
            ..Object::new(5000, Latency::from_ms(None), 1)
        };
        let [fresh, stale] = [2000, 20_000].map(|unix_ms| {
            let traffic = Traffic {
                unix_ms,
                ..Traffic::default()
            };
            worth(Goal::Balanced, Weights::default(), &object, &traffic)
        });
        assert!(0.0 < stale && stale < fresh, "{stale} and {fresh}");
    }
}
