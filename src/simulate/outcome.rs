//! The results of a simulation, and what follows from them.

use serde::Serialize;

use super::infer::{Cause, Logged, Misses};
use super::policies::SimulatedPolicy;
use super::proxy::Proxy;
use super::summary::Summary;
use crate::trace::{Handling, Stats, Sums, Totals};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Measure {
    Hits,
    Bytes,
    Delay,
}

impl Measure {
    pub fn title(self) -> &'static str {
        match self {
            Self::Hits => "Hit ratio",
            Self::Bytes => "Byte hit ratio",
            Self::Delay => "Delay savings",
        }
    }
}

/// The fewest repeated requests for the caution that most are uncacheable. With fewer, it may be
/// chance.
const LEAST_REPEATS_FOR_CAUTION: u64 = 10;

/// Each goal, and the measures whose mean it is judged by.
const GOALS: [(&str, &[Measure]); 4] = [
    ("hits", &[Measure::Hits]),
    ("bytes", &[Measure::Bytes]),
    ("latency", &[Measure::Delay]),
    ("balanced", &[Measure::Hits, Measure::Bytes]),
];

/// The shares of all requests that a cache served, from 0 to 1.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Ratios {
    hit_ratio: f64,
    byte_hit_ratio: f64,
    delay_savings: Option<f64>,
}

impl Ratios {
    /// The byte hit ratio is `saved / (saved + fetched)`, as in the daemon. It is not a share of
    /// the bytes sent, because a miss for a range fetches the whole object.
    pub fn new(served: Sums, requested: Sums) -> Self {
        let fetched = requested.object_bytes - served.object_bytes;
        Self {
            hit_ratio: served.requests as f64 / requested.requests as f64,
            byte_hit_ratio: served.bytes as f64 / (served.bytes + fetched) as f64,
            delay_savings: (requested.delay_ms > 0.0).then(|| served.delay_ms / requested.delay_ms),
        }
    }

    pub fn percent(&self, measure: Measure) -> f64 {
        100.0
            * match measure {
                Measure::Hits => self.hit_ratio,
                Measure::Bytes => self.byte_hit_ratio,
                Measure::Delay => self.delay_savings.unwrap_or(0.0),
            }
    }
}

/// One policy's results at each capacity.
pub struct Row {
    pub policy: SimulatedPolicy,
    pub served: Vec<Totals>,
    /// The ratios over all replayed requests, partial ones included.
    pub ratios: Vec<Ratios>,
}

impl Row {
    fn mean_percent(&self, measures: &[Measure]) -> f64 {
        let each = self
            .ratios
            .iter()
            .flat_map(|ratios| measures.iter().map(|measure| ratios.percent(*measure)));
        each.sum::<f64>() / (self.ratios.len() * measures.len()) as f64
    }
}

/// The policy that did best for a goal, on average over the capacities.
pub struct Advice<'a> {
    pub goal: &'static str,
    pub policy: &'a SimulatedPolicy,
    pub points_over_lru: f64,
}

pub struct Outcome {
    pub trace: Stats,
    pub capacities: Vec<u64>,
    pub rows: Vec<Row>,
    pub infinite: Ratios,
    pub summary: Option<Summary>,
    /// The user gave no capacity.
    pub is_capacity_assumed: bool,
    /// None if the replays were of an ideal cache.
    pub proxy: Option<Proxy>,
    /// None if the log's cache statuses were not used.
    pub logged: Option<Logged>,
    /// Further points for a chart: a policy, a capacity and its ratios there.
    pub curve: Vec<(SimulatedPolicy, u64, Ratios)>,
}

impl Outcome {
    /// `served` has an entry for each capacity and, within it, each policy.
    pub(super) fn new(
        mut trace: Stats,
        policies: Vec<SimulatedPolicy>,
        capacities: Vec<u64>,
        served: Vec<Totals>,
    ) -> Self {
        let count = policies.len();
        let requested = trace.requested.all();
        let row = |(index, policy)| {
            let served: Vec<_> = served.iter().copied().skip(index).step_by(count).collect();
            let ratios = served
                .iter()
                .map(|served| Ratios::new(served.all(), requested));
            Row {
                policy,
                ratios: ratios.collect(),
                served,
            }
        };
        let rows: Vec<Row> = policies.into_iter().enumerate().map(row).collect();
        let policies = rows.iter().map(|row| &row.policy);
        let blind: Vec<_> = policies
            .filter(|policy| policy.needs_latency())
            .map(SimulatedPolicy::to_string)
            .collect();
        if !trace.has_latencies() && !blind.is_empty() {
            trace.warnings.push(format!(
                "the trace has no latencies, so all objects cost the same under {}",
                blind.join(" and ")
            ));
        }
        Self {
            infinite: Ratios::new(trace.repeated.all(), trace.requested.sized()),
            summary: None,
            is_capacity_assumed: false,
            proxy: None,
            logged: None,
            curve: Vec::new(),
            trace,
            capacities,
            rows,
        }
    }

