//! The hit ratios at other capacities, and how large an LRU cache would have to be to match the live
//! one.

use super::comparison::Scaled;
use super::report::{Estimate, ShadowStats};
use crate::policy::Spec;
use crate::policy::auto::baseline as lru;

/// The capacities at which the cache's own policy runs as a shadow, as binary logarithms of the factor.
const OWN_DOUBLINGS: [i8; 2] = [-1, 1];
/// The capacities at which LRU runs as a shadow, as binary logarithms of the factor.
const LRU_DOUBLINGS: [i8; 3] = [1, 2, 3];
pub const SHADOWS: usize = OWN_DOUBLINGS.len() + LRU_DOUBLINGS.len();

#[derive(Clone, Debug, PartialEq)]
pub struct Sizing {
    pub half: ShadowStats,
    pub twice: ShadowStats,
    /// The hit ratio of LRU at twice the capacity.
    pub lru_at_twice: f64,
    /// For the hit ratio, the byte hit ratio and the delay savings.
    pub lru_match: [Option<Match>; 3],
}

/// The capacity at which LRU has the same ratio, as a multiple of the present one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Match {
    /// From 1 to the largest multiple that is tried.
    pub factor: f64,
    /// Half the width of the 95% interval due to sampling.
    pub error: f64,
    /// Whether LRU is behind even at the largest capacity that is tried.
    pub is_beyond: bool,
}

/// The shadows that the report needs. They run only while LRU is among the operator's shadows.
pub fn shadows(own: &Spec, listed: &[Spec]) -> Vec<Scaled> {
    if !listed.contains(&lru()) {
        return Vec::new();
    }
    let own_ones = OWN_DOUBLINGS.map(|doublings| (own.clone(), doublings));
    let lru_ones = LRU_DOUBLINGS.map(|doublings| (lru(), doublings));
    let lru_ones = lru_ones.into_iter().filter(|it| !own_ones.contains(it));
    own_ones.iter().cloned().chain(lru_ones).collect()
}

/// `watched` says that the live figures are the proxy's, and the policy's own are a shadow's.
pub fn report(
    own: &Spec,
    watched: bool,
    find: impl Fn(&Scaled) -> Option<ShadowStats>,
) -> Option<Sizing> {
    let [half, twice] = OWN_DOUBLINGS.map(|doublings| find(&(own.clone(), doublings)));
    let lru_ones = [0].into_iter().chain(LRU_DOUBLINGS);
    let lru_ones: Vec<_> = lru_ones
        .map(|doublings| find(&(lru(), doublings)))
        .collect::<Option<_>>()?;
    let shadowed = find(&(own.clone(), 0)).filter(|_| watched);
    let matching = |measure: usize| {
        let gain = |it: Estimate| it.value - it.live;
        let aim = shadowed
            .as_ref()
            .and_then(|it| it.measures()[measure])
            .map_or(0.0, gain);
        let leads = lru_ones
            .iter()
            .map(|it| it.measures()[measure].map(|it| (gain(it) - aim, it.error)));
        Some(crossing(&leads.collect::<Option<Vec<_>>>()?))
    };
    Some(Sizing {
        half: half?,
        twice: twice?,
        lru_at_twice: lru_ones[1].hit_ratio.value,
        lru_match: std::array::from_fn(matching),
    })
}

/// The factor at which LRU's lead crosses zero, by interpolation. `leads` has that lead and its error
/// at 1, 2, 4 and 8 times the capacity.
fn crossing(leads: &[(f64, f64)]) -> Match {
    let doublings = |sign: f64| {
        let lead = |at: usize| leads[at].0 + sign * leads[at].1;
        Some(match (0..leads.len()).find(|&at| lead(at) >= 0.0)? {
            0 => 0.0,
            at => at as f64 - lead(at) / (lead(at) - lead(at - 1)),
        })
    };
    let factor = |sign| doublings(sign).unwrap_or((leads.len() - 1) as f64).exp2();
    Match {
        factor: factor(0.0),
        error: (factor(-1.0) - factor(1.0)) / 2.0,
        is_beyond: doublings(0.0).is_none(),
    }
}
