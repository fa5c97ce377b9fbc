//! The two policies between which `auto` chooses. The tuner, in `cache::shadows`, compares them on the
//! live traffic, and the one that does better, the leader, evicts.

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

/// LRU, by which the stock proxies evict.
pub fn baseline() -> Spec {
    spec("lru".into())
}

/// The policy that leads until LRU has done better.
pub fn forecast(goal: Goal) -> Spec {
    spec(format!("forecast:goal={}", goal.name()))
}

/// The ordering that a store starts with when told to run `spec`.
pub fn starting_policy(spec: &Spec) -> Spec {
    (spec.auto_goal()).map_or_else(|| spec.clone(), forecast)
}
