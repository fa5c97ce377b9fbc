//! What large replies, changing pages and a backlog cost through real Squid, under `auto`.
//!
//! usage: squid_harm [GOAL...]

use std::thread;

use anyhow::{Result, anyhow, ensure};
use evictd_testkit::squid::built_evictd;
use evictd_testkit::squid::harm::{self, HOT_OBJECTS, HotSet, Medium, Reader};

const GOALS: [&str; 4] = ["hits", "bytes", "latency", "balanced"];
const MEGABYTES: [u64; 4] = [2, 14, 20, 50];
const READERS: [Reader; 3] = [Reader::Fast, Reader::Slow, Reader::Stalling];

fn main() -> Result<()> {
    let mut goals: Vec<String> = std::env::args().skip(1).collect();
    if goals.is_empty() {
        goals = GOALS.map(String::from).into();
    }
    println!("hot objects lost of {HOT_OBJECTS}: the most to one reply of {MEGABYTES:?} MB");
    let mut is_harmless = for_each(&goals, large_replies)?;
    println!("\nhit ratio with a third of the requests for pages that change every time");
    is_harmless &= for_each(&goals, changing_pages)?;

    let victims = harm::backlog(&built_evictd()?, 30)?;
    println!(
        "\nat 300 misses a second: {} victims named, {} given back, {} chosen by Squid",
        victims.named, victims.given_back, victims.fallbacks
    );
    ensure!(
        is_harmless && victims.given_back * 10 < victims.named,
        "a cost is over its bound"
    );
    Ok(())
}

/// Returns a line of figures, and whether they are within their bound.
type Trial = fn(&str, Medium) -> Result<(String, bool)>;

/// The trials mostly wait, so all run at once.
fn for_each(goals: &[String], trial: Trial) -> Result<bool> {
    thread::scope(|scope| {
        let cases = (goals.iter()).flat_map(|goal| [(goal, Medium::Disk), (goal, Medium::Memory)]);
        let runs: Vec<_> = cases
            .map(|(goal, medium)| (goal, medium, scope.spawn(move || trial(goal, medium))))
            .collect();
        runs.into_iter().try_fold(true, |all, (goal, medium, run)| {
            let (figures, is_within) = run.join().map_err(|_| anyhow!("a trial panicked"))??;
            println!("  {goal:<10}{:<8}{figures}", format!("{medium:?}"));
            Ok(all && is_within)
        })
    })
}

fn large_replies(goal: &str, medium: Medium) -> Result<(String, bool)> {
    let mut hot_set = HotSet::new(&built_evictd()?, goal, medium)?;
    let (mut figures, mut is_within) = (String::new(), true);
    for reader in READERS {
        let mut most = 0;
        for megabytes in MEGABYTES {
            most = most.max(hot_set.cost_of(megabytes * 1_000_000, reader)?);
        }
        figures += &format!("{reader:?} reader {most:<5}");
        is_within &= most <= HOT_OBJECTS / 50;
    }
    Ok((figures, is_within))
}

fn changing_pages(goal: &str, medium: Medium) -> Result<(String, bool)> {
    let [stored, never] =
        harm::changing_pages(&built_evictd()?, goal, medium, 10_000)?.map(|ratio| ratio * 100.0);
    let figures = format!("stored {stored:.1}%, never stored {never:.1}%");
    Ok((figures, never - stored <= 1.5))
}
