//! `evictd policies`.

use std::io::{self, Write};

use super::text::table;
use crate::policy::{Spec, catalog};

/// List the policies, their parameters and what each is good for
#[derive(clap::Args)]
#[command(after_help = "Examples:
  evictd policies
  evictd policies luv")]
pub struct Args {
    /// Show only this policy
    #[arg(value_name = "NAME")]
    only: Option<Spec>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut out = io::stdout().lock();
    let is_wanted = |name| args.only.as_ref().is_none_or(|only| only.name() == name);
    for entry in catalog().iter().filter(|entry| is_wanted(entry.name)) {
        let params = entry.params.iter();
        let params = params.map(|param| {
            vec![
                format!("{}={}", param.name, param.default),
                param.about.into(),
            ]
        });
        writeln!(
            out,
            "{}\n  {}\n  Good for: {}",
            entry.name, entry.summary, entry.good_for
        )?;
        writeln!(out, "{}", table("    ", &params.collect::<Vec<_>>()))?;
    }
    writeln!(
        out,
        "Parameters are shown with their defaults. Write a policy as name[:key=value,...]."
    )?;
    Ok(writeln!(out, "The default is {}.", Spec::default())?)
}
