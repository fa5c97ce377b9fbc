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

/// Leads until there is evidence: it forgets nothing, so it spoils the least for any successor.
pub fn first_leader(goal: Goal) -> Spec {
    spec(format!("luv:lambda=0,goal={},history=true", goal.name()))
}

/// The ordering that a store starts with when told to run `spec`.
pub fn starting_policy(spec: &Spec) -> Spec {
    spec.auto_goal().map_or_else(|| spec.clone(), first_leader)
}

/// Sorts caches by their number of objects, in steps of eight.
pub fn scale_of(objects: usize) -> u32 {
    objects.max(1).ilog(8)
}

/// The candidates for a cache of this scale. About half are shared with the next.
pub fn candidates(goal: Goal, scale: u32) -> Vec<Spec> {
    // Half-lives run from a fraction of the number of objects to hundreds of times that.
    let lambda = |step: u32| format!("{:.1e}", 0.125_f64.powi((scale + step) as i32));
    let never = || "0".to_owned();
    let (spared, competing) = ("", ",admission=true");
    let luv = [
        (lambda(0), spared),
        (lambda(1), spared),
        (lambda(2), spared),
        (never(), spared),
        (lambda(2), competing),
        (lambda(3), competing),
        (never(), competing),
        (lambda(1), ",grace=0.1,admission=true"),
        (lambda(2), ",grace=0.1,admission=true"),
        (lambda(2), ",grace=0.005,admission=true"),
    ];
    let goal = goal.name();
    let luv =
        luv.map(|(lambda, rest)| format!("luv:lambda={lambda},goal={goal},history=true{rest}"));
    let others = [
        format!("gdsf:goal={goal},history=true{competing}"),
        "s3-fifo".into(),
    ];
    luv.into_iter().chain(others).map(spec).collect()
}
