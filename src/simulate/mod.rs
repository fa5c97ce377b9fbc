//! Replays a trace through the daemon's own `Cache`, for each policy at each capacity.

mod belady;
mod capacity;
mod infer;
mod outcome;
mod policies;
mod progress;
mod promise;
mod proxy;
mod proxy_model;
mod replay;
pub mod report;
mod sample;
mod schedule;
mod spool;
mod summary;

use anyhow::Result;

pub use capacity::Capacity;
pub use outcome::Outcome;
pub use policies::SimulatedPolicy;
pub use proxy::{Kind, NGINX_INACTIVE_S, Settings};
pub use replay::Order;
#[cfg(feature = "internals")]
pub use replay::{Replay, step};

use crate::trace::{Request, Stats, Totals, Trace};
use promise::{Check, Gain, NoPromise, Uncertainty};
use proxy::Proxy;
use sample::Sample;
use schedule::Job;
use spool::Spool;
use summary::{Performance, Summary};

/// Requests above which a trace gets fewer default capacities and policies, to finish sooner.
const LONG_TRACE: u64 = 500_000;
/// Requests above which the default is only the summary's two replays, since each takes seconds.
const VERY_LONG_TRACE: u64 = 3_000_000;
/// A gain that can be checked is the mean of replays at the operator's capacity and at these
/// multiples of it. A real cache's fill varies as much, and a learning policy magnifies small
/// differences. A long trace gets only the first two.
const NEARBY_CAPACITIES: [f64; 6] = [0.97, 1.03, 0.98, 1.02, 0.99, 1.01];

/// What to simulate.
pub struct Plan {
    /// The policies to replay. If empty, the trace's length decides.
    pub policies: Vec<SimulatedPolicy>,
    /// The capacities to replay, the operator's own first. If empty, the trace's length decides.
    pub capacities: Vec<Capacity>,
    /// When misses are stored. If None, each policy's usual order applies.
    pub order: Option<Order>,
    /// The proxy's settings. None for an ideal cache, which stores every reply and lets none
    /// expire.
    pub settings: Option<Settings>,
    /// Whether to compare the first policy with LRU, which takes more replays.
    pub wants_summary: bool,
    /// Whether to also replay that policy and LRU at capacities around a single given one, for a
    /// chart.
    pub wants_curve: bool,
}

impl Plan {
    pub fn run(mut self, trace: Trace) -> Result<Outcome> {
        let settings = (self.settings.clone())
            .filter(|settings| trace.tells_of_caching() || *settings != Settings::default());
        // Where nothing depends on the whole trace, replay it as it is read.
        let known: Option<Vec<u64>> = self.capacities.iter().map(Capacity::absolute).collect();
        if let Some(capacities) = known.filter(|_| !self.wants_summary && settings.is_none()) {
            let jobs = self.jobs(&self.policies, &capacities, None);
            if let Some(replays) = schedule::streamable(&jobs) {
                let (stats, served) =
                    trace.read_in_time_order(|trace| schedule::stream(trace, &replays))?;
                return Ok(Outcome::new(stats, self.policies, capacities, served));
            }
        }

        let (mut stats, mut spool) = trace.read_in_time_order(spool)?;
        let has_statuses = stats.has_statuses();
        let mut proxy = settings
            .filter(|it| has_statuses || stats.has_lifetimes || *it != Settings::default())
            .map(|settings| Proxy::new(settings, &stats));
        let own = self.capacities.first().copied();
        self.fill_in_defaults(&stats, proxy.is_some());
        let unique_bytes = stats.all.unique_bytes;
        let in_bytes = |capacity: &Capacity| capacity.of(unique_bytes);
        let capacities: Vec<_> = self.capacities.iter().map(in_bytes).collect();
        let capacity = in_bytes(&own.unwrap_or(Capacity::ASSUMED));
        let logged = (proxy.as_mut().filter(|_| has_statuses))
            .map(|proxy| infer::annotate(&mut spool, &mut stats, proxy, capacity, own.is_some()))
            .transpose()?;

        let jobs = self.jobs(&self.policies, &capacities, proxy.as_ref());
        let served = schedule::from_spool(&spool, &jobs)?;
        let mut outcome = Outcome::new(stats, self.policies.clone(), capacities, served);
        outcome.is_capacity_assumed = own.is_none();
        outcome.set_proxy(proxy, logged);
        if self.wants_summary {
            outcome.summary = self.summary(&outcome, capacity, &spool)?;
        }
        if self.wants_curve && outcome.capacities.len() == 1 {
            self.add_curve(&mut outcome, capacity, &spool)?;
        }
        Ok(outcome)
    }

