//! Decides whether a replay's gain may be promised: only if the replay of LRU gives the log's hits,
//! and the gain's standard error is small.

use serde::Serialize;

use super::infer::{Cause, Logged};
use super::outcome::{Measure, Ratios};
use super::proxy::Proxy;
use crate::trace::{Stats, Totals};

/// The most that the replayed LRU's hit ratio may differ from the log's, in points. In trials with
/// real proxies, replays whose gain came true were within this limit, and the others were 4 or more
/// points off.
const TOLERATED_HIT_POINTS: f64 = 1.5;
/// The most that the byte hit ratios may differ, in points, for the gain in bytes to be promised.
const TOLERATED_BYTE_POINTS: f64 = 1.5;
/// A gain below this number of points in both measures is within the replay's error, and is
/// reported as no help.
const SMALL_GAIN_POINTS: f64 = 1.0;
/// The largest share of Varnish's hits that may have no known lifetime. Such a hit may have been in
/// grace, and have reached the origin.
const TOLERATED_UNKNOWN_LIFETIMES: f64 = 0.2;
/// A gain is not promised if its standard error exceeds this number of points, which is half of the
/// error that a promise may have.
const TOLERATED_ERROR_POINTS: f64 = 1.0;
/// The most requests for slices that the log may hide, as a share of those that it shows. The error
/// of the gain is about this share of the gain in bytes.
const TOLERATED_HIDDEN_SLICES: f64 = 0.1;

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

    /// The gain in hits and in bytes, in points.
    pub fn points(&self) -> [f64; 2] {
        [self.hit_ratio_gain, self.byte_hit_ratio_gain].map(|gain| 100.0 * gain)
    }

    pub fn is_small(&self) -> bool {
        100.0 * self.hit_ratio_gain.max(self.byte_hit_ratio_gain) < SMALL_GAIN_POINTS
    }
}

/// The standard errors of a gain in points, for hits and for bytes, by source.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Uncertainty {
    /// The standard deviation among replays at slightly different capacities.
    pub between_replays: [f64; 2],
    /// The error from estimating how objects are cached.
    pub from_estimates: [f64; 2],
    /// The error in bytes from which large objects happen to be kept. If chance decides each miss
    /// that a policy could win, the error is of the order of `sqrt(sum of size^2)`.
    pub from_sizes: f64,
}

impl Uncertainty {
    pub fn new(mean: Gain, replays: &[Gain], trace: &Stats, logged: &Logged) -> Self {
        let deviation = |at: usize| {
            let square = |gain: &Gain| (gain.points()[at] - mean.points()[at]).powi(2);
            (replays.iter().map(square).sum::<f64>() / (replays.len() - 1) as f64).sqrt()
        };
        let requested_bytes = trace.requested.all().object_bytes as f64;
        Self {
            between_replays: [0, 1].map(deviation),
            from_sizes: 100.0 * logged.evicted_bytes_squared.sqrt() / requested_bytes,
            from_estimates: (mean.points()).map(|points| points.abs() * logged.relative_error),
        }
    }

    /// The combined standard error, for hits and for bytes.
    pub fn points(&self) -> [f64; 2] {
        let [hits, bytes] =
            [0, 1].map(|at| self.between_replays[at].hypot(self.from_estimates[at]));
        [hits, bytes.hypot(self.from_sizes)]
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
    Uncertain,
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
    HiddenFragments,
    ReplayDiffers,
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
    pub uncertainty: Uncertainty,
}

impl Check {
    pub fn new(
        trace: &Stats,
        logged: &Logged,
        replayed: &Totals,
        uncertainty: Uncertainty,
    ) -> Self {
        let ratios = |served: &Totals| Ratios::new(served.all(), trace.requested.all());
        Self {
            replayed: ratios(replayed),
            logged: ratios(&logged.spared_if_empty),
            fitting_capacity: None,
            uncertainty,
        }
    }

    /// By how many points the replay is above the log.
    pub fn excess(&self, measure: Measure) -> f64 {
        self.replayed.percent(measure) - self.logged.percent(measure)
    }

    /// The reason, if any, not to promise the gain in bytes along with that in hits.
    pub fn byte_obstacle(&self, proxy: &Proxy, logged: &Logged) -> Option<NoBytePromise> {
        if proxy.settings.has_esi {
            Some(NoBytePromise::HiddenFragments)
        } else if proxy.settings.keep_s > Some(0.0) && logged.misses.count(Cause::Expired) > 0 {
            Some(NoBytePromise::HiddenRevalidations)
        } else if self.uncertainty.points()[1] > TOLERATED_ERROR_POINTS {
            Some(NoBytePromise::FewLargeObjects)
        } else if self.excess(Measure::Bytes).abs() > TOLERATED_BYTE_POINTS {
            Some(NoBytePromise::ReplayDiffers)
        } else {
            None
        }
    }

    /// The reason, if any, to promise nothing although the log has statuses and the capacity is
    /// known.
    pub fn obstacle(&self, trace: &Stats, proxy: &Proxy, logged: &Logged) -> Option<NoPromise> {
        let tolerated = TOLERATED_UNKNOWN_LIFETIMES * logged.spared.all().requests as f64;
        let tolerated_slices = TOLERATED_HIDDEN_SLICES * trace.requested.all().requests as f64;
        if proxy.settings.unsupported.is_some() || logged.hidden_slices as f64 > tolerated_slices {
            Some(NoPromise::UnsupportedSetting)
        } else if self.excess(Measure::Hits).abs() > TOLERATED_HIT_POINTS || logged.stores_late {
            Some(NoPromise::ReplayDiffers)
        } else if logged.hits_of_unknown_lifetime as f64 > tolerated {
            Some(NoPromise::LifetimesUnknown)
        } else if self.uncertainty.points()[0] > TOLERATED_ERROR_POINTS {
            Some(NoPromise::Uncertain)
        } else {
            None
        }
    }
}
