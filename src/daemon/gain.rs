//! Derives from a cache's statistics the traffic that the origin was spared, or why that is
//! unknown, and whether eviction matters in the cache at all.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::cache::{Counters, Stats};

/// The gain is reported only if each source of error is below this share of all requests, or of all
/// bytes.
const TOLERANCE: f64 = 0.015;

/// LRU is at a performance cliff if doubling the capacity would raise its hit ratio by more than
/// this, and also by more than `CLIFF_FACTOR`. The gain is then reported as unknown.
const CLIFF_RISE: f64 = 0.15;
/// The factor by which doubling the capacity must multiply LRU's hit ratio to mark a cliff.
/// Independent requests can at most double the hit ratio; a loop raises it far more.
const CLIFF_FACTOR: f64 = 2.5;
/// The rise that marks a cliff where the stock proxy seldom evicts. Such a proxy serves about 3/4 of
/// a loop over 4/3 of its capacity, and all of it with twice the room.
const SELDOM_EVICTING_CLIFF_RISE: f64 = 0.25;

/// Eviction has little effect if it accounts for less than this share of the departures.
const MIN_EVICTED_SHARE: f64 = 0.25;
/// The departures needed before `MIN_EVICTED_SHARE` is tested.
const MIN_DEPARTURES: u64 = 20;

/// nginx's default for `inactive`, in seconds. Few caches fill in that time.
const SHORT_INACTIVE_SECONDS: f32 = 600.0;

/// The origin's traffic under the stock proxy, minus its actual traffic. Negative for a loss.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Spared {
    pub requests: i64,
    pub bytes: i64,
}

/// Why objects left the cache.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Departures {
    /// Evicted by evictd or by the proxy. Includes victims that were given back, so that the
    /// counter never falls.
    pub evicted: u64,
    /// Dropped or replaced once stale.
    pub expired: u64,
    pub inactive: u64,
    pub purged: u64,
}

/// Why no policy can gain much in a cache, and what would change that.
#[derive(Clone, Serialize, Deserialize)]
pub struct NothingToDecide {
    pub cause: String,
    pub remedy: String,
    /// False if the cache may simply be too new to have filled.
    pub is_lasting: bool,
}

impl Departures {
    pub fn of(counters: &Counters) -> Self {
        Self {
            evicted: counters.evictions.saturating_add(counters.evicted_by_proxy),
            expired: counters.expired,
            inactive: counters.inactive,
            purged: counters.purged,
        }
    }

    pub fn by_reason(&self) -> [(&'static str, &u64); 4] {
        [
            ("evicted", &self.evicted),
            ("expired", &self.expired),
            ("inactive", &self.inactive),
            ("purged", &self.purged),
        ]
    }
}

/// The traffic that the origin was spared, or a clause that tells the operator why it is unknown.
pub fn spared(stats: &Stats, is_suspended: bool) -> Result<Spared, &'static str> {
    let counters = &stats.counters;
    let limits = (stats.limits).ok_or("no client has stated the proxy's limits")?;
    if limits.front || counters.evictions == 0 {
        return Ok(Spared::default());
    }
    if is_suspended {
        return Err("the plugin has suspended itself, so its events may mislead");
    }
    if counters.with_lifetime == 0 {
        return Err("the client reports no lifetimes");
    }
    let baseline = (stats.shadows.iter().find(|shadow| shadow.policy == "lru"))
        .ok_or("lru, which stands for the stock proxy, is not among the shadows")?;
    let hits = baseline.hit_ratio.value;
    let at_twice = stats.sizing.as_ref().map_or(0.0, |it| it.lru_at_twice);
    // A proxy that seldom evicts keeps most of a loop, so its hits do not multiply with more room.
    let cliff = match limits.evictions_per_second {
        Some(_) => hits + SELDOM_EVICTING_CLIFF_RISE,
        None => (hits + CLIFF_RISE).max(hits * CLIFF_FACTOR),
    };
    if at_twice > cliff {
        return Err(
            "the requests loop over about what the cache holds, so a little more room would change the stock proxy's hits greatly",
        );
    }
    let share = |count: u64| count as f64 / counters.requests().max(1) as f64;
    let uncertainties = [
        (
            share(counters.purged),
            "many objects were purged, and a purge of one that evictd had evicted goes unheard",
        ),
        (
            share(counters.failures),
            "the origin often failed, so there is no telling what it would have sent",
        ),
        (
            share(counters.unknown_hits),
            "many hits were on objects that evictd did not know",
        ),
        (
            baseline.abandoned_bytes / counters.requested_bytes().max(1) as f64,
            "the stock proxy would have cut large replies off at its nuke_limit, and which ones is chance",
        ),
        (
            baseline.hit_ratio.error.max(baseline.byte_hit_ratio.error),
            "the sample of the requests is too small as yet",
        ),
    ];
    if let Some((_, why)) = uncertainties.iter().find(|(share, _)| *share > TOLERANCE) {
        return Err(why);
    }
    let [requests, bytes] = baseline.extra_at_origin.map(|it| it.round() as i64);
    Ok(Spared { requests, bytes })
}

pub fn nothing_to_decide(stats: &Stats) -> Option<NothingToDecide> {
    let limits = stats.limits?;
    let Departures {
        evicted,
        expired,
        inactive,
        ..
    } = Departures::of(&stats.counters);
    let left = evicted.saturating_add(expired).saturating_add(inactive);
    let is_rarely_evicted =
        left >= MIN_DEPARTURES && (evicted as f64) < left as f64 * MIN_EVICTED_SHARE;
    if evicted > 0 && !is_rarely_evicted {
        return None;
    }
    let seconds = Duration::try_from_secs_f32(limits.inactive.unwrap_or(0.0).round());
    let span = humantime::format_duration(seconds.unwrap_or_default());
    let longer_inactive = "raise inactive, to days, so that the size is the limit";
    let (cause, remedy, is_lasting) = if evicted == 0 && limits.bytes.is_none() {
        let remedy = "give it one (max_size in nginx), and a long inactive";
        ("the cache has no limit on its size".into(), remedy, true)
    } else if is_rarely_evicted && inactive >= expired {
        let cause = format!("inactive={span} removes most objects before their room is needed");
        (cause, longer_inactive, true)
    } else if is_rarely_evicted {
        let remedy = "let replies live longer, or be revalidated or served when stale";
        (
            "most objects expire before their room is needed".into(),
            remedy,
            true,
        )
    } else if limits
        .inactive
        .is_some_and(|it| it <= SHORT_INACTIVE_SECONDS)
    {
        let cause = format!("the cache has never been full, and inactive={span} may keep it so");
        (cause, longer_inactive, true)
    } else {
        let remedy =
            "none while it is filling; if it never fills, a smaller cache would do as well";
        ("the cache has never been full".into(), remedy, false)
    };
    Some(NothingToDecide {
        cause,
        remedy: remedy.into(),
        is_lasting,
    })
}