    fn fill_in_defaults(&mut self, trace: &Stats, has_proxy: bool) {
        let requests = trace.requested.all().requests;
        let is_given = !self.capacities.is_empty();
        if !is_given && requests > VERY_LONG_TRACE {
            self.capacities = vec![Capacity::ASSUMED];
        } else if !is_given {
            self.capacities = Capacity::usual(requests > LONG_TRACE);
        }
        if self.policies.is_empty() {
            self.policies = if requests > VERY_LONG_TRACE {
                SimulatedPolicy::fewest()
            } else if requests > LONG_TRACE {
                SimulatedPolicy::few(self.capacities.len() == 1)
            } else {
                SimulatedPolicy::usual(trace.has_latencies())
            };
            // The offline references model neither lifetimes nor the proxy's limits.
            (self.policies).retain(|it| !has_proxy || it.spec().is_some());
        }
    }

    /// Compares the first policy with LRU at `capacity`. None unless both were replayed there.
    fn summary(
        &self,
        outcome: &Outcome,
        capacity: u64,
        spool: &Spool<Request>,
    ) -> Result<Option<Summary>> {
        let trace = &outcome.trace;
        let at = outcome.capacities.iter().position(|it| *it == capacity);
        let (Some(compared), Some(lru_row), Some(at)) = (outcome.compared(), outcome.lru(), at)
        else {
            return Ok(None);
        };
        let logged = (outcome.logged.as_ref()).filter(|_| !outcome.is_capacity_assumed);
        let mut replays = [compared, lru_row].map(|row| vec![row.served[at]]);
        if logged.is_some() {
            for (row, served) in [compared, lru_row].into_iter().zip(&mut replays) {
                served.extend(self.replay_nearby(outcome, &row.policy, capacity, spool)?);
            }
        }
        let gain =
            |(own, lru): (&Totals, &Totals)| Gain::new(&outcome.ratios(own), &outcome.ratios(lru));
        let gains: Vec<_> = replays[0].iter().zip(&replays[1]).map(gain).collect();
        let means = replays.map(|served| Totals::mean(&served));
        let gain = gain((&means[0], &means[1]));
        let [achieved, lru] = means.map(|served| Performance::new(&served, trace));
        let fill = outcome.proxy.as_ref().map_or(1.0, Proxy::fill);
        let mut summary = Summary {
            policy: compared.policy.clone(),
            capacity,
            achieved,
            lru,
            gain,
            too_short: Summary::too_short(trace, (capacity as f64 * fill) as u64, &lru),
            check: logged.map(|logged| {
                let uncertainty = Uncertainty::new(gain, &gains, trace, logged);
                Check::new(trace, logged, &lru_row.served[at], uncertainty)
            }),
            no_promise: None,
            no_byte_promise: None,
            lru_needs: None,
        };
        summary.no_promise = match (&outcome.proxy, &outcome.logged, summary.check) {
            _ if summary.too_short.is_some() => Some(NoPromise::TooShort),
            _ if self.settings.is_none() => Some(NoPromise::Ideal),
            (Some(proxy), Some(logged), Some(check)) => {
                summary.no_byte_promise = check.byte_obstacle(proxy, logged);
                check.obstacle(trace, proxy, logged)
            }
            (_, Some(_), _) => Some(NoPromise::CapacityUnknown),
            _ => Some(NoPromise::NoStatuses),
        };
        match (summary.no_promise, &mut summary.check, &outcome.logged) {
            (Some(NoPromise::ReplayDiffers), Some(check), Some(logged)) => {
                let goal = Performance::new(&logged.spared_if_empty, trace);
                let [needed] = self.lru_needs(outcome, &goal, spool)?;
                check.fitting_capacity = Some(needed).filter(|it| *it < outcome.room_for_all());
            }
            (Some(reason), ..) if reason.voids_figures() => (),
            _ => summary.lru_needs = Some(self.lru_needs(outcome, &achieved, spool)?),
        }
        Ok(Some(summary))
    }

