//! What an operator chooses for a cache: its policy and its shadows.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::cache::MAX_SHADOWS;
use crate::policy::{Spec, SpecError};

impl Serialize for Spec {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Spec {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        String::deserialize(from)?
            .parse()
            .map_err(serde::de::Error::custom)
    }
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Tuning {
    pub policy: Spec,
    pub shadows: Shadows,
}

/// New values for some fields of a [`Tuning`].
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Change {
    pub policy: Option<Spec>,
    pub shadows: Option<Shadows>,
}

impl Tuning {
    pub fn with(self, change: &Change) -> Self {
        Self {
            policy: change.policy.clone().unwrap_or(self.policy),
            shadows: change.shadows.clone().unwrap_or(self.shadows),
        }
    }

    /// The settings that are different in `new`.
    pub fn change_to(&self, new: &Self) -> Change {
        Change {
            policy: (self.policy != new.policy).then(|| new.policy.clone()),
            shadows: (self.shadows != new.shadows).then(|| new.shadows.clone()),
        }
    }
}

impl Change {
    /// Adds the settings of a later change.
    pub fn extend(&mut self, later: &Self) {
        self.policy = later.policy.clone().or(self.policy.take());
        self.shadows = later.shadows.clone().or(self.shadows.take());
    }

    /// Clears the settings that `later` overrides.
    pub fn clear_overridden(&mut self, later: &Self) {
        self.policy.take_if(|_| later.policy.is_some());
        self.shadows.take_if(|_| later.shadows.is_some());
    }
}

/// A list of at most `MAX_SHADOWS` distinct policies.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Vec<Spec>")]
pub struct Shadows(Vec<Spec>);

#[derive(Debug, thiserror::Error)]
pub enum ShadowsError {
    #[error("a cache has at most {MAX_SHADOWS} shadows")]
    TooMany,
    #[error(transparent)]
    Spec(#[from] SpecError),
}

impl Shadows {
    /// Parses the words of a request or a command line: specs, or `none`.
    pub fn parse<'a>(words: impl IntoIterator<Item = &'a str>) -> Result<Self, ShadowsError> {
        match words.into_iter().collect::<Vec<_>>()[..] {
            [word] if word.eq_ignore_ascii_case("none") => Ok(Self(Vec::new())),
            ref words => words
                .iter()
                .map(|word| word.parse())
                .collect::<Result<Vec<_>, _>>()?
                .try_into(),
        }
    }

    /// The reverse of [`Self::parse`].
    pub fn words(specs: &[Spec]) -> String {
        let words: Vec<_> = specs.iter().map(Spec::to_string).collect();
        if words.is_empty() {
            "none".into()
        } else {
            words.join(" ")
        }
    }

    pub fn specs(&self) -> &[Spec] {
        &self.0
    }
}

impl TryFrom<Vec<Spec>> for Shadows {
    type Error = ShadowsError;

    fn try_from(specs: Vec<Spec>) -> Result<Self, ShadowsError> {
        let mut different = Vec::new();
        for spec in specs {
            if !different.contains(&spec) {
                different.push(spec);
            }
            if different.len() > MAX_SHADOWS {
                return Err(ShadowsError::TooMany);
            }
        }
        Ok(Self(different))
    }
}

impl Default for Shadows {
    fn default() -> Self {
        Self(vec!["lru".parse().expect("lru is a policy")])
    }
}
