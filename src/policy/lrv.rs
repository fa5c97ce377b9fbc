//! LRV. Rizzo and Vicisano, "Replacement Policies for a Proxy Cache" (2000).
//!
//! The value is `P * (1 - D(idle)) * c / s`. `P` is the chance of another request, given the count,
//! or for a first request the size. `D` is the distribution of the gaps between an object's
//! requests. Both are counted as the cache runs.

use super::banded::{FadingFormula, banded};
use super::param::{ADMISSION, GOAL, Param};
use super::{Entry, Goal, Object, Past, Traffic};

pub const ENTRY: Entry = Entry::new(
    "lrv",
    "lowest relative value: the chance of another request * cost / size",
    "byte hit ratio, where many objects are asked for once",
    |spec| {
        banded(Lrv {
            goal: spec.goal(),
            requests: [0; GROUPS],
            followed: [0; GROUPS],
            gaps_from: [0; GROUPS],
        })
    },
)
.taking(&[
    Param {
        default: "bytes",
        ..GOAL
    },
    ADMISSION,
])
.needing_history();

/// Objects with a higher reference count share the statistics of this one.
const HIGHEST_COUNT: u32 = 10;

/// Groups of statistics: one for each count, and for first requests one for each bit length of the
/// size. The histogram of gaps has the same length, which is more than any gap needs.
const GROUPS: usize = HIGHEST_COUNT as usize + 1 + 64;

/// All counters are halved when one of them reaches this value, so that old traffic fades.
const MEMORY: u64 = 1 << 20;

struct Lrv {
    goal: Goal,
    /// The requests of each group.
    requests: [u64; GROUPS],
    followed: [u64; GROUPS],
    /// At `b`, the gaps of at least `2^b` ticks.
    gaps_from: [u64; GROUPS],
}

fn group(refs: u32, object: &Object) -> usize {
    match refs {
        1 => HIGHEST_COUNT as usize + object.size_class(),
        _ => refs.min(HIGHEST_COUNT) as usize,
    }
}

impl Lrv {
    fn count(&mut self, object: &Object, gap: Option<u64>) {
        let requests = &mut self.requests[group(object.refs, object)];
        *requests += 1;
        let is_full = *requests >= MEMORY || self.gaps_from[0] >= MEMORY;
        if let Some(gap) = gap {
            self.followed[group(object.refs - 1, object)] += 1;
            let reached = &mut self.gaps_from[..=gap.max(1).ilog2() as usize];
            reached.iter_mut().for_each(|gaps| *gaps += 1);
        }
        if is_full {
            self.figures().for_each(|figure| *figure /= 2);
        }
    }

    fn figures(&mut self) -> impl Iterator<Item = &mut u64> {
        [&mut self.requests, &mut self.followed, &mut self.gaps_from]
            .into_iter()
            .flatten()
    }
}

impl FadingFormula for Lrv {
    fn weight(&self, _note: u64, object: &Object, traffic: &Traffic) -> f64 {
        let group = group(object.refs, object);
        // Laplace's rule of succession, which gives 1/2 without data. After a swap, some requests were
        // never counted.
        let chance = (self.followed[group] + 1) as f64 / (self.requests[group] + 2) as f64;
        chance.min(1.0) * self.goal.worth(object, traffic) / object.weight()
    }

    fn fading(&self, _note: u64, object: &Object, now: u64) -> f64 {
        let idle = (now - object.last_used).max(1);
        let bits = idle.ilog2() as usize;
        let [from, beyond] = [bits, bits + 1].map(|at| self.gaps_from[at] as f64);
        let longer = from - (from - beyond) * (idle as f64 / (1u64 << bits) as f64 - 1.0);
        (longer + 1.0) / (self.gaps_from[0] + 1) as f64
    }

    fn admitted(&mut self, past: Option<Past>, object: &Object) -> u64 {
        self.count(object, past.map(|past| past.idle));
        0
    }

    fn hit(&mut self, _note: u64, idle: u64, object: &Object) -> u64 {
        self.count(object, Some(idle));
        0
    }

    fn state(&self) -> Vec<u64> {
        [self.requests, self.followed, self.gaps_from].concat()
    }

    fn restore_state(&mut self, state: &[u64]) {
        (self.figures().zip(state)).for_each(|(figure, &saved)| *figure = saved.min(2 * MEMORY));
    }
}
