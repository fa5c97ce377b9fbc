//! Decides whether a replay's gain may be promised: only if the replay of LRU gives the log's hits.

use serde::Serialize;

use super::infer::{Cause, Logged};
use super::outcome::{Measure, Ratios};
use super::proxy::Proxy;
use crate::trace::{Stats, Totals};

/// Beside real proxies, replays whose gain came true were within this many points of the logged hit
/// ratio, and those whose gain did not were 4 or more off.
const TOLERATED_HIT_POINTS: f64 = 1.5;
/// The same for bytes, where a few large objects make more noise.
const TOLERATED_BYTE_POINTS: f64 = 3.0;
/// A gain under this many points in both measures is within the replay's error.
const SMALL_GAIN_POINTS: f64 = 1.0;
/// A gain in bytes is not promised if chance alone can move it by more points than this.
const TOLERATED_BYTE_NOISE_POINTS: f64 = 2.0;
/// The share of the hits that may lack a lifetime, where the log hides hits on stale copies.
const TOLERATED_UNKNOWN_LIFETIMES: f64 = 0.2;

/// What a policy adds to the stock proxy's ratios, as shares of 1.
#[derive(Clone, Copy, Debug)]
pub struct Gain {
    pub hit_ratio_gain: f64,
    pub byte_hit_ratio_gain: f64,
}

impl Gain {
    pub fn new(own: &Ratios, other: &Ratios) -> Self {
        let gain = |measure| (own.percent(measure) - other.percent(measure)) / 100.0;
        Self {
            hit_ratio_gain: gain(Measure::Hits),
            byte_hit_ratio_gain: gain(Measure::Bytes),
        }
    }

    pub fn is_small(&self) -> bool {
        100.0 * self.hit_ratio_gain.max(self.byte_hit_ratio_gain) < SMALL_GAIN_POINTS
    }
}

/// Why nothing is promised.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum NoPromise {
    TooShort,
    Ideal,
    NoStatuses,
    CapacityUnknown,
    UnsupportedSetting,
    ReplayDiffers,
    LifetimesUnknown,
}

impl NoPromise {
    /// Whether the replay's gain is the most that the proxy could get.
    pub fn leaves_upper_bound(self) -> bool {
        matches!(
            self,
            Self::Ideal | Self::NoStatuses | Self::LifetimesUnknown
        )
    }

    /// Whether the replay's figures say nothing of the proxy.
    pub fn voids_figures(self) -> bool {
        matches!(
            self,
            Self::TooShort | Self::UnsupportedSetting | Self::ReplayDiffers
        )
    }
}

/// Why the gain in hits is promised, and that in bytes is not.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum NoBytePromise {
    FewLargeObjects,
    HiddenRevalidations,
}

impl NoBytePromise {
    pub fn find(trace: &Stats, proxy: &Proxy, logged: &Logged) -> Option<Self> {
        // Two standard deviations, if each miss that could be won is won by the toss of a coin.
        let noise_bytes = logged.evicted_bytes_squared.sqrt();
        let noise_points = 100.0 * noise_bytes / trace.requested.all().object_bytes as f64;
        if proxy.settings.keep_s > Some(0.0) && logged.misses.count(Cause::Expired) > 0 {
            Some(Self::HiddenRevalidations)
        } else {
            (noise_points > TOLERATED_BYTE_NOISE_POINTS).then_some(Self::FewLargeObjects)
        }
    }
}

/// The replay of the stock proxy beside its log.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Check {
    pub replayed: Ratios,
    /// As if the proxy had started empty.
    pub logged: Ratios,
    /// Where the two differ, the capacity at which the replay has the logged hits, if there is one.
    pub fitting_capacity: Option<u64>,
}

impl Check {
    pub fn new(trace: &Stats, logged: &Logged, replayed: &Totals) -> Self {
        let ratios = |served: &Totals| Ratios::new(served.all(), trace.requested.all());
        Self {
            replayed: ratios(replayed),
            logged: ratios(&logged.spared_if_empty),
            fitting_capacity: None,
        }
    }

    /// By how many points the replay is above the log.
    pub fn excess(&self, measure: Measure) -> f64 {
        self.replayed.percent(measure) - self.logged.percent(measure)
    }

    /// The first measure in which the two are too far apart.
    pub fn mismatch(&self) -> Option<Measure> {
        let limits = [
            (Measure::Hits, TOLERATED_HIT_POINTS),
            (Measure::Bytes, TOLERATED_BYTE_POINTS),
        ];
        let mut exceeded = limits.into_iter();
        let exceeded = exceeded.find(|(measure, limit)| self.excess(*measure).abs() > *limit);
        exceeded.map(|(measure, _)| measure)
    }

    /// What stands in the way of a promise from a log with statuses, at the proxy's own capacity.
    pub fn obstacle(&self, proxy: &Proxy, logged: &Logged) -> Option<NoPromise> {
        let tolerated = TOLERATED_UNKNOWN_LIFETIMES * logged.spared.all().requests as f64;
        if proxy.settings.unsupported.is_some() {
            Some(NoPromise::UnsupportedSetting)
        } else if self.mismatch().is_some() || logged.stores_late {
            Some(NoPromise::ReplayDiffers)
        } else if logged.hits_of_unknown_lifetime as f64 > tolerated {
            Some(NoPromise::LifetimesUnknown)
        } else {
            None
        }
    }
}
