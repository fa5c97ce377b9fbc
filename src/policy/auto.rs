//! The candidates of `auto`. Both are ordinary policies; the cache's tuner races them on the live
//! traffic and evicts by the leader.

use super::param::{GOAL, Param};
use super::{Entry, Goal, Spec};

pub const ENTRY: Entry = Entry::new(
    "auto",
    "evicts by forecast, and by LRU for as long as that does better",
    "everything: say what you want and leave the tuning to it",
    |spec| starting_policy(spec).build(),
)
.taking(&[Param {
    default: "balanced",
    ..GOAL
}])
.needing_model();

fn spec(text: String) -> Spec {
    text.parse().expect("candidates are valid specs")
}

/// The policy by which proxies evict for themselves.
pub fn baseline() -> Spec {
    spec("lru".into())
}

/// The first leads until the second has done better.
pub fn candidates(goal: Goal) -> [Spec; 2] {
    [spec(format!("forecast:goal={}", goal.name())), baseline()]
}

/// The ordering that a store starts with when told to run `spec`.
pub fn starting_policy(spec: &Spec) -> Spec {
    (spec.auto_goal()).map_or_else(|| spec.clone(), |goal| candidates(goal)[0].clone())
}
