//! Estimates LRU's results at any capacity from a spatial hash sample of a long trace: one key in
//! `one_in`, replayed in `capacity / one_in`. This is SHARDS (Waldspurger, Park, Garthwaite and
//! Ahmad, "Efficient MRC Construction with SHARDS", 2015).

use anyhow::Result;

use super::policies::SimulatedPolicy;
use super::proxy::Proxy;
use super::replay::Order;
use super::schedule::{self, Job};
use super::spool::Spool;
use super::summary::Performance;
use crate::trace::{Request, Sums, Totals};

/// The target size of the sample, in requests. It gives a capacity to within a few percent.
const SAMPLED_REQUESTS: u64 = 1_000_000;

pub struct Sample {
    spool: Spool<Request>,
    one_in: u64,
    requested: Sums,
    proxy: Option<Proxy>,
    order: Order,
    /// Factors from the sample's misses and fetched bytes to the whole trace's miss ratio and
    /// fetched bytes.
    scale: [f64; 2],
}

impl Sample {
    /// `known` is what LRU gets on the whole trace at `capacity`. The estimates are scaled to it.
    pub fn new(
        whole: &Spool<Request>,
        proxy: Option<&Proxy>,
        order: Order,
        (capacity, known): (u64, &Performance),
    ) -> Result<Self> {
        let one_in = (whole.len() / SAMPLED_REQUESTS).max(1);
        let (mut spool, mut requested) = (Spool::new()?, Totals::default());
        for range in whole.batches() {
            let mut requests = whole.read(range)?;
            requests.retain(|request| request.key.is_multiple_of(one_in));
            requests.iter().for_each(|request| requested.add(request));
            spool.append(&requests)?;
        }
        let mut proxy = proxy.cloned();
        if let Some(keys) = proxy.as_mut().and_then(|it| it.settings.keys.as_mut()) {
            *keys = keys.div_ceil(one_in);
        }
        let mut sample = Self {
            spool,
            one_in,
            requested: requested.all(),
            proxy,
            order,
            scale: [1.0; 2],
        };
        let [misses, bytes] = sample.missed(&[capacity])?[0].map(|amount| amount.max(1.0));
        sample.scale = [
            (1.0 - known.hit_ratio) / misses,
            known.fetched_bytes as f64 / bytes,
        ];
        Ok(sample)
    }

    pub fn estimate(&self, capacities: &[u64]) -> Result<Vec<Performance>> {
        let scaled = |[misses, bytes]: [f64; 2]| Performance {
            hit_ratio: 1.0 - misses * self.scale[0],
            fetched_bytes: (bytes * self.scale[1]) as u64,
        };
        Ok(self.missed(capacities)?.into_iter().map(scaled).collect())
    }

    /// The sample's misses and fetched bytes at each capacity.
    fn missed(&self, capacities: &[u64]) -> Result<Vec<[f64; 2]>> {
        let job = |capacity: &u64| Job {
            policy: SimulatedPolicy::lru(),
            capacity: capacity / self.one_in,
            order: self.order,
            proxy: self.proxy.as_ref(),
        };
        let jobs: Vec<_> = capacities.iter().map(job).collect();
        let missed = |served: Sums| {
            let bytes = self.requested.object_bytes - served.object_bytes;
            [
                (self.requested.requests - served.requests) as f64,
                bytes as f64,
            ]
        };
        let served = schedule::from_spool(&self.spool, &jobs)?;
        Ok(served.iter().map(Totals::all).map(missed).collect())
    }
}
