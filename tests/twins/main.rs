//! A few seeds of the twin trial. `make twins` runs many, and `make debug-modules` builds the modules.

use anyhow::Result;
use clap::Parser;
use evictd_testkit::twins::{Options, trial};

fn keeps_the_rules_and_gains(proxy: &str, seeds: &str) -> Result<()> {
    let evictd = env!("CARGO_BIN_EXE_evictd");
    let choice = [
        "twins", "--evictd", evictd, "--proxy", proxy, "--seeds", seeds,
    ];
    let strictness = ["--least-gain", "2", "--no-shrink"];
    trial(&Options::parse_from(choice.iter().chain(&strictness)))
}

#[test]
fn squid_with_evictd_is_no_worse_than_its_twin() -> Result<()> {
    keeps_the_rules_and_gains("squid", "48,55")
}

#[test]
fn nginx_with_evictd_is_no_worse_than_its_twin() -> Result<()> {
    keeps_the_rules_and_gains("nginx", "9,23")
}

#[test]
fn varnish_with_evictd_is_no_worse_than_its_twin() -> Result<()> {
    keeps_the_rules_and_gains("varnish", "32,217")
}
