//! An outcome as text, JSON or a web page, and the wording that the first and last share.

mod chart;
pub mod html;
pub mod json;
pub mod text;

use std::fmt::Display;

use bytesize::ByteSize;
use indicatif::HumanCount;

use super::outcome::{Advice, Measure, Outcome};

const LISTED_FILES: usize = 6;
const ADVICE_TITLE: &str = "Best policy for each goal, on average over these capacities";
const LEGEND: &str =
    "In brackets: points over LRU. Belady's rows see the future; they are references, not bounds.";

/// What was read, as labelled lines.
fn facts(outcome: &Outcome) -> Vec<(&'static str, String)> {
    let trace = &outcome.trace;
    let requests = trace.requested.requests;
    let files = trace.files.iter().take(LISTED_FILES);
    let mut facts: Vec<_> = files
        .map(|file| ("Read", format!("{} ({})", file.name, file.description)))
        .collect();
    if trace.files.len() > LISTED_FILES {
        facts.push((
            "Read",
            format!("and {} later files", trace.files.len() - LISTED_FILES),
        ));
    }
    let mut replayed = format!(
        "{} requests for {} objects",
        HumanCount(requests),
        HumanCount(trace.objects)
    );
    if !trace.without_sizes {
        replayed += &format!(", {} unique", ByteSize(trace.unique_bytes));
    }
    facts.push(("Replayed", replayed));
    if trace.new_versions > 0 {
        facts.push((
            "Replayed",
            format!(
                "{} of them found their object changed",
                HumanCount(trace.new_versions)
            ),
        ));
    }
    if trace.logged_hits > 0 {
        let percent = 100.0 * trace.logged_hits as f64 / requests as f64;
        facts.push((
            "Logged",
            format!("Squid itself served {percent:.2}% of them from its cache"),
        ));
    }
    for (reason, count) in &trace.left_out {
        facts.push((
            "Left out",
            format!("{}: {}", HumanCount(*count), reason.describe()),
        ));
    }
    if !trace.has_latencies() {
        facts.push((
            "Delay",
            "the trace has no fetch times, so there are no delay savings".into(),
        ));
    }
    facts
}

/// A capacity in bytes, and as a share of the unique bytes.
fn capacity_labels(outcome: &Outcome, capacity: u64) -> [String; 2] {
    let percent = 100.0 * capacity as f64 / outcome.trace.unique_bytes as f64;
    let decimals = if percent > 0.0 {
        (1.0 - percent.log10().floor()).max(0.0) as usize
    } else {
        0
    };
    let mut share = format!("{percent:.decimals$}");
    if share.contains('.') {
        share = share.trim_end_matches('0').trim_end_matches('.').into();
    }
    let size = if outcome.trace.without_sizes {
        format!("{capacity} objects")
    } else {
        ByteSize(capacity).to_string()
    };
    [size, share + "%"]
}

/// One figure of a table.
struct Cell {
    percent: f64,
    points_over_lru: Option<f64>,
    /// No policy did better at this capacity, and this one beat LRU.
    leads: bool,
}

/// A line for each contender, then one for the infinite cache.
fn table(outcome: &Outcome, measure: Measure) -> Vec<(String, Vec<Cell>)> {
    let lru = outcome.lru();
    let line = |name: &dyn Display, percents: Vec<f64>, is_policy: bool, is_lru: bool| {
        let cell = |(at, percent): (usize, f64)| {
            let points_over_lru = lru
                .filter(|_| !is_lru)
                .map(|lru| percent - lru.ratios[at].percent(measure));
            let unbeaten = outcome
                .policies()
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
            &row.contender,
            percents,
            row.contender.policy().is_some(),
            lru.is_some_and(|lru| lru.contender == row.contender),
        )
    });
    let infinite = vec![outcome.infinite.percent(measure); outcome.capacities.len()];
    rows.chain([line(&"infinite cache", infinite, false, false)])
        .collect()
}

/// The gain, and the command that applies the policy. A valid spec needs no quoting.
fn advice_words(advice: &Advice) -> [String; 2] {
    let gain = match advice.points_over_lru {
        points if points > 0.0 => format!("{points:+.2} points over LRU"),
        _ => "nothing beats LRU".into(),
    };
    [gain, format!("evictd policy {}", advice.policy)]
}
