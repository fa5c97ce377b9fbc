//! The gain that `evictd simulate` promises from the stock proxy's own log. Rule 5 of
//! `docs/twin-trial.md` compares it with the measured gain.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::Value;

use super::Options;
use super::proxy::Twin;
use super::record::Load;
use super::scenario::{Feature, Proxy, Scenario};
use crate::process::run;

/// Features under which no promise is checked. `simulate` assumes a cache of one size that evictd
/// governs throughout.
pub const UNFORESEEN: [Feature; 7] = [
    Feature::NamePurges,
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
    scenario: &Scenario,
    stock: &dyn Twin,
    capacity: u64,
) -> Result<Result<Load, String>> {
    // The trial may be given an older evictd, which lacks this flag.
    let help = run(Command::new(options.evictd()?).args(["simulate", "--help"]))?;
    if !help.contains("--proxy-config") {
        return Ok(Err("this evictd cannot replay a proxy".into()));
    }
    let (config, flags) = match scenario.proxy {
        Proxy::Squid => ("squid.conf", String::new()),
        // A scenario that limits nginx by `min_free` has no `max_size`, so the capacity is passed.
        Proxy::Nginx => ("nginx.conf", format!("--zone main --capacity {capacity}")),
        Proxy::Varnish => {
            let storage = if scenario.has(Feature::File) {
                "varnish-file"
            } else {
                "varnish"
            };
            (
                "default.vcl",
                format!("--proxy {storage} --capacity {capacity}"),
            )
        }
    };
    let mut command = Command::new(options.evictd()?);
    command
        .args(["simulate", "--json"])
        .args(flags.split_whitespace());
    command
        .arg("--proxy-config")
        .arg(stock.folder().join(config));
    let printed = run(command.arg(stock.access_log()?))?;
    fs::write(stock.folder().join("simulate.json"), &printed)?;
    let report: Value = serde_json::from_str(&printed)?;
    if let Some(text) = report["answer"]["no_promise"]["text"].as_str() {
        return Ok(Err(text.into()));
    }
    let number = |path: &str| {
        let value = report.pointer(path).and_then(Value::as_f64);
        value.with_context(|| format!("simulate's report has no {path}"))
    };
    let bytes = number("/answer/lru/fetched_bytes")? - number("/answer/earned/fetched_bytes")?;
    // The gain is a share of the logged requests, which lack ESI's fragments.
    let requests = number("/replayed/requests")? + number("/replayed/unsized")?;
    Ok(Ok(Load {
        requests: number("/answer/promise/hit_ratio_gain")? * requests,
        // NaN if only the hits are promised, so that the bytes never count as over the limit.
        bytes: number("/answer/promise/byte_hit_ratio_gain").map_or(f64::NAN, |_| bytes),
    }))
}
