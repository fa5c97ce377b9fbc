//! The table: a row for each scenario, and the tally.

use super::Options;
use super::record::{Claim, Load, Record};
use super::verdict::Verdict;

pub const HEADING: &str = "              bad replies   origin spared %    more room %     status off by   simulate off by
proxy   seed  evictd stock  requests  bytes  storage memory  requests  bytes  requests  bytes  pace  cache  verdict";

/// The row, and below it the figures that are over their limits.
pub fn row(options: &Options, verdict: &Verdict) -> String {
    let Verdict {
        scenario,
        record,
        broken,
        excused,
    } = verdict;
    let pair = |[first, second]: [f64; 2]| format!("{first:>+8.1} {second:>+6.1}");
    let claim = |claim: Option<&Claim>| match claim {
        Some(claim) => pair(claim.error()),
        None => format!("{:>8} {:>6}", "-", "-"),
    };
    let mut rules: Vec<_> = broken.iter().map(|it| it.rule).collect();
    rules.dedup();
    let name = |&rule: &u8| match options.enforces(rule) {
        true => format!(" {rule}"),
        false => format!(" ({rule})"),
    };
    let mut text = format!(
        "{:<7} {:>4} {:>7} {:>5}  {} {}  {}  {}  {:>3.0}%  {:<5}  {}{}",
        scenario.proxy,
        scenario.seed,
        record.subject.faults.len(),
        record.stock.faults.len(),
        pair(record.gain()),
        pair(
            record
                .room(&record.stock, scenario.proxy)
                .map(|it| it.value)
        ),
        claim(record.status.as_ref()),
        claim(record.promise.as_ref().ok()),
        100.0 * record.pace,
        if record.is_full { "full" } else { "roomy" },
        if options.failure(verdict).is_some() {
            "FAILS"
        } else {
            "ok"
        },
        rules.iter().map(name).collect::<String>(),
    );
    let is_shown = |rule| options.verbose || options.enforces(rule);
    let mut notes: Vec<_> = (broken.iter().map(|it| (it, "")))
        .chain(excused.iter().map(|it| (it, "excused: ")))
        .filter(|(figure, _)| is_shown(figure.rule))
        .map(|(figure, label)| format!("{label}{figure}"))
        .collect();
    if options.verbose {
        notes.extend(
            record
                .status_unknown
                .as_ref()
                .map(|why| format!("status: {why}")),
        );
        notes.extend(
            record
                .promise
                .as_ref()
                .err()
                .map(|why| format!("simulate: {why}")),
        );
    }
    if options.verbose || !notes.is_empty() {
        notes.push(format!("features: {}", scenario.feature_list()));
    }
    text.extend(notes.iter().map(|note| format!("\n    {note}")));
    text
}

pub fn tally(options: &Options, title: &str, verdicts: &[&Verdict]) -> String {
    let count = |holds: &dyn Fn(&Verdict) -> bool| verdicts.iter().filter(|it| holds(it)).count();
    let passed = count(&|it| options.failure(it).is_none());
    let by_rule = [1, 2, 3, 4, 5].map(|rule| {
        let kept = count(&|it| it.broken.iter().all(|figure| figure.rule != rule));
        let note = if options.enforces(rule) {
            ""
        } else {
            " (not enforced)"
        };
        format!("rule {rule} in {kept}{note}")
    });
    let mut text = format!(
        "{title}: {passed} of {} pass; {}",
        verdicts.len(),
        by_rule.join(", ")
    );
    let full = with_full_cache(verdicts);
    for (unit, what) in Load::UNITS.into_iter().enumerate() {
        let all = sorted(verdicts, |it| it.gain()[unit]);
        text += &format!(
            "\n  fewer {what} at the origin: median {:+.1}%, worst {:+.1}%",
            median(&all),
            all.first().unwrap_or(&f64::NAN),
        );
        if !full.is_empty() {
            text += &format!(
                "; of the {} with a full cache, median {:+.1}%, and {:+.1}% since it filled",
                full.len(),
                median(&sorted(&full, |it| it.gain()[unit])),
                median(&sorted(&full, |it| it.gain_since_full()[unit])),
            );
        }
    }
    let gains_much = |it: &Verdict| {
        let seen = it.record.stock.origin - it.record.subject.origin;
        it.record.was_simulated && seen.percent_of(it.record.demand)[0] >= 3.0
    };
    let promises = |it: &Verdict| it.record.promise.is_ok();
    let (promised, gaining) = (
        count(&|it| gains_much(it) && promises(it)),
        count(&gains_much),
    );
    text + &format!(
        "\n  status said that it could not know in {}\
         \n  simulate was asked in {}, and made a promise in {}, for bytes too in {}; \
         it promised in {promised} of the {gaining} that gained 3 points ({:.0}%)",
        count(&|it| it.record.status_unknown.is_some()),
        count(&|it| it.record.was_simulated),
        count(&promises),
        count(&|it| (it.record.promise.as_ref()).is_ok_and(|it| !it.stated.bytes.is_nan())),
        100.0 * promised as f64 / gaining.max(1) as f64,
    )
}

/// The median reduction of origin requests, in percent, over scenarios with a full cache. NaN if
/// there are none.
pub fn median_gain(verdicts: &[&Verdict]) -> f64 {
    median(&sorted(&with_full_cache(verdicts), |it| it.gain()[0]))
}

fn with_full_cache<'a>(verdicts: &[&'a Verdict]) -> Vec<&'a Verdict> {
    verdicts
        .iter()
        .copied()
        .filter(|it| it.record.is_full)
        .collect()
}

fn sorted(verdicts: &[&Verdict], figure: impl Fn(&Record) -> f64) -> Vec<f64> {
    let mut figures: Vec<_> = verdicts.iter().map(|it| figure(&it.record)).collect();
    figures.sort_by(f64::total_cmp);
    figures
}

fn median(sorted: &[f64]) -> f64 {
    match sorted.len() {
        0 => f64::NAN,
        count => (sorted[(count - 1) / 2] + sorted[count / 2]) / 2.0,
    }
}
