//! The daemon's state, as used by `REPORT`, `status`, `top`, `doctor` and the metrics.
//!
//! The field names are those of `evictd status --json`, and so are public: add, never rename.

use serde::{Deserialize, Serialize};

use super::gain::{self, Departures, NothingToDecide, Spared};
use super::slot::Slot;
pub use super::snapshot::SnapshotReport;
use super::state::Daemon;
use crate::cache;

#[derive(Clone, Serialize, Deserialize)]
pub struct Report {
    pub version: String,
    pub pid: u32,
    pub socket: String,
    pub uptime_seconds: f64,
    pub connections: u32,
    pub queries: u64,
    pub query_seconds: f64,
    /// The policy of a new cache: the one set for all caches at run time, else the configuration's
    /// top-level one. A section that matches the cache overrides only the latter.
    pub default_policy: String,
    /// Why the last reload was refused.
    pub config_error: Option<String>,
    /// Absent without a state directory.
    pub snapshot: Option<SnapshotReport>,
    /// Sorted by name.
    pub caches: Vec<CacheReport>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct CacheReport {
    pub name: String,
    pub policy: String,
    /// The configured policy, if another was set at run time.
    pub configured_policy: Option<String>,
    pub watch_only: bool,
    pub connections: u32,
    pub objects: u64,
    pub bytes: u64,
    pub capacity_bytes: Option<u64>,
    pub history: u64,
    pub hits: u64,
    pub unknown_hits: u64,
    pub hit_bytes: u64,
    pub admits: u64,
    pub admitted_bytes: u64,
    pub evictions: u64,
    pub evicted_bytes: u64,
    pub kept: u64,
    pub removes: u64,
    pub fallbacks: u64,
    pub aged: u64,
    pub rejected: u64,
    pub delay_saved_seconds: f64,
    pub delay_spent_seconds: f64,
    #[serde(flatten)]
    pub ratios: Measures<f64>,
    /// Absent under a policy that does not age, and before the first pass.
    pub last_aging_pass: Option<AgingPassReport>,
    pub leader: Option<LeaderReport>,
    pub sampling: u64,
    pub shadows: Vec<ShadowReport>,
    /// Absent without an `lru` shadow, and while the proxy evicts for itself.
    pub gain_over_lru: Option<Measures<Gain>>,
    /// Absent without an `lru` shadow, and until the capacity is known.
    pub sizing: Option<SizingReport>,
    #[serde(flatten)]
    pub origin: OriginReport,
}

/// A cache's traffic at the origin, and the state of its plugin. Fields that an older daemon omits
/// take their defaults.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct OriginReport {
    /// The clients' requests. `requested_bytes` is what the origin would have sent without a cache.
    pub requests: u64,
    pub requested_bytes: u64,
    pub origin_requests: u64,
    pub origin_bytes: u64,
    /// Misses that were not stored.
    pub misses: u64,
    /// Fetches in the background.
    pub refreshes: u64,
    /// Fetches that got a 304.
    pub revalidations: u64,
    pub departures: Departures,
    /// Absent if the gain is unknown; `gain_unknown` then says why.
    pub spared: Option<Spared>,
    pub gain_unknown: Option<String>,
    pub nothing_to_decide: Option<NothingToDecide>,
    /// Whether the cache's misses go to another cache of the same proxy, so that it spares the
    /// origin nothing.
    pub front: bool,
    /// Why the plugin has stopped governing the cache.
    pub suspended: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct AgingPassReport {
    pub at_unix_seconds: u64,
    /// The pass demoted objects that had been idle for more requests than this. Absent if no object
    /// could be that idle yet.
    pub idle_requests: Option<u64>,
    /// The number of reference counts that the pass lowered.
    pub cut: u64,
    /// The time of the latest earlier pass that lowered any count.
    pub earlier_at_unix_seconds: Option<u64>,
    pub earlier_cut: Option<u64>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct SizingReport {
    /// The policy's estimated ratios at half the capacity.
    pub half: Measures<Estimate>,
    /// The policy's estimated ratios at twice the capacity.
    pub twice: Measures<Estimate>,
    pub lru_match: Measures<LruMatch>,
}

/// The capacity at which LRU would match the policy.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct LruMatch {
    pub bytes: u64,
    /// Half the 95% confidence interval.
    pub error_bytes: u64,
    /// Whether LRU falls short even at `bytes`, the largest capacity simulated.
    pub at_least: bool,
}

/// A value for each goal. Each is absent while its denominator is zero.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Measures<T> {
    pub hit_ratio: Option<T>,
    pub byte_hit_ratio: Option<T>,
    pub delay_savings: Option<T>,
}

