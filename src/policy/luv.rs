//! LUV. Bahn, Noh, Min and Koh, "Using Full Reference History for Efficient Document Replacement
//! in Web Caches" (1999).
//!
//! The value is `(c / s) * H`, where the heat `H` sums `2^(-lambda * age)` over all references.
//! All objects cool alike, so `log2(c * H / s) + lambda * last_used` gives the same order at any
//! later time, and cannot underflow.
//!
//! `grace` is not the paper's. A second request often follows soon after the first, even for an
//! object that will never be popular, and one decay rate cannot serve both time scales. So a rank
//! below the floor, that of the highest victim so far, is lifted to just above it: by `grace`
//! times the share of the floor's value that the object has.

use std::f64::consts::LN_2;

use super::param::{ADMISSION, GOAL, HISTORY, Kind, Param};
use super::ranked::{Formula, ranked};
use super::{Entry, Goal, Object, Traffic};

pub const ENTRY: Entry = Entry::new(
    "luv",
    "cost per byte, times all references weighted by their age",
    "any goal, once lambda suits the traffic",
    |spec| {
        ranked(Luv {
            lambda: spec.number("lambda"),
            goal: spec.goal(),
            grace: spec.number("grace"),
        })
    },
)
.taking(&[
    Param {
        name: "lambda",
        default: "0.0001",
        about: "a reference loses half its weight in 1/lambda requests; 0 never forgets",
        kind: Kind::Number(0.0, 1.0),
    },
    GOAL,
    Param {
        name: "grace",
        default: "0",
        about: "keeps even a cheap object for a while after each reference; 0 is the paper's LUV",
        kind: Kind::Number(0.0, 1.0),
    },
    HISTORY,
    ADMISSION,
]);

struct Luv {
    lambda: f64,
    goal: Goal,
    grace: f64,
}

impl Formula for Luv {
    const CREDIT_SURVIVES: bool = true;
    const FIRST_FLOOR: f64 = f64::NEG_INFINITY;

    fn value(&self, heat: f64, floor: f64, object: &Object, traffic: &Traffic) -> f64 {
        let cost = self.goal.worth(object, traffic);
        let rank = (cost / object.weight() * heat).log2() + self.lambda * object.last_used as f64;
        if self.grace == 0.0 || rank >= floor + self.grace {
            return rank;
        }
        floor + self.grace * (rank - floor).min(0.0).exp2()
    }

    fn floor_after(&self, floor: f64, value: f64, _victim: &Object, _traffic: &Traffic) -> f64 {
        floor.max(value)
    }

    /// References that the policy did not see are taken to be evenly spread from admission to last use.
    fn credit(&self, _floor: f64, object: &Object) -> f64 {
        let refs = f64::from(object.refs);
        let decay = self.lambda * LN_2 * (object.last_used - object.admitted_at) as f64;
        if object.refs == 1 || decay < f64::EPSILON {
            return refs;
        }
        let step = decay / (refs - 1.0);
        (-step * refs).exp_m1() / (-step).exp_m1()
    }

    fn credit_on_reference(&self, heat: f64, idle: u64, _floor: f64, _object: &Object) -> f64 {
        heat * (-self.lambda * idle as f64).exp2() + 1.0
    }
}