    /// What a policy serves at the [`NEARBY_CAPACITIES`].
    fn replay_nearby(
        &self,
        outcome: &Outcome,
        policy: &SimulatedPolicy,
        capacity: u64,
        spool: &Spool<Request>,
    ) -> Result<Vec<Totals>> {
        let nearby = NEARBY_CAPACITIES.map(|factor| (capacity as f64 * factor) as u64);
        let nearby = if spool.len() > LONG_TRACE {
            &nearby[..2]
        } else {
            &nearby
        };
        let jobs = self.jobs(std::slice::from_ref(policy), nearby, outcome.proxy.as_ref());
        schedule::from_spool(spool, &jobs)
    }

    fn lru_needs<const N: usize>(
        &self,
        outcome: &Outcome,
        goal: &Performance,
        spool: &Spool<Request>,
    ) -> Result<[u64; N]> {
        let figures = |served: &Totals| Performance::new(served, &outcome.trace);
        let served = outcome.lru().into_iter().flat_map(|row| &row.served);
        let known = outcome.capacities.iter().copied().zip(served.map(figures));
        let curve: Vec<_> = known.chain([(outcome.room_for_all(), *goal)]).collect();
        let proxy = outcome.proxy.as_ref();
        // Sampling would distort Squid's memory cache, whose evictions are limited by time.
        if spool.len() > VERY_LONG_TRACE && proxy.is_none_or(|it| it.kind != Kind::SquidMemory) {
            let order = self.order.unwrap_or(SimulatedPolicy::lru().usual_order());
            let sample = Sample::new(spool, proxy, order, (curve[0].0, &curve[0].1))?;
            return summary::lru_needs(goal, curve, |capacities| sample.estimate(capacities));
        }
        summary::lru_needs(goal, curve, |capacities| {
            let jobs = self.jobs(&[SimulatedPolicy::lru()], capacities, proxy);
            Ok((schedule::from_spool(spool, &jobs)?.iter().map(figures)).collect())
        })
    }

    fn add_curve(&self, outcome: &mut Outcome, own: u64, spool: &Spool<Request>) -> Result<()> {
        let (lower, higher) = ([own / 2, own / 4], [2, 4].map(|it| own.saturating_mul(it)));
        let steps = if spool.len() > LONG_TRACE { 1 } else { 2 };
        let capacities = [&lower[..steps], &higher[..steps]].concat();
        let rows = outcome.lru().into_iter().chain(outcome.compared());
        let policies: Vec<_> = rows.map(|row| row.policy.clone()).collect();
        let jobs = self.jobs(&policies, &capacities, outcome.proxy.as_ref());
        let served = schedule::from_spool(spool, &jobs)?;
        let point = |(job, served): (Job, _)| (job.policy, job.capacity, outcome.ratios(served));
        outcome.curve = jobs.into_iter().zip(&served).map(point).collect();
        Ok(())
    }

    fn jobs<'a>(
        &self,
        policies: &[SimulatedPolicy],
        capacities: &[u64],
        proxy: Option<&'a Proxy>,
    ) -> Vec<Job<'a>> {
        let at = |&capacity| {
            policies.iter().map(move |policy| Job {
                policy: policy.clone(),
                capacity,
                order: self.order.unwrap_or(policy.usual_order()),
                proxy,
            })
        };
        capacities.iter().flat_map(at).collect()
    }
}

fn spool(trace: Trace) -> Result<(Stats, Spool<Request>)> {
    let mut spool = Spool::new()?;
    let bar = progress::reading(trace.length());
    let stats = trace.read(|requests, position| {
        bar.set_position(position);
        spool.append(requests)
    })?;
    Ok((stats, spool))
}
