//! The candidates of `auto`. Each is an ordinary policy; the cache's tuner races them on the live
//! traffic and evicts by the leader.

use super::param::{GOAL, Param};
use super::{Entry, Goal, Spec};

pub const ENTRY: Entry = Entry::new(
    "auto",
    "races several policies on the live traffic and evicts by the best",
    "everything: say what you want and leave the tuning to it",
    |spec| first_leader(spec.goal()).build(),
)
.taking(&[Param {
    default: "balanced",
    ..GOAL
}])
.needing_history();

fn spec(text: String) -> Spec {
    text.parse().expect("candidates are valid specs")
}

/// Leads until there is evidence.
pub fn first_leader(goal: Goal) -> Spec {
    spec(format!("gdsf:goal={},history=true", goal.name()))
}

/// The ordering that a store starts with when told to run `spec`.
pub fn starting_policy(spec: &Spec) -> Spec {
    spec.auto_goal().map_or_else(|| spec.clone(), first_leader)
}

/// The candidates for a cache of about `4^scale` objects. Most are shared with the next scale.
pub fn candidates(goal: Goal, scale: u32) -> Vec<Spec> {
    let goal = goal.name();
    let mut all = Vec::new();
    for admission in ["", ",admission=true"] {
        all.push(spec(format!("gdsf:goal={goal},history=true{admission}")));
        for step in 0..5 {
            let lambda = 4.0 * 0.25_f64.powi((scale + step) as i32);
            all.push(spec(format!(
                "luv:lambda={lambda:.1e},goal={goal},history=true{admission}"
            )));
        }
    }
    all.push(spec("s3-fifo".into()));
    all
}
