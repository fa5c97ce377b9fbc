//! The summary in words, with which the text report and the page begin.

use super::{amount, reasons};
use crate::simulate::outcome::{Measure, Outcome};
use crate::simulate::promise::NoPromise;
use crate::simulate::summary::{Performance, Summary, TooShort};
use crate::trace::Stats;

pub const CAUSES_NOTE: &str = "Only the evicted ones are evictd's to win.";

#[derive(Default)]
pub struct Headline {
    pub verdict: Option<String>,
    /// How large a cache LRU would need, or why there is no gain to tell.
    pub detail: Option<String>,
    /// A name, hits and bytes. The first row has the titles.
    pub table: Vec<[String; 3]>,
    pub notes: Vec<String>,
    /// A title that says whose misses are counted, and the percentage of each cause.
    pub causes: Option<(String, Vec<(&'static str, f64)>)>,
    pub cautions: Vec<String>,
    /// The suggested next steps: a purpose and a command each.
    pub next: Vec<(&'static str, String)>,
}

impl Headline {
    /// `command` is how the user would run this simulation again.
    pub fn new(outcome: &Outcome, command: &str) -> Self {
        let mut headline = Self {
            cautions: outcome.trace.cautions.clone(),
            ..Self::default()
        };
        if let Some(summary) = &outcome.summary {
            match summary.no_promise.filter(|reason| reason.voids_figures()) {
                Some(reason) => headline.decline(outcome, summary, reason),
                None => {
                    headline.compare(outcome, summary);
                    headline.suggest_next(outcome, summary, command);
                }
            }
        }
        headline.add_logged(outcome);
        let whose = match &outcome.logged {
            Some(_) => "Misses in the log",
            None => "Misses of LRU",
        };
        headline.causes = (outcome.misses()).map(|it| (whose.into(), reasons::causes(&it)));
        headline
    }

    /// Adds the proxy's logged ratios, if the log has cache statuses.
    fn add_logged(&mut self, outcome: &Outcome) {
        let trace = &outcome.trace;
        let Some(served) = outcome.logged_hits() else {
            return;
        };
        let proxy = match super::proxy_name(outcome) {
            "the proxy" => "The proxy",
            name => name,
        };
        if self.table.is_empty() {
            let [hits, bytes] = super::logged_ratios(trace).unwrap_or_default();
            self.notes.push(format!(
                "{proxy} itself served {:.2}% of these requests from its cache, and {:.2}% of the bytes.",
                100.0 * hits,
100.0 * bytes
            ));
        } else {
            let name = format!("{proxy}, by its log");
            (self.table).push(row(trace, name, &Performance::new(&served, trace)));
        }
    }

    fn compare(&mut self, outcome: &Outcome, summary: &Summary) {
        let trace = &outcome.trace;
        let (who, name) = if summary.policy.is_default() {
            ("evictd".into(), "evictd, by default".into())
        } else {
            (summary.policy.to_string(), summary.policy.to_string())
        };
        let (own, lru, capacity) = (
            &summary.achieved,
            &summary.lru,
            amount(trace, summary.capacity),
        );
        let bound = match summary.no_promise {
            Some(reason) if reason.leaves_upper_bound() => "at best ",
            Some(_) => "perhaps ",
            None => "",
        };
        let fetched = if trace.without_sizes {
            "objects"
        } else {
            "bytes"
        };
        let figures = format!(
            "gets {bound}{} LRU and fetches {}.",
            relative(own.hit_ratio, lru.hit_ratio, "hits", [" than", " as"]),
            relative(
                own.fetched_bytes as f64,
                lru.fetched_bytes as f64,
                fetched,
                ["", ""]
            ),
        );
        if summary.gain.is_small() {
            self.verdict = Some(format!("With a cache of {capacity}, {who} will not help."));
            self.detail = outcome.misses().map(|misses| reasons::remedy(&misses));
        } else {
            self.verdict = Some(format!("With a cache of {capacity}, {who} {figures}"));
            self.detail = summary.lru_needs.map(|needs| {
                let [for_hits, for_bytes] = needs.map(|needed| {
                    let factor = needed as f64 / summary.capacity as f64;
                    format!("{} ({factor:.1}×)", amount(trace, needed))
                });
                format!("LRU would need {for_hits} for as many hits, and {for_bytes} to fetch as little.")
            });
        }
        self.table = vec![
            ["", "hit ratio", "fetched"].map(String::from),
            row(trace, name, own),
            row(trace, "LRU".into(), lru),
        ];
        self.notes.extend(match (summary.no_promise, summary.check) {
            (Some(reason), _) => Some(reasons::no_promise(outcome, summary, reason)),
            (None, check) => check.map(|check| {
                format!(
                    "Checked: LRU's replay is within {:.1} points of the log. Figures are means of several replays.",
                    check.excess(Measure::Hits).abs()
                )
            }),
        });
        let no_bytes = summary
            .no_byte_promise
            .filter(|_| summary.no_promise.is_none());
        (self.notes).extend(no_bytes.map(|reason| reasons::no_byte_promise(reason).into()));
    }

    fn suggest_next(&mut self, outcome: &Outcome, summary: &Summary, command: &str) {
        let gain = summary.gain;
        let trailing = [
            ("hits", gain.hit_ratio_gain),
            ("bytes", gain.byte_hit_ratio_gain),
        ];
        let trailing = trailing.into_iter().find(|(_, gain)| *gain < 0.0);
        self.next.push(if outcome.is_capacity_assumed {
            (
                "That size is a guess: a tenth of the log's unique bytes. Next, give your own",
                format!("{command} --capacity SIZE"),
            )
        } else if gain.is_small() {
            return;
        } else if let Some((goal, _)) = trailing.filter(|_| summary.policy.is_default()) {
            (
                "Next, see what it gains when it aims at the measure where it trails",
                format!("{command} --policy auto:goal={goal}"),
            )
        } else if summary.no_promise.is_some() {
            watch_only(outcome)
        } else if summary.policy.is_default() {
            (
                "Next, install evictd and let it check what your proxy needs",
                "sudo evictd doctor".into(),
            )
        } else {
            (
                "Next, have the running daemon use it",
                format!("sudo evictd policy {}", summary.policy),
            )
        });
    }

    fn decline(&mut self, outcome: &Outcome, summary: &Summary, reason: NoPromise) {
        self.verdict = Some(match summary.too_short {
            Some(TooShort::FewRepeats) => {
                "This log is too short to tell what evictd would gain.".into()
            }
            Some(TooShort::CacheHardlyFills) => format!(
                "This log is too short to tell what a cache of {} would gain.",
                amount(&outcome.trace, summary.capacity)
            ),
            None => {
                self.next.push(watch_only(outcome));
                format!(
                    "No gain can be promised: the replay does not behave as {} did.",
                    super::proxy_name(outcome)
                )
            }
        });
        self.detail = Some(reasons::no_promise(outcome, summary, reason));
    }
}

/// The plugin reads its mode from a file beside the proxy's configuration.
fn watch_only(outcome: &Outcome) -> (&'static str, String) {
    let folder = match super::proxy_name(outcome) {
        "the proxy" => "PROXY".into(),
        name => name.to_lowercase(),
    };
    (
        "To measure the gain at no risk, attach evictd in watch-only mode and read `evictd status`",
        format!("echo watch | sudo tee /etc/{folder}/evictd.mode"),
    )
}

fn row(trace: &Stats, name: String, achieved: &Performance) -> [String; 3] {
    let hits = format!("{:.1}%", 100.0 * achieved.hit_ratio);
    [name, hits, amount(trace, achieved.fetched_bytes)]
}

/// Formats `12% more hits than`, `0.4% fewer hits than` or `as many hits as`. The last argument has
/// the two endings.
fn relative(own: f64, other: f64, noun: &str, [than, like]: [&str; 2]) -> String {
    let percent = 100.0 * (own / other - 1.0).abs();
    let direction = if own > other { "more" } else { "fewer" };
    match percent {
        10.0..1000.0 => format!("{percent:.0}% {direction} {noun}{than}"),
        0.05..10.0 => format!("{percent:.1}% {direction} {noun}{than}"),
        1000.0.. => format!("over ten times as many {noun}{like}"),
        _ => format!("as many {noun}{like}"),
    }
}
