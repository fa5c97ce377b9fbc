//! The command line of the twin trial.

use std::ops::RangeInclusive;
use std::path::{self, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum, value_parser};

use super::proxy::can_mount;
use super::rules::{ENFORCED, Figure};
use super::scenario::{Feature, Proxy, Scenario};
use super::soak;
use super::verdict::Verdict;
use crate::squid::built_evictd;

const MOST_SEEDS: u64 = 100_000;

/// Sends seeded scenarios to a stock proxy and to one with evictd, and holds them to five rules
#[derive(Clone, Debug, Parser)]
pub struct Options {
    /// The proxies to try [default: all]
    #[arg(long, value_delimiter = ',')]
    proxy: Vec<Proxy>,
    /// Seeds and ranges of seeds, such as 3,7,10-20
    #[arg(long, value_delimiter = ',', default_value = "1-50", value_parser = parse_seeds)]
    seeds: Vec<RangeInclusive<u64>>,
    /// How many scenarios run at once. Each takes about a third of a core
    #[arg(long, default_value_t = 6)]
    pub(super) jobs: usize,
    /// How long the traffic of a scenario lasts
    #[arg(long, default_value_t = 16, value_parser = value_parser!(u64).range(4..=86_400))]
    pub(super) seconds: u64,
    /// Requests a second. The default replaces about a quarter of the cache each second
    #[arg(long, default_value_t = 600, value_parser = value_parser!(u64).range(10..=10_000))]
    pub(super) rate: u64,
    /// The rules that fail a scenario
    #[arg(long, value_delimiter = ',', default_values_t = ENFORCED, value_parser = value_parser!(u8).range(1..=5))]
    rules: Vec<u8>,

    /// Fail unless, for each proxy, the median scenario with a full cache has at least this
    /// percentage fewer requests at the origin. Without it, a plugin that does nothing would pass
    #[arg(long, value_name = "PERCENT")]
    pub(super) least_gain: Option<f64>,

    /// The daemon to try [default: the one that was built with this program]
    #[arg(long, value_name = "FILE")]
    evictd: Option<PathBuf>,
    /// The folder of the plugins to try [default: that of the daemon]
    #[arg(long, value_name = "FOLDER")]
    libs: Option<PathBuf>,
    /// Try a stock proxy in place of the one with evictd, which should break no rule
    #[arg(long)]
    pub(super) stock: bool,

    /// Features to add to what each seed draws
    #[arg(long, value_delimiter = ',', value_name = "FEATURES")]
    with: Vec<Feature>,
    /// Features to remove from it
    #[arg(
        long,
        value_delimiter = ',',
        value_name = "FEATURES",
        hide_possible_values = true
    )]
    without: Vec<Feature>,
    /// Exactly these features, or none. The seed still draws sizes and popularity
    #[arg(long, value_delimiter = ',', value_name = "FEATURES", num_args = 0.., hide_possible_values = true)]
    only: Option<Vec<Feature>>,

    /// Print each scenario's features, and run nothing
    #[arg(long)]
    pub(super) list: bool,
    /// Explain every row, also for rules that are not enforced
    #[arg(long, short)]
    pub(super) verbose: bool,
    /// Judge by the first run, with no allowance for noise
    #[arg(long)]
    pub(super) once: bool,
    /// Do not shrink the scenarios that fail
    #[arg(long)]
    pub(super) no_shrink: bool,
    /// Keep each scenario's configuration, logs, bad replies, samples and status in this folder
    #[arg(long, value_name = "FOLDER")]
    pub(super) keep: Option<PathBuf>,
}

impl Options {
    pub(super) fn evictd(&self) -> Result<PathBuf> {
        Ok(path::absolute(
            self.evictd.clone().map_or_else(built_evictd, Ok)?,
        )?)
    }

    pub(super) fn libraries(&self) -> Result<PathBuf> {
        Ok(match &self.libs {
            Some(folder) => path::absolute(folder)?,
            None => self.evictd()?.with_file_name(""),
        })
    }

    pub(super) fn proxies(&self) -> &[Proxy] {
        if self.proxy.is_empty() {
            Proxy::value_variants()
        } else {
            &self.proxy
        }
    }

    pub(super) fn enforces(&self, rule: u8) -> bool {
        self.rules.contains(&rule)
    }

    /// The first figure that breaks an enforced rule.
    pub(super) fn failure<'a>(&self, verdict: &'a Verdict) -> Option<&'a Figure> {
        verdict.broken.iter().find(|it| self.enforces(it.rule))
    }

    pub(super) fn scenarios(&self) -> Vec<Scenario> {
        let seeds = self.seeds.iter().cloned().flatten();
        let pairs = seeds.flat_map(|seed| self.proxies().iter().map(move |&proxy| (proxy, seed)));
        let mut scenarios: Vec<_> = pairs
            .map(|(proxy, seed)| Scenario::draw(proxy, seed))
            .collect();
        for Scenario {
            proxy, features, ..
        } in &mut scenarios
        {
            if let Some(only) = &self.only {
                *features = only.iter().copied().collect();
            }
            features.extend(&self.with);
            features.retain(|it| !self.without.contains(it) && it.exists_in(*proxy));
            if features.contains(&Feature::Soak) {
                features.retain(|it| !soak::EXCLUDED.contains(it));
            }
        }
        if !self.list && scenarios.iter().any(|it| it.has(Feature::MinFree)) && !can_mount() {
            crate::skip::because("min-free needs the right to mount a file system");
            for scenario in &mut scenarios {
                scenario.features.remove(&Feature::MinFree);
            }
        }
        scenarios
    }
}

fn parse_seeds(text: &str) -> Result<RangeInclusive<u64>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let number = |word: &str| word.parse::<u64>().context("a seed is a whole number");
    let (first, last) = (number(first)?, number(last)?);
    ensure!(
        first <= last && last - first < MOST_SEEDS,
        "a range rises, and has at most {MOST_SEEDS} seeds"
    );
    Ok(first..=last)
}
