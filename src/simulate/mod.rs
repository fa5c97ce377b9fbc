//! Replays a trace through the daemon's own `Cache`, for each policy at each capacity.

mod answer;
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

use crate::trace::{Request, Summary, Totals, Trace};
use answer::{Answer, Earned};
use schedule::Job;
use spool::Spool;

/// Without flags, a trace of more requests gets fewer capacities and contenders.
const LONG_TRACE: u64 = 500_000;

/// What to simulate.
pub struct Plan {
    /// Empty for a set that suits the trace.
    pub contenders: Vec<Contender>,
    /// The operator's own comes first. Empty for a set that suits the trace.
    pub capacities: Vec<Capacity>,
    /// None for the order that suits each policy.
    pub order: Option<Order>,
    /// Whether to compare the first policy with LRU, which takes more replays.
    pub wants_answer: bool,
}

impl Plan {
    pub fn run(mut self, trace: Trace) -> Result<Outcome> {
        // Where nothing depends on the whole trace, replay it as it is read.
        let known: Option<Vec<u64>> = self.capacities.iter().map(Capacity::absolute).collect();
        if let Some(capacities) = known.filter(|_| !self.wants_answer) {
            let jobs = self.jobs(&self.contenders, &capacities);
            if let Some(replays) = schedule::streamable(&jobs) {
                let (summary, served) =
                    trace.read_in_time_order(|trace| schedule::stream(trace, &replays))?;
                return Ok(Outcome::new(summary, self.contenders, capacities, served));
            }
        }

        let (summary, spool) = trace.read_in_time_order(spool)?;
        let is_long = spool.len() > LONG_TRACE;
        let own = self.capacities.first().copied();
        if own.is_none() {
            self.capacities = Capacity::usual(is_long);
        }
        if self.contenders.is_empty() {
            self.contenders = if is_long {
                Contender::few(self.capacities.len() == 1)
            } else {
                Contender::usual(summary.has_latencies())
            };
        }
        let in_bytes = |capacity: &Capacity| capacity.of(summary.all.unique_bytes);
        let capacities: Vec<_> = self.capacities.iter().map(in_bytes).collect();
        let capacity = in_bytes(&own.unwrap_or(Capacity::ASSUMED));
        let served = schedule::from_spool(&spool, &self.jobs(&self.contenders, &capacities))?;
        let mut outcome = Outcome::new(summary, self.contenders.clone(), capacities, served);
        outcome.is_capacity_assumed = own.is_none();
        if self.wants_answer {
            outcome.answer = self.answer(&outcome, capacity, &spool)?;
        }
        Ok(outcome)
    }

    /// None without both LRU and another policy.
    fn answer(
        &self,
        outcome: &Outcome,
        capacity: u64,
        spool: &Spool<Request>,
    ) -> Result<Option<Answer>> {
        let trace = &outcome.trace;
        let rival = outcome
            .policies()
            .find(|row| row.contender != Contender::lru());
        let at = outcome
            .capacities
            .iter()
            .position(|known| *known == capacity);
        let (Some(rival), Some(lru_row), Some(at)) = (rival, outcome.lru(), at) else {
            return Ok(None);
        };
        let earned_by = |served: &Totals| Earned::new(served, trace);
        let [earned, lru] = [rival, lru_row].map(|row| earned_by(&row.served[at]));
        let lru_needs = match Answer::too_short(trace, capacity, &lru) {
            Some(reason) => Err(reason),
            None => {
                let curve = (outcome.capacities.iter().copied().zip(&lru_row.served))
                    .chain([(trace.all.unique_bytes, &trace.repeated)])
                    .map(|(capacity, served)| (capacity, earned_by(served)));
                Ok(answer::lru_needs(&earned, curve.collect(), |capacities| {
                    let jobs = self.jobs(&[Contender::lru()], capacities);
                    let served = schedule::from_spool(spool, &jobs)?;
                    Ok(served.iter().map(earned_by).collect())
                })?)
            }
        };
        Ok(Some(Answer {
            policy: rival.contender.clone(),
            capacity,
            earned,
            lru,
            lru_needs,
        }))
    }

    fn jobs(&self, contenders: &[Contender], capacities: &[u64]) -> Vec<Job> {
        let at = |&capacity| {
            contenders.iter().map(move |contender| Job {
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
        spool.append(requests)
    })?;
    Ok((summary, spool))
}
