//! A policy with its parameters, as written: `name[:key=value,...]`.

use std::fmt;
use std::str::FromStr;

use super::param::{Param, Span, Value};
use super::{Entry, Goal, Policy, auto, catalog};

/// The longest spec that is accepted.
const MAX_SPEC_BYTES: usize = 256;

/// A checked spec. It prints as it was written, in lower case; specs that mean the same are equal.
#[derive(Clone)]
pub struct Spec {
    entry: &'static Entry,
    /// One for each of the entry's parameters.
    values: Vec<Value>,
    text: String,
    /// Cached, as the shadows need it at every miss.
    admits_first: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum SpecError {
    #[error("a policy spec has at most {MAX_SPEC_BYTES} bytes")]
    TooLong,
    #[error("unknown policy {0:?}; the policies are {names}", names = policy_names())]
    UnknownPolicy(String),
    #[error(
        "{policy} has no parameter {given:?}; it takes {allowed}, written as {policy}:key=value,key=value"
    )]
    UnknownParam {
        policy: &'static str,
        given: String,
        allowed: String,
    },
    #[error("{policy}: {param} must be {allowed}, not {given:?}")]
    BadValue {
        policy: &'static str,
        param: &'static str,
        given: String,
        allowed: String,
    },
    #[error("{policy}: {param} is given twice")]
    Repeated {
        policy: &'static str,
        param: &'static str,
    },
}

fn policy_names() -> String {
    catalog()
        .iter()
        .map(|entry| entry.name)
        .collect::<Vec<_>>()
        .join(", ")
}

impl Spec {
    pub fn name(&self) -> &'static str {
        self.entry.name
    }

    /// Whether a simulation stores a miss before it evicts, unless told otherwise.
    pub fn admits_first(&self) -> bool {
        self.admits_first
    }

    /// Whether the ranking rests on fetch times.
    pub fn needs_latency(&self) -> bool {
        self.entry.needs_latency || self.get("goal") == Some(Value::Goal(Goal::Latency))
    }

    pub fn keeps_history(&self) -> bool {
        self.entry.needs_history || self.flag("history")
    }

    pub fn needs_model(&self) -> bool {
        self.entry.needs_model
    }

    /// Whether it starts aging passes of its own.
    pub fn paces_aging(&self) -> bool {
        self.values.contains(&Value::Span(Span::Auto))
    }

    pub fn uses_origins(&self) -> bool {
        let ages_them = |idle| idle != Value::Span(Span::Never);
        self.entry.needs_origins || self.get("origin_idle").is_some_and(ages_them)
    }

    /// The goal, if this is `auto`.
    pub fn auto_goal(&self) -> Option<Goal> {
        (self.name() == auto::ENTRY.name).then(|| self.goal())
    }

    /// Whether the two rank alike, so that a swap between them needs no new ordering.
    pub fn orders_like(&self, other: &Spec) -> bool {
        let mut pairs = self
            .entry
            .params
            .iter()
            .zip(self.values.iter().zip(&other.values));
        self.name() == other.name()
            && pairs.all(|(param, (a, b))| a == b || param.name == "admission")
    }

    /// An empty ordering.
    pub fn build(&self) -> Box<dyn Policy> {
        (self.entry.build)(self)
    }

    pub(super) fn flag(&self, name: &str) -> bool {
        self.get(name) == Some(Value::Flag(true))
    }

    pub(super) fn number(&self, name: &str) -> f64 {
        match self.get(name) {
            Some(Value::Number(number)) => number,
            _ => unreachable!("{} declares no number {name}", self.name()),
        }
    }

    pub(super) fn span(&self, name: &str) -> Span {
        match self.get(name) {
            Some(Value::Span(span)) => span,
            _ => unreachable!("{} declares no span {name}", self.name()),
        }
    }

    pub(super) fn goal(&self) -> Goal {
        match self.get("goal") {
            Some(Value::Goal(goal)) => goal,
            _ => unreachable!("{} declares no goal", self.name()),
        }
    }

    fn get(&self, name: &str) -> Option<Value> {
        let at = self
            .entry
            .params
            .iter()
            .position(|param| param.name == name)?;
        Some(self.values[at])
    }
}

