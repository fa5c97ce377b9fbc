//! The twin trial: seeded scenarios go to a stock proxy and to one with evictd, each with a counting
//! origin of its own, and the two are held to five rules. docs/twin-trial.md describes it.
//!
//! | stage | modules |
//! |---|---|
//! | a seed is drawn | `scenario`, and from it `site`, `traffic` and `incident` |
//! | it is run | `run`, with `clients` and `check`, `proxy`, and `origin` |
//! | it is measured | `record`, with `status` and `promise` |
//! | it is judged | `rules`, `verdict`, `report` |
//!
//! `soak` has what a long run adds to each stage.

mod check;
mod clients;
mod fastcgi;
mod incident;
mod options;
mod origin;
mod promise;
mod proxy;
mod record;
mod report;
mod rules;
mod run;
mod scenario;
mod site;
mod soak;
mod status;
#[cfg(test)]
mod tests;
mod traffic;
mod verdict;

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use anyhow::{Result, ensure};

pub use options::Options;
use scenario::Scenario;
use verdict::{Verdict, judge, shrink};

/// Runs the scenarios and prints the table. Fails if one breaks an enforced rule, or cannot be run.
pub fn trial(options: &Options) -> Result<()> {
    let scenarios = options.scenarios();
    if options.list {
        for it in &scenarios {
            println!("{:<7} {:>4}  {}", it.proxy, it.seed, it.feature_list());
        }
        return Ok(());
    }
    let evictd = options.evictd()?;
    ensure!(evictd.exists(), "{} is missing", evictd.display());
    println!("{}", report::HEADING);
    let verdicts = in_parallel(options.jobs, &scenarios, |scenario| {
        let Scenario { proxy, seed, .. } = scenario;
        let verdict = judge(options, scenario);
        match &verdict {
            Ok(verdict) => println!("{}", report::row(options, verdict)),
            Err(error) => println!("{proxy:<7} {seed:>4}  could not be run: {error:#}"),
        }
        verdict.ok()
    });

    let mut groups: Vec<_> = (options.proxies().iter())
        .map(|&proxy| {
            let own = verdicts.iter().filter(|it| it.scenario.proxy == proxy);
            (proxy.to_string(), own.collect::<Vec<_>>())
        })
        .collect();
    if groups.len() > 1 {
        groups.push(("all".into(), verdicts.iter().collect()));
    }
    for (title, group) in groups.iter().filter(|(_, group)| !group.is_empty()) {
        println!("\n{}", report::tally(options, title, group));
    }

    let failed: Vec<_> = (verdicts.iter())
        .filter_map(|it: &Verdict| Some((&it.scenario, options.failure(it)?)))
        .collect();
    if !options.no_shrink && !failed.is_empty() {
        println!("\nShrinking each failure to the features that matter:");
        in_parallel(options.jobs, &failed, |(scenario, figure)| {
            let smallest = shrink(options, scenario, figure);
            let (proxy, seed, features) = (smallest.proxy, smallest.seed, smallest.feature_list());
            println!(
                "rule {}: make twins PROXY={proxy} SEEDS={seed} FLAGS='--only {features}'",
                figure.rule
            );
            Some(())
        });
    }
    let (count, not_run) = (scenarios.len(), scenarios.len() - verdicts.len());
    ensure!(
        failed.is_empty() && not_run == 0,
        "of {count} scenarios, {} failed and {not_run} could not be run",
        failed.len()
    );
    if let Some(least) = options.least_gain {
        for (title, group) in &groups {
            let gain = report::median_gain(group);
            ensure!(
                gain >= least,
                "{title}: the median gain with a full cache is {gain:.1}%, not {least}%"
            );
        }
    }
    Ok(())
}

/// Does `work` for `jobs` items at a time, and collects what it yields.
fn in_parallel<T: Sync, R: Send>(
    jobs: usize,
    items: &[T],
    work: impl Fn(&T) -> Option<R> + Sync,
) -> Vec<R> {
    let (next, results) = (AtomicUsize::new(0), Mutex::new(Vec::new()));
    thread::scope(|scope| {
        for _ in 0..jobs.clamp(1, items.len().max(1)) {
            scope.spawn(|| {
                while let Some(item) = items.get(next.fetch_add(1, SeqCst)) {
                    let result = work(item);
                    results
                        .lock()
                        .expect("nothing panics under this lock")
                        .extend(result);
                }
            });
        }
    });
    results
        .into_inner()
        .expect("nothing panics under this lock")
}