    /// Records the modelled proxy and its logged results, and adds the warnings that follow from
    /// them.
    pub(super) fn set_proxy(&mut self, proxy: Option<Proxy>, logged: Option<Logged>) {
        let trace = &mut self.trace;
        let repeats = trace.requested.sized().requests - trace.all.objects;
        let unstored = logged
            .as_ref()
            .map_or(0, |it| it.misses.count(Cause::Uncacheable));
        if unstored > repeats / 2 && repeats >= LEAST_REPEATS_FOR_CAUTION {
            trace.caution(format!(
                "{unstored} requests missed since the proxy does not cache their replies, as with \
                 private ones, and no policy changes that; --ideal shows the gain if it did"
            ));
        } else if repeats >= LEAST_REPEATS_FOR_CAUTION
            && trace
                .logged_hits
                .is_some_and(|hits| hits.all().requests == 0)
            && logged.is_some()
        {
            trace.caution(format!(
                "all {repeats} repeated requests missed: either the proxy does not cache their \
                 replies, as with private ones, or it evicts each before the next request"
            ));
        }
        let marked: u64 = Handling::ALL.map(|it| trace.lines_with(it)).iter().sum();
        let unmarked = trace.requested.sized().requests - marked;
        if logged.is_some() && unmarked > 0 && trace.lines_with(Handling::Miss) > 0 {
            trace.warnings.push(format!(
                "{unmarked} requests have no known cache status, and count as bypassing the cache"
            ));
        }
        if proxy.is_some() && self.rows.iter().any(|row| row.policy.spec().is_none()) {
            (trace.warnings).push("the references ignore lifetimes and the proxy's limits".into());
        }
        (self.proxy, self.logged) = (proxy, logged);
    }

    pub fn ratios(&self, served: &Totals) -> Ratios {
        Ratios::new(served.all(), self.trace.requested.all())
    }

    /// What the proxy that wrote the log served, counted as the replays are.
    pub fn logged_hits(&self) -> Option<Totals> {
        (self.logged.as_ref().map(|logged| logged.spared)).or(self.trace.logged_hits)
    }

    /// The misses by cause: from the log's statuses, or else from an ideal LRU at the summary's
    /// capacity.
    pub fn misses(&self) -> Option<Misses> {
        let replayed = || {
            let capacity = self
                .summary
                .as_ref()
                .filter(|_| self.proxy.is_none())?
                .capacity;
            let at = self.capacities.iter().position(|it| *it == capacity)?;
            Some(Misses::of_ideal_replay(
                &self.trace,
                &self.lru()?.served[at],
            ))
        };
        (self.logged.as_ref().map(|logged| logged.misses)).or_else(replayed)
    }

    /// A capacity at which nothing is evicted.
    pub fn room_for_all(&self) -> u64 {
        let all = &self.trace.all;
        self.proxy.as_ref().map_or(all.unique_bytes, |proxy| {
            let (header, block) = proxy.header_and_block_bytes();
            let room = all.unique_bytes as f64 + all.objects as f64 * (header + block) as f64;
            (room / proxy.fill()) as u64
        })
    }

    /// The first policy other than LRU.
    pub fn compared(&self) -> Option<&Row> {
        self.online_rows()
            .find(|row| row.policy != SimulatedPolicy::lru())
    }

    /// The measures that this trace can show.
    pub fn measures(&self) -> &'static [Measure] {
        let all = &[Measure::Hits, Measure::Bytes, Measure::Delay];
        if self.trace.has_latencies() {
            all
        } else {
            &all[..2]
        }
    }

    pub fn lru(&self) -> Option<&Row> {
        let lru = SimulatedPolicy::lru();
        self.rows.iter().find(|row| row.policy == lru)
    }

    /// The rows of the policies that the daemon can run, without the offline references.
    pub fn online_rows(&self) -> impl DoubleEndedIterator<Item = &Row> {
        self.rows.iter().filter(|row| row.policy.spec().is_some())
    }

    /// The best policy for each goal. Empty without LRU to compare with, or if the replay does not
    /// match the proxy.
    pub fn advice(&self) -> Vec<Advice<'_>> {
        if (self.summary.as_ref()).is_none_or(|summary| summary.lru_needs.is_none()) {
            return Vec::new();
        }
        let advise = |&(goal, measures): &(&'static str, &[Measure])| {
            if !measures
                .iter()
                .all(|measure| self.measures().contains(measure))
            {
                return None;
            }
            let score = |row: &Row| row.mean_percent(measures);
            // Reversed, so that the first of equals wins.
            let best = self
                .online_rows()
                .rev()
                .max_by(|a, b| score(a).total_cmp(&score(b)))?;
            Some(Advice {
                goal,
                policy: &best.policy,
                points_over_lru: score(best) - score(self.lru()?),
            })
        };
        GOALS.iter().filter_map(advise).collect()
    }
}
