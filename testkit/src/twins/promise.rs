//! Rule 5: the gain that `evictd simulate` promises from the stock proxy's own log.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::Value;

use super::Options;
use super::proxy::Twin;
use super::record::Load;
use super::scenario::{Feature, Scenario};
use crate::process::run;

/// A promise is for a cache of one size that evictd governs throughout.
pub const UNFORESEEN: [Feature; 6] = [
    Feature::Soak,
    Feature::Resize,
    Feature::DaemonKilled,
    Feature::Watch,
    Feature::Off,
    Feature::Detach,
];

/// The requests and bytes that the origin is to be spared, or why nothing is promised.
pub fn promise(
    options: &Options,
    _scenario: &Scenario,
    stock: &dyn Twin,
    capacity: u64,
) -> Result<Result<Load, String>> {
    let mut command = Command::new(options.evictd()?);
    command.args(["simulate", "--json", "--capacity"]);
    let printed = run(command.arg(capacity.to_string()).arg(stock.access_log()?))?;
    fs::write(stock.folder().join("simulate.json"), &printed)?;
    let report: Value = serde_json::from_str(&printed)?;
    let number = |path| {
        let value = report.pointer(path).and_then(Value::as_f64);
        value.with_context(|| format!("simulate's report has no {path}"))
    };
    let hit_ratio = number("/answer/earned/hit_ratio")? - number("/answer/lru/hit_ratio")?;
    Ok(Ok(Load {
        requests: hit_ratio * number("/trace/requests")?,
        bytes: number("/answer/lru/fetched_bytes")? - number("/answer/earned/fetched_bytes")?,
    }))
}
