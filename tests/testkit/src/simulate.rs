//! `evictd simulate` as a program would run it.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::process::run;

/// One policy's hit ratio on a trace, from 0 to 1, with a cache of `capacity` bytes.
pub fn hit_ratio(evictd: &Path, trace: &Path, policy: &str, capacity: u64) -> Result<f64> {
    let mut command = Command::new(evictd);
    command.args(["simulate", "--json", "--policy", policy, "--capacity"]);
    let printed = run(command.arg(capacity.to_string()).arg(trace))?;
    let report: serde_json::Value = serde_json::from_str(&printed)?;
    report["results"][0]["hit_ratio"]
        .as_f64()
        .context("the report has no hit_ratio")
}
