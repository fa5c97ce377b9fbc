//! `make squid-cost`: Squid's CPU time per request, with the plugin and without.

use anyhow::Result;
use evictd_testkit::squid::built_evictd;
use evictd_testkit::squid::cost::{Load, Round, measure};

const ROUNDS: usize = 5;

fn main() -> Result<()> {
    println!("load     stock µs  plugin µs  ratio (median, least to most of {ROUNDS} rounds)");
    for load in [Load::Hits, Load::Filling, Load::Misses] {
        let rounds = measure(&built_evictd()?, load, ROUNDS)?;
        let sorted = |value: fn(&Round) -> f64| {
            let mut values: Vec<_> = rounds.iter().map(value).collect();
            values.sort_by(f64::total_cmp);
            values
        };
        let ratios = sorted(|round| round.plugin_us / round.stock_us);
        println!(
            "{:<8} {:>8.1} {:>10.1}  {:.3} ({:.3} to {:.3})",
            format!("{load:?}"),
            sorted(|round| round.stock_us)[ROUNDS / 2],
            sorted(|round| round.plugin_us)[ROUNDS / 2],
            ratios[ROUNDS / 2],
            ratios[0],
            ratios[ROUNDS - 1],
        );
    }
    Ok(())
}
