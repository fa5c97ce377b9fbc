//! `make twins`: the twin trial.

use std::process::ExitCode;

use clap::Parser;
use evictd_testkit::twins::{Options, trial};

fn main() -> ExitCode {
    match trial(&Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("\n{error:#}");
            ExitCode::FAILURE
        }
    }
}