impl FromStr for Spec {
    type Err = SpecError;

    fn from_str(text: &str) -> Result<Self, SpecError> {
        if text.len() > MAX_SPEC_BYTES {
            return Err(SpecError::TooLong);
        }
        // A spec travels as one word of a protocol line.
        let text = text
            .split_whitespace()
            .collect::<String>()
            .to_ascii_lowercase();
        let (name, settings) = text.split_once(':').unwrap_or((&text, ""));
        let entry = catalog()
            .iter()
            .find(|entry| entry.name == name)
            .ok_or_else(|| SpecError::UnknownPolicy(name.into()))?;

        let mut given = vec![None; entry.params.len()];
        for setting in settings.split_terminator(',') {
            let (key, value) = setting.split_once('=').unwrap_or((setting, ""));
            let at = position_of(entry, key)?;
            if given[at].replace(value).is_some() {
                return Err(SpecError::Repeated {
                    policy: entry.name,
                    param: entry.params[at].name,
                });
            }
        }
        let values = (entry.params.iter().zip(given))
            .map(|(param, given)| value_of(entry, param, given.unwrap_or(param.default)))
            .collect::<Result<_, _>>()?;
        let mut spec = Self {
            entry,
            values,
            text,
            admits_first: false,
        };
        spec.admits_first = spec.auto_goal().is_some() || spec.flag("admission");
        Ok(spec)
    }
}

fn position_of(entry: &Entry, key: &str) -> Result<usize, SpecError> {
    let names = || entry.params.iter().map(|param| param.name);
    names()
        .position(|name| name == key)
        .ok_or_else(|| SpecError::UnknownParam {
            policy: entry.name,
            given: key.into(),
            allowed: names().collect::<Vec<_>>().join(", "),
        })
}

fn value_of(entry: &Entry, param: &Param, text: &str) -> Result<Value, SpecError> {
    param.kind.parse(text).ok_or_else(|| SpecError::BadValue {
        policy: entry.name,
        param: param.name,
        given: text.into(),
        allowed: param.kind.allowed(),
    })
}

impl Default for Spec {
    fn default() -> Self {
        "auto:goal=balanced"
            .parse()
            .expect("the default spec is valid")
    }
}

impl PartialEq for Spec {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name() && self.values == other.values
    }
}

impl fmt::Display for Spec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&self.text)
    }
}

impl fmt::Debug for Spec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spec(text: &str) -> Spec {
        text.parse().unwrap()
    }

    #[test]
    fn every_policy_builds_from_its_bare_name() {
        for entry in catalog() {
            let spec = spec(entry.name);
            spec.build();
            assert_eq!(spec.to_string(), entry.name);
        }
    }

    #[test]
    fn specs_that_mean_the_same_are_equal() {
        assert_eq!(spec("LUV:goal=hits, lambda=1e-4"), spec("luv"));
        assert_eq!(spec("tdif:threshold=2s"), spec("tdif:threshold=2000"));
        assert_ne!(spec("luv:admission=true"), spec("luv"));
        assert!(spec("luv:admission=true").orders_like(&spec("luv")));
        assert!(!spec("luv:lambda=0").orders_like(&spec("luv")));
    }

    #[test]
    fn a_bad_spec_says_what_is_allowed() {
        for (text, expected) in [
            ("lur", "the policies are auto, forecast, lppb-r1"),
            ("", "unknown policy"),
            (
                "luv:beta=1",
                "it takes lambda, goal, grace, history, admission",
            ),
            ("lppb-r2:beta=1", "above 0 and below 1"),
            ("luv:lambda=NaN", "from 0 to 1"),
            ("luv:lambda", "from 0 to 1"),
            ("luv:goal=packets", "one of hits, bytes, latency, balanced,"),
            ("lppb-r1:idle=-5", "a number of requests, or a duration"),
            ("lru:admission=yes", "true or false"),
            ("lnc-r-w3:samples=1.5", "a whole number from 1 to 3"),
            ("alfu:p=1,p=2", "given twice"),
            (&"x".repeat(257), "at most 256 bytes"),
        ] {
            let message = text.parse::<Spec>().unwrap_err().to_string();
            assert!(message.contains(expected), "{text}: {message}");
        }
    }
}
