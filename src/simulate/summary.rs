//! The summary: a policy's gain over LRU at the operator's capacity, and the capacity at which LRU
//! would do as well.

use anyhow::Result;
use serde::Serialize;

use super::policies::SimulatedPolicy;
use super::promise::{Check, Gain, NoBytePromise, NoPromise};
use crate::trace::{Stats, Totals};

/// The fewest repeated requests for a comparison. With fewer, chance moves a hit ratio by more than
/// policies differ.
pub const ENOUGH_REPEATS: u64 = 1000;
/// A log is too short unless LRU fetches at least this multiple of the capacity. With less, the cache
/// evicts nothing for most of the log.
const ENOUGH_FILLS: u128 = 2;
/// The bisection for LRU's capacity stops at a relative error of `1 / PRECISION`.
const PRECISION: u64 = 50;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum TooShort {
    FewRepeats,
    CacheHardlyFills,
}

/// A cache's results in the two measures that need no latencies.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Performance {
    pub hit_ratio: f64,
    pub fetched_bytes: u64,
}

impl Performance {
    pub fn new(served: &Totals, trace: &Stats) -> Self {
        let (served, requested) = (served.all(), trace.requested.all());
        let fetched = requested.object_bytes - served.object_bytes;
        Self {
            hit_ratio: served.requests as f64 / requested.requests as f64,
            fetched_bytes: fetched.try_into().unwrap_or(u64::MAX),
        }
    }

    /// Whether this is at least as good as `other` in hits, and in bytes.
    fn reaches(&self, other: &Self) -> [bool; 2] {
        [
            self.hit_ratio >= other.hit_ratio,
            self.fetched_bytes <= other.fetched_bytes,
        ]
    }
}

pub struct Summary {
    pub policy: SimulatedPolicy,
    pub capacity: u64,
    pub achieved: Performance,
    pub lru: Performance,
    pub gain: Gain,
    pub too_short: Option<TooShort>,
    /// None if the log has no statuses, or the capacity is a guess.
    pub check: Option<Check>,
    /// None if the gain is promised.
    pub no_promise: Option<NoPromise>,
    pub no_byte_promise: Option<NoBytePromise>,
    /// The capacities at which LRU has as many hits, and fetches as few bytes.
    pub lru_needs: Option<[u64; 2]>,
}

impl Summary {
    /// Why the log is too short for a comparison, if it is. A full cache holds `full_bytes`.
    pub fn too_short(trace: &Stats, full_bytes: u64, lru: &Performance) -> Option<TooShort> {
        if trace.repeated.all().requests < ENOUGH_REPEATS {
            Some(TooShort::FewRepeats)
        } else if trace.all.unique_bytes <= full_bytes
            || u128::from(lru.fetched_bytes) < ENOUGH_FILLS * u128::from(full_bytes)
        {
            Some(TooShort::CacheHardlyFills)
        } else {
            None
        }
    }
}

/// Finds by bisection the capacity at which LRU reaches `goal` in hits and, if `N` is 2, in bytes.
/// `curve` has LRU's known results, including one that reaches the goal. `replay` computes its
/// results at further capacities.
pub fn lru_needs<const N: usize>(
    goal: &Performance,
    mut curve: Vec<(u64, Performance)>,
    mut replay: impl FnMut(&[u64]) -> Result<Vec<Performance>>,
) -> Result<[u64; N]> {
    loop {
        let brackets = std::array::from_fn(|measure| {
            let enough = curve
                .iter()
                .filter(|(_, achieved)| achieved.reaches(goal)[measure]);
            let high = enough.map(|(capacity, _)| *capacity).min().unwrap_or(0);
            let below = curve
                .iter()
                .map(|(capacity, _)| *capacity)
                .filter(|low| *low < high);
            (below.max().unwrap_or(0), high)
        });
        let middle = |(low, high): (u64, u64)| {
            let mean = (low.max(high / 16) as f64 * high as f64).sqrt() as u64;
            (high - low > (high / PRECISION).max(1)).then(|| mean.clamp(low + 1, high - 1))
        };
        let mut probes: Vec<_> = brackets.into_iter().filter_map(middle).collect();
        probes.dedup();
        if probes.is_empty() {
            return Ok(brackets.map(|(_, high)| high));
        }
        curve.extend(probes.iter().copied().zip(replay(&probes)?));
    }
}
