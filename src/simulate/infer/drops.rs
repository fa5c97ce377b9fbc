//! Measures how often stock Squid's full memory cache drops an object that it has just served.
//!
//! Replies in transit count against `cache_mem`, and Squid evicts at most once a second. Any object
//! that falls idle while memory is over the limit is dropped, however popular it is
//! (`Store::Controller::handleIdleEntry`). The rate depends on the concurrency, which a log does
//! not show precisely enough, so it is taken from the misses that follow hits.

use anyhow::Result;

use super::Logged;
use super::history::Visit;
use crate::simulate::policies::SimulatedPolicy;
use crate::simulate::proxy::{Proxy, Service};
use crate::simulate::replay::Order;
use crate::simulate::schedule::{self, Job};
use crate::simulate::spool::Spool;
use crate::trace::Request;

/// The factor by which calibration may change the measured probability, up or down.
const CALIBRATION_RANGE: f64 = 2.0;
/// Bisection steps. Five put the replay's hit ratio within about 0.3 points of the log's.
const CALIBRATION_STEPS: usize = 5;

/// Adjusts the measured probability until the replay of stock Squid has the logged hits. Real drops
/// come in bursts, and so cost other hits than the evenly spaced ones of a replay. A difference
/// that the range cannot explain remains, and fails the check.
pub fn calibrate(
    spool: &Spool<Request>,
    proxy: &mut Proxy,
    logged: &Logged,
    capacity: u64,
) -> Result<()> {
    if proxy.drop_probability == 0.0 {
        return Ok(());
    }
    let mut factor = CALIBRATION_RANGE;
    for _ in 0..CALIBRATION_STEPS {
        let job = Job {
            policy: SimulatedPolicy::lru(),
            capacity,
            order: Order::EvictFirst,
            proxy: Some(proxy),
        };
        let hits = schedule::from_spool(spool, &[job])?[0].all().requests;
        factor = factor.sqrt();
        let is_above_log = hits > logged.spared_if_empty.all().requests;
        proxy.drop_probability *= if is_above_log { factor } else { factor.recip() };
    }
    Ok(())
}

pub struct Drops {
    /// The bytes still to be stored before the cache is full.
    free_bytes: u64,
    full_since_ms: Option<u64>,
    /// Requests whose object was last served from the full cache, and the misses among them.
    requests: u64,
    misses: u64,
}

impl Drops {
    pub fn new(capacity: u64) -> Self {
        Self {
            free_bytes: capacity,
            full_since_ms: None,
            requests: 0,
            misses: 0,
        }
    }

    /// Objects with variants are left out, as their misses may be for another variant.
    pub fn add(&mut self, request: &Request, visit: &Visit, proxy: &Proxy, has_variants: bool) {
        let Some(service) = visit.service else {
            return;
        };
        let Some(full_since_ms) = self.full_since_ms else {
            if service == Service::Miss && proxy.may_store(request) && !proxy.passes(request) {
                self.free_bytes = self.free_bytes.saturating_sub(proxy.room(request.size));
                self.full_since_ms = (self.free_bytes == 0).then_some(request.time_ms);
            }
            return;
        };
        let follows_hit = visit.had_copy && !visit.follows_miss;
        let was_full = request.time_ms - visit.idle.ms >= full_since_ms;
        if follows_hit && was_full && visit.is_recent && !has_variants {
            self.requests += 1;
            self.misses += u64::from(service == Service::Miss);
        }
    }

    /// The probability that a hit in the full cache drops its object.
    pub fn probability(&self) -> f64 {
        self.misses as f64 / self.requests.max(1) as f64
    }
}
