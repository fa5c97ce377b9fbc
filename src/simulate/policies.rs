//! What a simulation can run: the daemon's policies, and references that see the future.

use std::fmt;
use std::str::FromStr;

use super::belady::Reference;
use super::replay::Order;
use crate::policy::{Spec, catalog};

const LRU: &str = "lru";

/// The policies tried by default. Of tied policies the first is recommended, so the simplest
/// choices lead the list.
const USUAL: [&str; 17] = [
    LRU,
    "auto:goal=balanced",
    "auto:goal=hits",
    "auto:goal=bytes",
    "auto:goal=latency",
    "lppb-r2",
    "alfu",
    "luv:goal=hits",
    "luv:goal=bytes",
    "luv:goal=latency",
    "tdif",
    "gdsf",
    "lfuda",
    "sieve",
    "s3-fifo",
    "belady",
    "belady-size",
];

/// The policies tried on a long trace: evictd's default, and the fixed policies that replay
/// fastest.
const FEW: [&str; 5] = [LRU, "auto:goal=balanced", "gdsf", "sieve", "s3-fifo"];
/// Added to [`FEW`] if there is only one capacity.
const OTHER_GOALS: [&str; 2] = ["auto:goal=hits", "auto:goal=bytes"];

#[derive(Clone, Debug, PartialEq)]
pub enum SimulatedPolicy {
    Online(Spec),
    Reference(Reference),
}

impl SimulatedPolicy {
    /// The set to try when the user names none.
    pub fn usual(has_latencies: bool) -> Vec<Self> {
        let all = USUAL.into_iter().map(Self::built_in);
        all.filter(|policy| has_latencies || !policy.needs_latency())
            .collect()
    }

    /// The set to try on a long trace.
    pub fn few(with_other_goals: bool) -> Vec<Self> {
        let (first, fixed) = FEW.split_at(2);
        let goals = OTHER_GOALS.iter().filter(|_| with_other_goals);
        let all = first.iter().chain(goals).chain(fixed);
        all.map(|text| Self::built_in(text)).collect()
    }

    /// LRU and evictd's default.
    pub fn fewest() -> Vec<Self> {
        FEW[..2].iter().map(|text| Self::built_in(text)).collect()
    }

    /// Whether the daemon runs this unless told otherwise.
    pub fn is_default(&self) -> bool {
        let goal = self.spec().and_then(Spec::auto_goal);
        goal.is_some() && goal == Spec::default().auto_goal()
    }

    /// The stock proxies' policy, and the baseline of every comparison.
    pub fn lru() -> Self {
        Self::built_in(LRU)
    }

    fn built_in(text: &str) -> Self {
        text.parse().expect("built-in specs are valid")
    }

    pub fn spec(&self) -> Option<&Spec> {
        match self {
            Self::Online(spec) => Some(spec),
            Self::Reference(_) => None,
        }
    }

    pub fn needs_latency(&self) -> bool {
        self.spec().is_some_and(Spec::needs_latency)
    }

    pub fn usual_order(&self) -> Order {
        self.spec().map_or(Order::EvictFirst, Order::usual_for)
    }
}

impl FromStr for SimulatedPolicy {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut references = Reference::ALL.into_iter();
        if let Some(reference) =
            references.find(|reference| text.trim().eq_ignore_ascii_case(reference.name()))
        {
            return Ok(Self::Reference(reference));
        }
        text.parse::<Spec>().map(Self::Online).map_err(|error| {
            if catalog().iter().any(|entry| text.starts_with(entry.name)) {
                return error.to_string();
            }
            format!(
                "{error}; the references are {}",
                Reference::ALL.map(Reference::name).join(", ")
            )
        })
    }
}

impl fmt::Display for SimulatedPolicy {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Online(spec) => spec.fmt(f),
            Self::Reference(reference) => f.pad(reference.name()),
        }
    }
}
