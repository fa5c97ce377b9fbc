//! Each paper's main comparison, with its own rivals, measures and range of cache sizes.

use std::collections::HashMap;

use anyhow::Result;
use evictd::internals::{Request, fingerprint};
use evictd_testkit::trace;

use crate::header;
use crate::real::{self, TRACES};
use crate::replay::{Ratios, Requests};

/// A measure by the name of its goal.
type Measure = (&'static str, fn(&Ratios) -> f64);

const HITS: Measure = ("hits", |ratios| ratios.hits);
const BYTES: Measure = ("bytes", |ratios| ratios.bytes);
const DELAY: Measure = ("latency", |ratios| ratios.delay);

/// A trace, and each policy's ratios on it at each capacity.
struct Runs {
    requests: Requests,
    ratios: HashMap<(String, u64), Ratios>,
}

impl Runs {
    fn of(requests: Requests) -> Self {
        let ratios = HashMap::new();
        Self { requests, ratios }
    }

    /// One figure for each of the capacities, which are percentages of the unique bytes.
    fn figures(&mut self, policy: &str, percents: &[f64], measure: Measure) -> Result<Vec<f64>> {
        let mut figures = Vec::new();
        for percent in percents {
            let capacity = (self.requests.capacity(100) as f64 * percent / 100.0) as u64;
            let case = (policy.to_owned(), capacity);
            if !self.ratios.contains_key(&case) {
                let ratios = self.requests.ratios(&policy.parse()?, capacity);
                self.ratios.insert(case.clone(), ratios);
            }
            figures.push(measure.1(&self.ratios[&case]));
        }
        Ok(figures)
    }
}

struct Comparison<'a> {
    name: &'a str,
    /// Where there are several, the paper tuned its policy, and each trace gets its best.
    settings: &'a [String],
    rivals: &'a [&'a str],
    percents: &'a [f64],
}

fn mean(figures: &[f64]) -> f64 {
    figures.iter().sum::<f64>() / figures.len() as f64
}

impl Comparison<'_> {
    fn print(&self, measure: Measure, traces: &mut [Runs]) -> Result<()> {
        let (mut own, mut rivals) = (Vec::new(), vec![Vec::new(); self.rivals.len()]);
        for trace in traces {
            let mut figures = |policy: &str| trace.figures(policy, self.percents, measure);
            let tried = self.settings.iter().map(|setting| figures(setting));
            let tried = tried.collect::<Result<Vec<_>>>()?.into_iter();
            own.extend(
                tried
                    .max_by(|a, b| mean(a).total_cmp(&mean(b)))
                    .unwrap_or_default(),
            );
            for (all, rival) in rivals.iter_mut().zip(self.rivals) {
                all.extend(figures(rival)?);
            }
        }
        let leads = (0..own.len()).filter(|&case| rivals.iter().all(|it| own[case] > it[case]));
        let mut means: Vec<_> = rivals.iter().map(|it| mean(it)).zip(self.rivals).collect();
        means.sort_by(|a, b| b.0.total_cmp(&a.0));
        let means = means
            .iter()
            .map(|(mean, name)| format!("`{name}` {mean:.1}"));
        println!(
            "| {} | {} | {:.1} | {} of {} | {} |",
            self.name,
            measure.0,
            mean(&own),
            leads.count(),
            own.len(),
            means.collect::<Vec<_>>().join(", ")
        );
        Ok(())
    }

    /// Only the first trace has fetch times.
    fn print_all(&self, measures: &[Measure], traces: &mut [Runs]) -> Result<()> {
        measures
            .iter()
            .try_for_each(|&measure| match measure.0 == DELAY.0 {
                true => self.print(measure, &mut traces[..1]),
                false => self.print(measure, traces),
            })
    }
}

