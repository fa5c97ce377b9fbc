//! `evictd policies`.

use std::io::{self, Write};

use super::text::table;
use crate::policy::{Entry, FAMILIES, Spec, catalog};

/// List the policies and when to choose each, or show their parameters
#[derive(clap::Args)]
#[command(after_help = "Examples:
  evictd policies
  evictd policies luv
  evictd policies --all")]
pub struct Args {
    /// Show this policy's formula and parameters
    #[arg(value_name = "NAME")]
    only: Option<Spec>,

    /// Show the formula and parameters of every policy
    #[arg(long, conflicts_with = "only")]
    all: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut out = io::stdout().lock();
    if args.all || args.only.is_some() {
        let is_wanted = |name| args.only.as_ref().is_none_or(|only| only.name() == name);
        for entry in catalog().iter().filter(|entry| is_wanted(entry.name)) {
            describe(&mut out, entry)?;
        }
        write!(out, "Parameters are shown with their defaults.")?;
    } else {
        guide(&mut out)?;
        write!(out, "`evictd policies NAME` shows a policy's parameters.")?;
    }
    writeln!(out, " Write a policy as name[:key=value,...].")?;
    Ok(writeln!(out, "The default is {}.", Spec::default())?)
}

fn guide(out: &mut impl Write) -> io::Result<()> {
    let width = catalog().iter().map(|entry| entry.name.len()).max();
    let width = width.unwrap_or_default();
    for (heading, entries) in FAMILIES {
        writeln!(out, "{heading}")?;
        for entry in entries {
            writeln!(out, "  {:width$}  {}", entry.name, entry.good_for)?;
        }
        writeln!(out)?;
    }
    Ok(())
}

fn describe(out: &mut impl Write, entry: &Entry) -> io::Result<()> {
    let Entry {
        name,
        summary,
        good_for,
        ..
    } = entry;
    let params = (entry.params.iter())
        .map(|it| vec![format!("{}={}", it.name, it.default), it.about.into()]);
    writeln!(out, "{name}\n  {summary}\n  Good for: {good_for}")?;
    writeln!(out, "{}", table("    ", &params.collect::<Vec<_>>()))
}
