//! An object's inter-arrival statistics, in four bytes.

use serde::{Deserialize, Serialize};

use crate::math::{each, exp2, log2, uniform};
use crate::params::{COUNT_HALF_LIVES, MEAN_GAPS};

/// A gap is stored as `GAP_STEPS * log2(gap + 1)`, so a byte reaches 2^32 ticks.
const GAP_STEPS: f32 = 8.0;
/// A count is stored as `COUNT_STEPS * log2(count)`, so a byte reaches 2^16 references.
const COUNT_STEPS: f32 = 16.0;
const STEPS: [f32; 4] = [GAP_STEPS, GAP_STEPS, COUNT_STEPS, COUNT_STEPS];

/// The last gap between references, the moving average of the gaps, and two exponentially decaying
/// reference counts, each as a logarithm. Snapshots hold these bytes. All zeros is the value after a
/// first reference; for an object with more references it means "unknown".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct InterArrival(pub [u8; 4]);

impl InterArrival {
    /// The statistics after a reference at the tick `now`, which follows `refs` others by `gap` ticks.
    #[inline]
    pub fn after(self, gap: u64, refs: u32, now: u64) -> Self {
        let gap = gap as f32;
        let [_, mean, counts @ ..] = each(self.logarithms(), exp2);
        let kept = each(
            [1.0, 1.0, COUNT_HALF_LIVES[0], COUNT_HALF_LIVES[1]],
            |half_life| exp2(-gap / half_life),
        );
        let gaps = if self == Self::default() {
            1
        } else {
            refs.clamp(1, MEAN_GAPS)
        };
        let values = [
            gap + 1.0,
            mean + (gap + 1.0 - mean) / gaps as f32,
            counts[0] * kept[2] + 1.0,
            counts[1] * kept[3] + 1.0,
        ];
        // Stochastic rounding, without which a large count would never rise by one more reference.
        let dither = uniform(now);
        Self(std::array::from_fn(|at| {
            (log2(values[at]) * STEPS[at] + dither) as u8
        }))
    }

    /// A lower bound on the last gap, which is stored rounded.
    #[inline]
    pub(crate) fn least_gap(self) -> u64 {
        exp2((f32::from(self.0[0]) - 1.0) / GAP_STEPS) as u64
    }

    /// The statistics of `refs` evenly spaced references. A decaying count then tends to `1 + half_life
    /// / (gap * ln 2)`, and `1 / ln 2` is 1.44.
    pub(crate) fn steady(gap: f32, refs: u32) -> Self {
        let count = |half_life: f32| log2((refs as f32).min(1.0 + 1.44 * half_life / (gap + 1.0)));
        let [fast, slow] = COUNT_HALF_LIVES.map(|half_life| (count(half_life) * COUNT_STEPS) as u8);
        let gap = (log2(gap + 1.0) * GAP_STEPS) as u8;
        Self([gap, gap, fast, slow])
    }

    #[inline(always)]
    pub(crate) fn logarithms(self) -> [f32; 4] {
        std::array::from_fn(|at| f32::from(self.0[at]) / STEPS[at])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn even_gaps_lead_to_the_steady_statistics() {
        let inter_arrival = (1..5000).fold(InterArrival::default(), |inter_arrival, refs| {
            inter_arrival.after(1000, refs, u64::from(refs) * 1000)
        });
        let expected = InterArrival::steady(1000.0, 5000).logarithms();
        for (found, expected) in inter_arrival.logarithms().into_iter().zip(expected) {
            assert!((found - expected).abs() < 1.0, "{found} for {expected}");
        }
    }
}
