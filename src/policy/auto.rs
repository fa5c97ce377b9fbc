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

/// The candidates for a cache of this scale. Most are shared with the next.
pub fn candidates(goal: Goal, scale: u32) -> Vec<Spec> {
    let goal = goal.name();
    let gdsf = |admission| format!("gdsf:goal={goal},history=true{admission}");
    // Half-lives run from a fraction of the number of objects to hundreds of times that.
    let luv = |step: u32, admission| {
        let lambda = 0.125_f64.powi((scale + step) as i32);
        format!("luv:lambda={lambda:.1e},goal={goal},history=true{admission}")
    };
    let (spared, competing) = ("", ",admission=true");
    let mut all = vec![gdsf(spared), gdsf(competing), "s3-fifo".into()];
    all.extend((0..=3).map(|step| luv(step, spared)));
    all.extend((1..=3).map(|step| luv(step, competing)));
    all.extend(
        [spared, competing]
            .map(|admission| format!("luv:lambda=0,goal={goal},history=true{admission}")),
    );
    all.into_iter().map(spec).collect()
}
