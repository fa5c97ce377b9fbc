//! A cache's counters and reports.

use evictd_protocol::Limits;

use super::shadows::{Leader, ShadowStats, sizing};
use super::{Cache, Key, Sizing};
use crate::policy::Prediction;

/// Totals since the cache was created. They only rise, and wrap round rather than overflow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Every hit, on an unknown key too.
    pub hits: u64,
    pub unknown_hits: u64,
    pub hit_bytes: u64,
    /// Stored replies that a client waited for, and the room that they took.
    pub admits: u64,
    pub admitted_bytes: u64,
    /// Stored replies that came with a lifetime.
    pub with_lifetime: u64,
    /// Misses that were not stored.
    pub misses: u64,
    /// The bytes that the origin would have sent for the admits and the misses, had the objects been
    /// absent.
    pub missed_bytes: u64,
    /// Fetches in the background.
    pub refreshes: u64,
    /// Those of the admits and refreshes that got a 304.
    pub revalidations: u64,
    pub origin_bytes: u64,
    /// Those of the hits and misses for which the origin failed.
    pub failures: u64,
    /// Victims named, also those given back later.
    pub evictions: u64,
    pub evicted_bytes: u64,
    /// Victims given back.
    pub kept: u64,
    /// Objects that the proxy dropped. The next four counters give the reasons, where those are known.
    pub removes: u64,
    pub evicted_by_proxy: u64,
    /// Also counts stale copies that were replaced.
    pub expired: u64,
    pub inactive: u64,
    pub purged: u64,
    /// Demotions by aging.
    pub aged: u64,
    pub fallbacks: u64,
    /// The fetch time of the objects hit, in microseconds; estimated where it is unknown.
    pub delay_saved_us: u64,
    /// The fetch time of the misses, in microseconds, as known when they were admitted.
    pub delay_spent_us: u64,
}

impl Counters {
    /// The clients' requests.
    pub fn requests(&self) -> u64 {
        self.hits
            .wrapping_add(self.admits)
            .wrapping_add(self.misses)
    }

    /// What the origin would have sent with no cache.
    pub fn requested_bytes(&self) -> u64 {
        self.hit_bytes.wrapping_add(self.missed_bytes)
    }

    pub fn origin_requests(&self) -> u64 {
        self.admits
            .wrapping_add(self.misses)
            .wrapping_add(self.refreshes)
    }

    /// Snapshots hold the counters by these names.
    pub(super) fn by_name(&mut self) -> [(&'static str, &mut u64); 24] {
        [
            ("hits", &mut self.hits),
            ("unknown_hits", &mut self.unknown_hits),
            ("hit_bytes", &mut self.hit_bytes),
            ("admits", &mut self.admits),
            ("admitted_bytes", &mut self.admitted_bytes),
            ("with_lifetime", &mut self.with_lifetime),
            ("misses", &mut self.misses),
            ("missed_bytes", &mut self.missed_bytes),
            ("refreshes", &mut self.refreshes),
            ("revalidations", &mut self.revalidations),
            ("origin_bytes", &mut self.origin_bytes),
            ("failures", &mut self.failures),
            ("evicted_by_proxy", &mut self.evicted_by_proxy),
            ("expired", &mut self.expired),
            ("inactive", &mut self.inactive),
            ("purged", &mut self.purged),
            ("evictions", &mut self.evictions),
            ("evicted_bytes", &mut self.evicted_bytes),
            ("kept", &mut self.kept),
            ("removes", &mut self.removes),
            ("aged", &mut self.aged),
            ("fallbacks", &mut self.fallbacks),
            ("delay_saved_us", &mut self.delay_saved_us),
            ("delay_spent_us", &mut self.delay_spent_us),
        ]
    }
}

pub(super) fn add(counter: &mut u64, amount: u64) {
    *counter = counter.wrapping_add(amount);
}

#[derive(Clone, Debug, PartialEq)]
pub struct Stats {
    pub policy: String,
    pub watch_only: bool,
    pub objects: u64,
    pub bytes: u64,
    /// Evicted objects that history remembers.
    pub history: u64,
    /// What the proxy holds when full: as stated, or else learned once something is evicted.
    pub capacity: Option<u64>,
    pub limits: Option<Limits>,
    pub counters: Counters,
    /// Present under a policy that ages, once there has been a pass.
    pub last_pass: Option<AgingPass>,
    /// Present under `auto`.
    pub leader: Option<Leader>,
    pub shadows: Vec<ShadowStats>,
    /// Present once the capacity is known, while LRU is a shadow.
    pub sizing: Option<Sizing>,
    /// The shadows see one small object in `sampling`, and more of the large ones.
    pub sampling: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct AgingPass {
    pub unix_ms: u64,
    /// The pass demoted objects that were idle for more than `idle` ticks. `None` if it could demote
    /// none yet.
    pub idle: Option<u64>,
    /// The number of objects that it demoted.
    pub cut: u64,
    /// `unix_ms` and `cut` of the latest earlier pass that demoted any.
    pub earlier: Option<(u64, u64)>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Explanation {
    pub size: u64,
    pub refs: u32,
    pub latency_ms: Option<f32>,
    /// Clock ticks since it was admitted, and since it was last used.
    pub age: u64,
    pub idle: u64,
    /// Its rank under the policy in force: lower goes sooner.
    pub value: f64,
    pub prediction: Option<Prediction>,
}

impl Cache {
    pub fn counters(&self) -> Counters {
        self.counters
    }

    pub fn stats(&self) -> Stats {
        Stats {
            policy: self.spec.to_string(),
            watch_only: self.watch_only,
            objects: self.store.table().len() as u64,
            bytes: self.bytes(),
            history: self.store.ghosts() as u64,
            capacity: self.shadow_set.capacity.estimate,
            limits: self.traffic.limits,
            counters: self.counters,
            last_pass: self.last_pass,
            leader: self.shadow_set.leader(),
            shadows: self.shadow_set.comparisons(&self.traffic),
            sizing: self.shadow_set.capacity.estimate.and_then(|_| {
                let find = |wanted: &_| self.shadow_set.comparison(wanted, &self.traffic);
                sizing::report(&self.spec, self.watch_only, find)
            }),
            sampling: self.shadow_set.sampling(),
        }
    }

    pub fn explain(&self, key: Key) -> Option<Explanation> {
        let id = self.store.table().find(key)?;
        let object = self.store.table().get(id);
        Some(Explanation {
            size: object.size,
            refs: object.refs,
            latency_ms: object.latency.ms(),
            age: self.traffic.clock - object.admitted_at,
            idle: self.traffic.clock - object.last_used,
            value: self.store.value(id, &self.traffic),
            prediction: self.store.prediction(id, &self.traffic),
        })
    }
}
