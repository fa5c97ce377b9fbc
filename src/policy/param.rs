//! The parameters that policies take, and the values each allows.

use std::time::Duration;

use super::Goal;

pub struct Param {
    pub name: &'static str,
    pub default: &'static str,
    pub about: &'static str,
    pub(super) kind: Kind,
}

impl Param {
    /// An exponent in a formula, limited so that no value overflows.
    pub(super) const fn exponent(
        name: &'static str,
        default: &'static str,
        about: &'static str,
    ) -> Self {
        Self {
            name,
            default,
            about,
            kind: Kind::Number(0.0, 4.0),
        }
    }
}

pub(super) enum Kind {
    Flag,
    /// A number between these two, inclusive.
    Number(f64, f64),
    Whole(u32, u32),
    /// Above 0 and below 1.
    Fraction,
    Goal(&'static [Goal]),
    Duration,
    Span,
}

/// A length of time, in requests or by the wall clock.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Span {
    Requests(u64),
    Time(Duration),
    /// Derived from the traffic.
    Auto,
    Never,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Value {
    Flag(bool),
    Number(f64),
    Goal(Goal),
    Span(Span),
}

pub(super) const ADMISSION: Param = Param {
    name: "admission",
    default: "false",
    about: "whether the newest object may itself be named when the proxy stores first and trims after",
    kind: Kind::Flag,
};

pub(super) const HISTORY: Param = Param {
    name: "history",
    default: "false",
    about: "remember the references of a bounded number of evicted objects",
    kind: Kind::Flag,
};

pub(super) const GOAL: Param = Param {
    name: "goal",
    default: "hits",
    about: "what a miss costs: hits, bytes, latency or balanced",
    kind: Kind::Goal(Goal::COMMON),
};

impl Kind {
    pub fn parse(&self, text: &str) -> Option<Value> {
        let number = || text.parse::<f64>().ok();
        let duration = || humantime::parse_duration(text).ok();
        match *self {
            Kind::Flag => text.parse().ok().map(Value::Flag),
            Kind::Number(low, high) => number()
                .filter(|n| (low..=high).contains(n))
                .map(Value::Number),
            Kind::Whole(low, high) => (text.parse().ok())
                .filter(|n| (low..=high).contains(n))
                .map(|n: u32| Value::Number(n.into())),
            Kind::Fraction => number().filter(|&n| n > 0.0 && n < 1.0).map(Value::Number),
            Kind::Goal(goals) => goals
                .iter()
                .find(|goal| goal.name() == text)
                .copied()
                .map(Value::Goal),
            Kind::Duration => number()
                .filter(|ms| ms.is_finite() && *ms >= 0.0)
                .or_else(|| duration().map(|time| time.as_nanos() as f64 / 1e6))
                .map(Value::Number),
            Kind::Span if text == "auto" => Some(Value::Span(Span::Auto)),
            Kind::Span if text == "never" => Some(Value::Span(Span::Never)),
            Kind::Span => text
                .parse()
                .ok()
                .map(Span::Requests)
                .or_else(|| duration().map(Span::Time))
                .map(Value::Span),
        }
    }

    pub fn allowed(&self) -> String {
        match self {
            Kind::Flag => "true or false".into(),
            Kind::Number(low, high) => format!("a number from {low} to {high}"),
            Kind::Whole(low, high) => format!("a whole number from {low} to {high}"),
            Kind::Fraction => "a number above 0 and below 1".into(),
            Kind::Goal(goals) => {
                let names: Vec<_> = goals.iter().map(|goal| goal.name()).collect();
                format!("one of {}", names.join(", "))
            }
            Kind::Duration => "a duration such as 250ms or 2s".into(),
            Kind::Span => {
                "a number of requests, or a duration such as 90s or 6h, or auto, or never".into()
            }
        }
    }
}
