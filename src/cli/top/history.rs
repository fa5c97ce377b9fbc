//! What happened between one report and the next.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use crate::daemon::report::{CacheReport, Report, saved_share};

/// The samples kept for each cache: about the width of a graph in dots.
const SAMPLES: usize = 120;

pub struct History {
    pub latest: Report,
    /// The mean query latency in the last interval.
    pub query_seconds: Option<f64>,
    samples: BTreeMap<String, VecDeque<Sample>>,
}

/// One interval of one cache. Rates are per second.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub at: Instant,
    pub requests: f64,
    pub evictions: f64,
    pub fallbacks: f64,
    pub bytes: f64,
    pub hit_ratio: Option<f64>,
    pub byte_hit_ratio: Option<f64>,
    pub lru_hit_ratio: Option<f64>,
}

impl History {
    pub fn new(latest: Report) -> Self {
        Self {
            latest,
            query_seconds: None,
            samples: BTreeMap::new(),
        }
    }

    pub fn push(&mut self, report: Report) {
        let before = std::mem::replace(&mut self.latest, report);
        let now = &self.latest;
        let seconds = now.uptime_seconds - before.uptime_seconds;
        // After a restart the counters are those of a snapshot, and their difference means nothing.
        if now.pid != before.pid || seconds <= 0.0 {
            return;
        }
        let queries = now.queries.saturating_sub(before.queries);
        self.query_seconds =
            (queries > 0).then(|| (now.query_seconds - before.query_seconds) / queries as f64);
        self.samples.retain(|name, _| now.cache(name).is_some());
        for (old, new) in before
            .caches
            .iter()
            .filter_map(|old| Some((old, now.cache(&old.name)?)))
        {
            let samples = self.samples.entry(new.name.clone()).or_default();
            if samples.len() == SAMPLES {
                samples.pop_front();
            }
            samples.push_back(Sample::between(old, new, seconds));
        }
    }

    /// Oldest first.
    pub fn of(&self, cache: &str) -> impl DoubleEndedIterator<Item = &Sample> {
        self.samples.get(cache).into_iter().flatten()
    }
}

impl Sample {
    fn between(old: &CacheReport, new: &CacheReport, seconds: f64) -> Self {
        // Saturating, because the counters of a cache that was forgotten in between restart from
        // zero.
        let rise = |counter: fn(&CacheReport) -> u64| counter(new).saturating_sub(counter(old));
        let requests = rise(|it| it.origin.requests);
        let lru = lru_hits_and_requests(old).zip(lru_hits_and_requests(new));
        let lru = lru.filter(|(old, new)| new.1 > old.1);
        Self {
            at: Instant::now(),
            requests: requests as f64 / seconds,
            evictions: rise(|it| it.evictions) as f64 / seconds,
            fallbacks: rise(|it| it.fallbacks) as f64 / seconds,
            bytes: new.bytes as f64,
            hit_ratio: saved_share(requests, rise(|it| it.origin.origin_requests)),
            byte_hit_ratio: saved_share(
                rise(|it| it.origin.requested_bytes),
                rise(|it| it.origin.origin_bytes),
            ),
            lru_hit_ratio: lru
                .map(|(old, new)| ((new.0 - old.0) / (new.1 - old.1)).clamp(0.0, 1.0)),
        }
    }
}

fn lru_hits_and_requests(cache: &CacheReport) -> Option<(f64, f64)> {
    let lru = cache.shadows.iter().find(|shadow| shadow.policy == "lru")?;
    let requests = lru.requests as f64;
    Some((lru.estimates.hit_ratio?.value * requests, requests))
}
