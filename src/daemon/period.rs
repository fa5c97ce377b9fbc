//! A timer's period, as written in flags and in the configuration.

use std::str::FromStr;
use std::time::Duration;

use serde::Deserialize;

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Period(pub Duration);

impl TryFrom<String> for Period {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let allowed = Duration::from_millis(1)..=Duration::from_secs(365 * 24 * 3600);
        let period = humantime::parse_duration(text)
            .ok()
            .filter(|period| allowed.contains(period));
        period.map(Self).ok_or_else(|| {
            format!("{text:?} is not a period from 1ms to 365d, such as 500ms, 10s or 5m")
        })
    }
}
