//! Replays a trace through the daemon's own `Cache`, for each policy at each capacity.

mod belady;
mod capacity;
mod contender;
mod outcome;
mod progress;
mod replay;
pub mod report;
mod schedule;
mod spool;

use anyhow::Result;

pub use capacity::Capacity;
pub use contender::Contender;
pub use outcome::Outcome;
pub use replay::Order;
#[cfg(feature = "internals")]
pub use replay::{Replay, step};

use crate::trace::{Request, Summary, Trace};
use schedule::Job;
use spool::Spool;

/// What to simulate.
pub struct Plan {
    /// Empty for a set that suits the trace.
    pub contenders: Vec<Contender>,
    pub capacities: Vec<Capacity>,
    /// None for the order that suits each policy.
    pub order: Option<Order>,
}

impl Plan {
    pub fn run(mut self, trace: Trace) -> Result<Outcome> {
        // Where nothing depends on the whole trace, replay it as it is read.
        let known: Option<Vec<u64>> = self.capacities.iter().map(Capacity::absolute).collect();
        if let Some(capacities) = known {
            let jobs = self.jobs(&capacities);
            if let Some(replays) = schedule::streamable(&jobs) {
                let (summary, served) = schedule::stream(trace, replays)?;
                return Ok(Outcome::new(summary, self.contenders, capacities, served));
            }
        }

        let (summary, spool) = spool(trace)?;
        if self.contenders.is_empty() {
            self.contenders = Contender::usual(summary.has_latencies());
        }
        let capacities: Vec<_> = self
            .capacities
            .iter()
            .map(|capacity| capacity.of(summary.unique_bytes))
            .collect();
        let served = schedule::from_spool(&spool, &self.jobs(&capacities))?;
        Ok(Outcome::new(summary, self.contenders, capacities, served))
    }

    fn jobs(&self, capacities: &[u64]) -> Vec<Job> {
        let at = |&capacity| {
            self.contenders.iter().map(move |contender| Job {
                contender: contender.clone(),
                capacity,
                order: self.order.unwrap_or(contender.usual_order()),
            })
        };
        capacities.iter().flat_map(at).collect()
    }
}

fn spool(trace: Trace) -> Result<(Summary, Spool<Request>)> {
    let mut spool = Spool::new()?;
    let bar = progress::reading(trace.length());
    let summary = trace.read(|requests, position| {
        bar.set_position(position);
        spool.append(&requests)
    })?;
    Ok((summary, spool))
}
