//! Writes an outcome as text, JSON or a web page. This file has what the text and the page share.

mod chart;
mod facts;
mod headline;
pub mod html;
pub mod json;
mod reasons;
pub mod text;

use std::fmt::Display;

use bytesize::ByteSize;

use super::outcome::{Advice, Measure, Outcome};
use super::proxy::Kind;
use crate::trace::Stats;

const ADVICE_TITLE: &str = "Best policy for each goal, on average over these capacities";

/// What the marks in the tables mean.
fn legend(outcome: &Outcome) -> String {
    let has_references = outcome.online_rows().count() < outcome.rows.len();
    let references = " Belady's rows see the future; they are references, not bounds.";
    format!(
        "In brackets: points over LRU.{}",
        if has_references { references } else { "" }
    )
}

fn amount(trace: &Stats, bytes: u64) -> String {
    if trace.without_sizes {
        format!("{bytes} objects")
    } else {
        ByteSize(bytes).to_string()
    }
}

fn proxy_name(outcome: &Outcome) -> &'static str {
    let kind = outcome.proxy.as_ref().map(|proxy| proxy.kind);
    kind.unwrap_or_else(|| Kind::of(&outcome.trace)).name()
}

/// The shares of requests and of bytes that the proxy really served, if its log says.
fn logged_ratios(trace: &Stats) -> Option<[f64; 2]> {
    let (hits, all) = (trace.logged_hits?.all(), trace.requested.sized());
    Some([
        hits.requests as f64 / all.requests as f64,
        hits.bytes as f64 / all.bytes as f64,
    ])
}

/// A capacity in bytes, and as a share of the unique bytes.
fn capacity_labels(outcome: &Outcome, capacity: u64) -> [String; 2] {
    let percent = 100.0 * capacity as f64 / outcome.trace.all.unique_bytes as f64;
    let decimals = if percent > 0.0 {
        (1.0 - percent.log10().floor()).max(0.0) as usize
    } else {
        0
    };
    let mut share = format!("{percent:.decimals$}");
    if share.contains('.') {
        share = share.trim_end_matches('0').trim_end_matches('.').into();
    }
    [amount(&outcome.trace, capacity), share + "%"]
}

/// One figure of a table.
struct Cell {
    percent: f64,
    points_over_lru: Option<f64>,
    /// No policy did better at this capacity, and this one beat LRU.
    leads: bool,
}

/// A line for each policy and, in an ideal replay, one for an infinite cache.
fn table(outcome: &Outcome, measure: Measure) -> Vec<(String, Vec<Cell>)> {
    let lru = outcome.lru();
    let line = |name: &dyn Display, percents: Vec<f64>, is_policy: bool, is_lru: bool| {
        let cell = |(at, percent): (usize, f64)| {
            let points_over_lru = lru
                .filter(|_| !is_lru)
                .map(|lru| percent - lru.ratios[at].percent(measure));
            let unbeaten = outcome
                .online_rows()
                .all(|row| row.ratios[at].percent(measure) <= percent);
            Cell {
                percent,
                points_over_lru,
                leads: is_policy && unbeaten && points_over_lru > Some(0.0),
            }
        };
        (
            name.to_string(),
            percents.into_iter().enumerate().map(cell).collect(),
        )
    };
    let rows = outcome.rows.iter().map(|row| {
        let percents = row
            .ratios
            .iter()
            .map(|ratios| ratios.percent(measure))
            .collect();
        line(
            &row.policy,
            percents,
            row.policy.spec().is_some(),
            lru.is_some_and(|lru| lru.policy == row.policy),
        )
    });
    let infinite = vec![outcome.infinite.percent(measure); outcome.capacities.len()];
    let infinite =
        (outcome.proxy.is_none()).then(|| line(&"infinite cache", infinite, false, false));
    rows.chain(infinite).collect()
}

/// The gain, and the command that applies the policy. A valid spec needs no quoting.
fn advice_words(advice: &Advice) -> [String; 2] {
    let gain = match advice.points_over_lru {
        points if points > 0.0 => format!("{points:+.2} points over LRU"),
        _ => "nothing beats LRU".into(),
    };
    [gain, format!("evictd policy {}", advice.policy)]
}
