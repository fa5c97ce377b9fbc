//! The replay of bu95-b19 through a reverse proxy whose cache is 1% of the trace's unique bytes.

use anyhow::Result;

use crate::attach::StockProxy;
use crate::origin::Origin;
use crate::replay::{Pace, Tally, replay};
use crate::trace::{self, Request};

const MIB: u64 = 1 << 20;
/// Squid stores nothing larger by default, and Varnish fails a fetch that exceeds its storage.
const MAX_OBJECT_BYTES: u64 = 4_000_000;
pub const PACE: Pace = Pace {
    requests_per_second: 1000.0,
    missed_bytes_per_second: 3e6,
};
const SAMPLE_PERIOD: usize = 2000;

pub const TABLE_HEAD: &str =
    "| proxy | eviction | hit ratio | byte hit ratio | mean stored | peak stored |
|---|---|---|---|---|---|";

pub struct Trace {
    requests: Vec<Request>,
    pub cache_size: u64,
}

impl Trace {
    /// Reads the trace, or only its first `limit` requests.
    pub fn read(limit: Option<usize>) -> Result<Self> {
        let mut requests = trace::read(&trace::folder().join("bu95-b19.csv.gz"))?;
        let cache_size = (trace::unique_bytes(&requests) / 100 + MIB / 2) / MIB * MIB;
        requests.retain(|request| request.size <= MAX_OBJECT_BYTES);
        requests.truncate(limit.unwrap_or(usize::MAX));
        Ok(Self {
            requests,
            cache_size,
        })
    }

    pub fn summary(&self) -> String {
        let (count, size) = (self.requests.len(), self.cache_size / MIB);
        format!("{count} requests, a cache of {size} MiB")
    }

    /// `upkeep` is called before the first request, and then every few seconds.
    pub fn replay<P: StockProxy>(
        &self,
        proxy: &mut P,
        origin: &Origin,
        mut upkeep: impl FnMut(&mut P) -> Result<()>,
    ) -> Result<Outcome> {
        let mut outcome = Outcome::default();
        let mut client = proxy.client();
        for requests in self.requests.chunks(SAMPLE_PERIOD) {
            upkeep(proxy)?;
            outcome.tally += replay(&mut client, origin, requests.iter().copied(), PACE, |_| ())?;
            if outcome.tally.requests > self.requests.len() as u64 / 10 {
                outcome.stored.push(proxy.stored_bytes());
            }
        }
        Ok(outcome)
    }
}

#[derive(Default)]
pub struct Outcome {
    tally: Tally,
    /// Samples of the real storage, after the first tenth of the trace.
    stored: Vec<u64>,
}

impl Outcome {
    /// In points of hit ratio.
    pub fn gain_over(&self, other: &Self) -> f64 {
        100.0 * (self.tally.hit_ratio() - other.tally.hit_ratio())
    }

    /// The end of a row under [`TABLE_HEAD`].
    pub fn cells(&self) -> String {
        let mean = self.stored.iter().sum::<u64>() / self.stored.len().max(1) as u64;
        let peak = self.stored.iter().copied().max().unwrap_or(0);
        let [mean, peak] = [mean, peak].map(|bytes| bytes as f64 / MIB as f64);
        let [hits, bytes] =
            [self.tally.hit_ratio(), self.tally.byte_hit_ratio()].map(|ratio| 100.0 * ratio);
        format!("{hits:.1}% | {bytes:.1}% | {mean:.1} MiB | {peak:.1} MiB |")
    }
}
