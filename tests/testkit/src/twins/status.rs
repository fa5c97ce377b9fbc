//! Rule 4: follows the gain that `evictd status` reports through a run, beside the origins' difference.
//!
//! A run is cut into spans at its incidents. Spans in which the daemon is dead or the origin is down
//! are left out: in an outage, what reaches the origin depends on retries and probes. Until evictd
//! first stops governing, the reported gain has to match. From then on the daemon cannot know what
//! the stock proxy holds, and may report too little, but still not too much.

use serde_json::Value;

use super::record::{Claim, Load};

/// The totals at one moment at which no request is under way.
#[derive(Clone, Debug)]
pub struct Reading {
    pub stated: Result<Load, String>,
    pub seen: Load,
    pub demand: Load,
}

pub struct Spans {
    pub while_governing: Option<Claim>,
    /// Why `status` could not know, the first time that it said so while evictd governed.
    pub unknown: Option<String>,
    pub later: Claim,
    /// evictd has governed since the start.
    pub is_unbroken: bool,
    /// The start of the span under way, if that is compared.
    start: Option<Claim>,
}

impl Spans {
    pub fn new() -> Self {
        Self {
            while_governing: None,
            unknown: None,
            later: Claim::default(),
            is_unbroken: true,
            start: Some(Claim::default()),
        }
    }

    pub fn begin(&mut self, reading: Reading) {
        self.start = reading.claim().ok();
    }

    pub fn end(&mut self, reading: Reading) {
        let Some(start) = self.start.take() else {
            return;
        };
        let extend = |sum: Claim, end: Claim| Claim {
            stated: sum.stated + end.stated - start.stated,
            seen: sum.seen + end.seen - start.seen,
            demand: sum.demand + end.demand - start.demand,
        };
        match (reading.claim(), self.is_unbroken) {
            (Ok(end), true) => {
                self.while_governing = Some(extend(self.while_governing.unwrap_or_default(), end))
            }
            (Ok(end), false) => self.later = extend(self.later, end),
            (Err(why), true) => self.unknown = self.unknown.take().or(Some(why)),
            (Err(_), false) => {}
        }
    }
}

impl Reading {
    fn claim(self) -> Result<Claim, String> {
        Ok(Claim {
            stated: self.stated?,
            seen: self.seen,
            demand: self.demand,
        })
    }
}

/// What a report says that the origin was spared by all caches, or why it cannot know.
pub fn spared(report: &Value) -> Result<Load, String> {
    let caches = report["caches"].as_array().map_or(&[][..], Vec::as_slice);
    let is_named = |cache: &Value, part| cache["name"].as_str().is_some_and(|it| it.contains(part));
    let has_disk = caches.iter().any(|cache| is_named(cache, ":disk"));
    let number = |value: &Value| value.as_f64().unwrap_or(0.0);
    caches.iter().try_fold(Load::default(), |sum, cache| {
        let spared = match cache.get("spared") {
            Some(Value::Null) => {
                return Err(cache["gain_unknown"].as_str().unwrap_or_default().into());
            }
            Some(spared) => Load {
                requests: number(&spared["requests"]),
                bytes: number(&spared["bytes"]),
            },
            // Release 0.1.1 has only ratios, and counts a hit in Squid's memory for the disk too.
            None if has_disk && is_named(cache, ":memory") => Load::default(),
            None => {
                let gain = |measure, hits, misses| {
                    number(&cache["gain_over_lru"][measure]["value"])
                        * (number(&cache[hits]) + number(&cache[misses]))
                };
                Load {
                    requests: gain("hit_ratio", "hits", "admits"),
                    bytes: gain("byte_hit_ratio", "hit_bytes", "admitted_bytes"),
                }
            }
        };
        Ok(sum + spared)
    })
}