pub fn table() -> Result<()> {
    let mut traces = vec![Runs::of(real::with_origins()?)];
    for name in TRACES
        .iter()
        .filter(|name| !real::ORIGINS.starts_with(*name))
    {
        traces.push(Runs::of(real::load(&trace::folder(), name)?));
    }
    header(&["policy", "measure", "mean", "ahead of all in", "its rivals"]);
    lppb_r(&mut traces)?;
    alfu(&mut traces)?;
    luv(&mut traces)?;
    response_delay(&mut traces[..1])?;
    tdif(&mut traces[..1])
}

fn lppb_r(traces: &mut [Runs]) -> Result<()> {
    ["lppb-r1", "lppb-r2"].into_iter().try_for_each(|name| {
        let comparison = Comparison {
            name,
            settings: &[name.into()],
            rivals: &["lru", "lfu", "log2size", "size-adjusted-lru"],
            percents: &[0.1, 1.0, 5.0],
        };
        comparison.print_all(&[HITS, BYTES, DELAY], traces)
    })
}

fn alfu(traces: &mut [Runs]) -> Result<()> {
    let comparison = Comparison {
        name: "alfu",
        settings: &["alfu".into()],
        rivals: &["lru", "lfu", "size", "gd-size:goal=packets"],
        percents: &[1.0, 5.0, 10.0],
    };
    comparison.print_all(&[HITS, BYTES], traces)
}

fn luv(traces: &mut [Runs]) -> Result<()> {
    [HITS, BYTES, DELAY].into_iter().try_for_each(|measure| {
        let aimed = |policy: &str| format!("{policy}:goal={}", measure.0);
        let lambdas = ["1e-2", "1e-3", "1e-4", "1e-5", "1e-6"];
        let aimed_rivals = ["gd-size", "lrv", "sw-lfu"].map(aimed);
        let mut rivals = vec!["lru", "lfu", "lfu:history=true", "size"];
        rivals.extend(["hybrid", "lnc-r-w3", "mix"]);
        rivals.extend(aimed_rivals.iter().map(String::as_str));
        // For delay, the paper gives GD-Size the better of two costs.
        rivals.extend((measure.0 == DELAY.0).then_some("gd-size:goal=hits"));
        let comparison = Comparison {
            name: "luv",
            settings: &lambdas.map(|lambda| format!("{},lambda={lambda}", aimed("luv"))),
            rivals: &rivals,
            percents: &[0.05, 0.5, 5.0, 30.0],
        };
        comparison.print_all(&[measure], traces)
    })
}

fn response_delay(timed: &mut [Runs]) -> Result<()> {
    ["response-delay", "accumulative"]
        .into_iter()
        .try_for_each(|name| {
            let comparison = Comparison {
                name,
                settings: &[name.into()],
                rivals: &["lru", "lfu", "fifo", "size"],
                percents: &[1.0, 5.0, 10.0],
            };
            comparison.print_all(&[DELAY, HITS], timed)
        })
}

fn tdif(timed: &mut [Runs]) -> Result<()> {
    let settings = ["250ms", "1s", "4s", "16s"]
        .map(|threshold| [0.25, 0.5, 0.75].map(|p| format!("tdif:threshold={threshold},p={p}")));
    let comparison = |name| Comparison {
        name,
        settings: settings.as_flattened(),
        rivals: &["lru"],
        percents: &[1.0, 10.0, 30.0],
    };
    comparison("tdif").print(DELAY, timed)?;
    let entries = timed[0].requests.iter().map(as_in_the_tdif_paper).collect();
    comparison("tdif, on the paper's network").print(DELAY, &mut [Runs::of(entries)])
}

/// The cache is counted in entries, and each server sends 1, 2 or 4 KB a second.
fn as_in_the_tdif_paper(request: &Request) -> Request {
    let server = request.origin.map_or(0, |origin| origin.get());
    let bytes_a_ms = 1 << (fingerprint(&server.to_le_bytes()) % 3);
    Request {
        delay_ms: request.size as f32 / bytes_a_ms as f32,
        measured: true,
        ..Request::whole(request.key, 1)
    }
}
