//! Decides whether a replay's gain may be promised: only if the replay of LRU gives the log's hits.

use serde::Serialize;

use super::infer::{Cause, Logged};
use super::outcome::{Measure, Ratios};
use super::proxy::Proxy;
use crate::trace::{Stats, Totals};

/// The most that the replayed LRU's hit ratio may differ from the log's, in points. In trials with
/// real proxies, replays whose gain came true were within this limit, and the others were 4 or more
/// points off.
const TOLERATED_HIT_POINTS: f64 = 1.5;
/// The most that the byte hit ratios may differ, in points. A few large objects make this measure
/// noisier.
const TOLERATED_BYTE_POINTS: f64 = 3.0;
/// A gain below this number of points in both measures is within the replay's error, and is
/// reported as no help.
const SMALL_GAIN_POINTS: f64 = 1.0;
/// The gain in bytes is not promised if its noise, at two standard deviations, exceeds this number
/// of points.
const TOLERATED_BYTE_NOISE_POINTS: f64 = 2.0;
/// The largest share of Varnish's hits that may have no known lifetime. Such a hit may have been in
/// grace, and have reached the origin.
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

/// Why the gain in bytes is not promised although the gain in hits is.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum NoBytePromise {
    FewLargeObjects,
    HiddenRevalidations,
}

impl NoBytePromise {
    pub fn find(trace: &Stats, proxy: &Proxy, logged: &Logged) -> Option<Self> {
        // If each evicted object's miss is avoided with probability 1/2, two standard deviations of
        // the saved bytes are sqrt(sum of size^2).
        let noise_bytes = logged.evicted_bytes_squared.sqrt();
        let noise_points = 100.0 * noise_bytes / trace.requested.all().object_bytes as f64;
        if proxy.settings.keep_s > Some(0.0) && logged.misses.count(Cause::Expired) > 0 {
            Some(Self::HiddenRevalidations)
        } else {
            (noise_points > TOLERATED_BYTE_NOISE_POINTS).then_some(Self::FewLargeObjects)
        }
    }
}

/// Compares the replay of the stock proxy with its log.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Check {
    pub replayed: Ratios,
    /// The log's ratios, with hits on first requests counted as misses, since the replay starts
    /// empty.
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

    /// The reason, if any, to promise nothing although the log has statuses and the capacity is
    /// known.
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
