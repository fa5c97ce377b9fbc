//! Judges a scenario, and shrinks one that fails to the features that matter.
//!
//! Most scenarios keep every limit with no allowance for noise, and need one run. One that does not
//! is run again with a second stock proxy. A rule is broken if both runs exceed its limit and the
//! noise of the second. A crash needs no repetition.

use anyhow::Result;

use super::Options;
use super::record::Record;
use super::rules::{BAD_REPLIES, CRASH, Figure};
use super::run::run;
use super::scenario::Scenario;

pub struct Verdict {
    pub scenario: Scenario,
    /// The first run.
    pub record: Record,
    /// The figures of the first run that are over their limit. Those of rules that are not enforced
    /// are here without a second run, unless another rule called for one.
    pub broken: Vec<Figure>,
    /// The figures that the noise or the second run excused.
    pub excused: Vec<Figure>,
}

pub fn judge(options: &Options, scenario: &Scenario) -> Result<Verdict> {
    let record = run(options, scenario, false)?;
    let mut broken = record.figures(scenario.proxy);
    broken.retain(Figure::is_over);
    let mut excused = Vec::new();
    if !options.once && broken.iter().any(|it| options.enforces(it.rule)) {
        let second = run(options, scenario, true)?;
        (broken, excused) = confirm(broken, &record, &second, scenario);
    }
    Ok(Verdict {
        scenario: scenario.clone(),
        record,
        broken,
        excused,
    })
}

/// Splits the figures of the first run that are over their limit into the broken and the excused.
pub fn confirm(
    mut over: Vec<Figure>,
    first: &Record,
    second: &Record,
    scenario: &Scenario,
) -> (Vec<Figure>, Vec<Figure>) {
    let repeated = second.figures(scenario.proxy);
    let repetition = |figure: &Figure| repeated.iter().find(|it| it.name == figure.name);
    for figure in &mut over {
        if let Some(again) = repetition(figure) {
            figure.noise = again.noise;
            figure.detail += &format!("; {:.1} in a second run", again.value);
        }
    }
    // Where no stock proxy ever failed, chance does not explain two bad replies, even in one run.
    let mut stock_sides = [&first.stock, &second.stock]
        .into_iter()
        .chain(&second.control);
    let is_stock_flawless = stock_sides.all(|side| side.faults.is_empty());
    over.into_iter().partition(|figure| {
        let is_plain = match figure.name.as_str() {
            CRASH => true,
            BAD_REPLIES => is_stock_flawless && figure.value >= 2.0,
            _ => false,
        };
        figure.is_over() && (is_plain || repetition(figure).is_some_and(Figure::is_over))
    })
}

/// Delta debugging: removes features, first in large groups, while `figure` stays over its limit
/// and noise.
pub fn shrink(options: &Options, scenario: &Scenario, figure: &Figure) -> Scenario {
    let mut options = options.clone();
    options.keep = None;
    smallest(scenario, |smaller| {
        let figures = run(&options, smaller, false).map(|record| record.figures(smaller.proxy));
        let is_same = |it: &Figure| it.name == figure.name && it.value > it.limit + figure.noise;
        figures.is_ok_and(|figures| figures.iter().any(is_same))
    })
}

pub fn smallest(scenario: &Scenario, fails: impl Fn(&Scenario) -> bool) -> Scenario {
    let mut scenario = scenario.clone();
    let mut group = scenario.features.len();
    while group > 0 {
        let features: Vec<_> = scenario.features.iter().copied().collect();
        for removed in features.chunks(group) {
            let mut smaller = scenario.clone();
            smaller
                .features
                .retain(|feature| !removed.contains(feature));
            if fails(&smaller) {
                scenario = smaller;
            }
        }
        group = if group == 1 { 0 } else { group.div_ceil(4) };
    }
    scenario
}
