//! The GreedyDual family: the value is `L + worth`, with `L` the value of the last victim as it stood
//! at the object's latest reference.
//!
//! Cao and Irani, "Cost-Aware WWW Proxy Caching Algorithms" (1997); Arlitt, Cherkasova, Dilley,
//! Friedrich and Jin, "Evaluating Content Management Techniques for Web Proxy Caches" (2000).

use super::param::{ADMISSION, GOAL, HISTORY, Kind, Param};
use super::ranked::{Formula, ranked};
use super::{Entry, Goal, Object, Traffic};

pub const GD_SIZE: Entry = Entry::new(
    "gd-size",
    "GreedyDual-Size: L + cost / size",
    "hit ratio, where counts say little",
    |spec| {
        ranked(GreedyDual {
            goal: spec.goal(),
            counts: false,
        })
    },
)
.taking(&[
    Param {
        about: "what a miss costs: hits, bytes, latency, balanced or packets",
        kind: Kind::Goal(Goal::ALL),
        ..GOAL
    },
    ADMISSION,
]);

pub const GDSF: Entry = Entry::new(
    "gdsf",
    "GreedyDual-Size-Frequency: L + count * cost / size",
    "hit ratio with nothing to tune; Squid's heap GDSF",
    |spec| {
        ranked(GreedyDual {
            goal: spec.goal(),
            counts: true,
        })
    },
)
.taking(&[GOAL, HISTORY, ADMISSION]);

pub const LFUDA: Entry = Entry::new(
    "lfuda",
    "LFU with dynamic aging: L + count",
    "byte hit ratio with nothing to tune; Squid's heap LFUDA",
    |_| {
        ranked(GreedyDual {
            goal: Goal::Bytes,
            counts: true,
        })
    },
);

struct GreedyDual {
    goal: Goal,
    counts: bool,
}

impl Formula for GreedyDual {
    fn value(&self, floor_then: f64, _floor: f64, object: &Object, traffic: &Traffic) -> f64 {
        let refs = if self.counts {
            f64::from(object.refs)
        } else {
            1.0
        };
        floor_then + refs * self.goal.worth(object, traffic) / object.weight()
    }

    fn credit(&self, floor: f64, _object: &Object) -> f64 {
        floor
    }

    fn floor_after(&self, _floor: f64, value: f64, _victim: &Object, _traffic: &Traffic) -> f64 {
        value
    }
}