impl<T: Copy> Measures<T> {
    fn from_array([hit_ratio, byte_hit_ratio, delay_savings]: [Option<T>; 3]) -> Self {
        Self {
            hit_ratio,
            byte_hit_ratio,
            delay_savings,
        }
    }

    pub fn to_array(self) -> [Option<T>; 3] {
        [self.hit_ratio, self.byte_hit_ratio, self.delay_savings]
    }

    fn map<U: Copy>(self, convert: impl Fn(T) -> U) -> Measures<U> {
        Measures::from_array(self.to_array().map(|measure| measure.map(&convert)))
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct LeaderReport {
    pub policy: String,
    pub reason: String,
    pub changes: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ShadowReport {
    pub policy: String,
    pub requests: u64,
    #[serde(flatten)]
    pub estimates: Measures<Estimate>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Estimate {
    pub value: f64,
    /// Half the 95% confidence interval.
    pub error: f64,
    /// The live cache's ratio on the same requests.
    pub live: f64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Gain {
    pub value: f64,
    pub error: f64,
}

impl Daemon {
    pub async fn report(&self) -> Report {
        let mut caches = Vec::new();
        self.each_slot(async |slot| caches.push(CacheReport::of(slot)))
            .await;
        let latency = self.query_latency.borrow();
        Report {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            socket: self.socket.display().to_string(),
            uptime_seconds: self.started.elapsed().as_secs_f64(),
            connections: self.connections.get(),
            queries: latency.count(),
            query_seconds: latency.total.as_secs_f64(),
            default_policy: self.default_tuning().policy.to_string(),
            config_error: self.config_error.borrow().clone(),
            snapshot: self
                .saver
                .as_ref()
                .map(|saver| saver.report.borrow().clone()),
            caches,
        }
    }
}

impl Report {
    pub fn cache(&self, name: &str) -> Option<&CacheReport> {
        let at = self.caches.binary_search_by_key(&name, |cache| &cache.name);
        at.ok().map(|at| &self.caches[at])
    }

    /// Warnings for the operator, one sentence each.
    pub fn problems(&self) -> impl Iterator<Item = String> {
        let config = self
            .config_error
            .iter()
            .map(|error| format!("the last reload was refused: {error}"));
        let snapshot = self
            .snapshot
            .iter()
            .flat_map(|it| it.set_aside.iter().chain(&it.error));
        let suspended = self.caches.iter().filter_map(|cache| {
            let why = cache.origin.suspended.as_ref()?;
            Some(format!(
                "the plugin has stopped governing cache {}: {why}",
                cache.name
            ))
        });
        config.chain(snapshot.cloned()).chain(suspended)
    }
}

impl CacheReport {
    pub fn of(slot: &Slot) -> Self {
        let cache = slot.cache.borrow();
        let configured = &slot.configured.borrow().policy;
        let stats = cache.stats();
        let counters = stats.counters;
        let spared = gain::spared(&stats, slot.suspended.borrow().is_some());
        let origin = OriginReport {
            requests: counters.requests(),
            requested_bytes: counters.requested_bytes(),
            origin_requests: counters.origin_requests(),
            origin_bytes: counters.origin_bytes,
            misses: counters.misses,
            refreshes: counters.refreshes,
            revalidations: counters.revalidations,
            departures: Departures::of(&counters),
            spared: spared.ok(),
            gain_unknown: spared.err().map(String::from),
            nothing_to_decide: gain::nothing_to_decide(&stats),
            front: stats.limits.is_some_and(|limits| limits.front),
            suspended: slot.suspended.borrow().clone(),
        };
        let shadows: Vec<_> = stats.shadows.into_iter().map(ShadowReport::from).collect();
        let lru = shadows
            .iter()
            .find(|shadow| shadow.policy == "lru" && !stats.watch_only);
        let gain = |lru: Estimate| Gain {
            value: lru.live - lru.value,
            error: lru.error,
        };
        Self {
            name: slot.name.clone(),
            policy: stats.policy,
            configured_policy: (configured != cache.spec()).then(|| configured.to_string()),
            watch_only: stats.watch_only,
            connections: slot.connections.get(),
            objects: stats.objects,
            bytes: stats.bytes,
            capacity_bytes: stats.capacity,
            history: stats.history,
            hits: counters.hits,
            unknown_hits: counters.unknown_hits,
            hit_bytes: counters.hit_bytes,
            admits: counters.admits,
            admitted_bytes: counters.admitted_bytes,
            evictions: counters.evictions,
            evicted_bytes: counters.evicted_bytes,
            kept: counters.kept,
            removes: counters.removes,
            fallbacks: counters.fallbacks,
            aged: counters.aged,
            rejected: slot.rejected.get(),
            delay_saved_seconds: counters.delay_saved_us as f64 / 1e6,
            delay_spent_seconds: counters.delay_spent_us as f64 / 1e6,
            ratios: Measures::from_array([
                saved_share(origin.requests, origin.origin_requests),
                saved_share(origin.requested_bytes, origin.origin_bytes),
                share(
                    counters.delay_saved_us as f64,
                    counters.delay_spent_us as f64,
                ),
            ]),
            last_aging_pass: stats.last_pass.map(|pass| AgingPassReport {
                at_unix_seconds: pass.unix_ms / 1000,
                idle_requests: pass.idle,
                cut: pass.cut,
                earlier_at_unix_seconds: pass.earlier.map(|(unix_ms, _)| unix_ms / 1000),
                earlier_cut: pass.earlier.map(|(_, cut)| cut),
            }),
            leader: stats.leader.map(
                |cache::Leader {
                     policy,
                     reason,
                     changes,
                 }| LeaderReport {
                    policy,
                    reason,
                    changes,
                },
            ),
            sampling: stats.sampling,
            gain_over_lru: lru.map(|lru| lru.estimates.map(gain)),
            sizing: stats.sizing.zip(stats.capacity).map(SizingReport::from),
            shadows,
            origin,
        }
    }

    /// The reply to `STATS`.
    pub fn stats_fields(&self) -> String {
        let Self {
            objects,
            bytes,
            hits,
            admits,
            evictions,
            aged,
            rejected,
            policy,
            ..
        } = self;
        let Self {
            unknown_hits,
            hit_bytes,
            admitted_bytes,
            evicted_bytes,
            kept,
            removes,
            fallbacks,
            ..
        } = self;
        let mode = if self.watch_only { "watch" } else { "govern" };
        format!(
            "objects={objects} bytes={bytes} hits={hits} admits={admits} evictions={evictions} \
             aged={aged} rejected={rejected} policy={policy} mode={mode} \
             unknown_hits={unknown_hits} hit_bytes={hit_bytes} admitted_bytes={admitted_bytes} \
             evicted_bytes={evicted_bytes} kept={kept} removes={removes} fallbacks={fallbacks}"
        )
    }
}

impl From<cache::ShadowStats> for ShadowReport {
    fn from(stats: cache::ShadowStats) -> Self {
        let estimates = Measures::from_array(stats.measures());
        Self {
            policy: stats.policy,
            requests: stats.requests,
            estimates: estimates.map(|cache::Estimate { value, error, live }| Estimate {
                value,
                error,
                live,
            }),
        }
    }
}

impl From<(cache::Sizing, u64)> for SizingReport {
    fn from((sizing, capacity): (cache::Sizing, u64)) -> Self {
        let in_bytes = |found: cache::Match| LruMatch {
            bytes: (found.factor * capacity as f64) as u64,
            error_bytes: (found.error * capacity as f64) as u64,
            at_least: found.is_beyond,
        };
        Self {
            half: ShadowReport::from(sizing.half).estimates,
            twice: ShadowReport::from(sizing.twice).estimates,
            lru_match: Measures::from_array(sizing.lru_match).map(in_bytes),
        }
    }
}

/// `won / (won + lost)`, or `None` if both are zero.
pub fn share(won: f64, lost: f64) -> Option<f64> {
    (won + lost > 0.0).then(|| won / (won + lost))
}

/// `1 - at_origin / requested`, or `None` if nothing was requested.
pub fn saved_share(requested: u64, at_origin: u64) -> Option<f64> {
    (requested > 0).then(|| requested.saturating_sub(at_origin) as f64 / requested as f64)
}
