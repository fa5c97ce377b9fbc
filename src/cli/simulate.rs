//! `evictd simulate`

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use crate::simulate::{Capacity, Contender, Order, Plan, report};
use crate::trace::{Columns, Options, Trace};

/// Replay access logs to see what each policy would earn
///
/// Reads Squid's native log, common and combined logs, CSV and TSV with a header, `time id size`
/// text and libCacheSim's oracleGeneral, each plain or compressed with gzip, zstd, xz or bzip2.
/// The format is detected. Several files are one stream, in the order of their first times.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  evictd simulate /var/log/squid/access.log*
  evictd simulate access.log --capacity 20GiB --html report.html
  evictd simulate trace.csv.zst --policy gdsf --policy luv:lambda=0.001 --capacity 1% --json
  evictd simulate export.csv --columns key=Link,size=Octets")]
pub struct Args {
    /// Logs or traces; - is standard input
    #[arg(value_name = "TRACE", required = true)]
    traces: Vec<PathBuf>,

    /// A policy to try, or the reference belady or belady-size; repeatable [default: a set that
    /// suits the trace]
    #[arg(long = "policy", value_name = "SPEC")]
    contenders: Vec<Contender>,

    /// A size such as 512MiB, or a share of the trace's unique bytes; repeatable
    #[arg(long = "capacity", value_name = "SIZE", default_values = ["0.3%", "1%", "3%", "10%", "30%"])]
    capacities: Vec<Capacity>,

    /// When a miss is stored [default: admit-first for auto and where admission=true, else
    /// evict-first]
    #[arg(long)]
    order: Option<Order>,

    /// A table's columns, by name or by number from 1; the roles are key, size, time, latency,
    /// method and status
    #[arg(long, value_name = "ROLE=COLUMN,...")]
    columns: Option<Columns>,

    /// Leave out unreadable lines however many there are
    #[arg(long)]
    skip_unreadable: bool,

    /// Print one JSON object instead of tables
    #[arg(long)]
    json: bool,

    /// Also write a page with charts
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

pub fn run(mut args: Args) -> Result<()> {
    if let Some(page) = &args.html {
        check_page(page, &args.traces)?;
    }
    // People get LRU to compare with; programs get exactly what they asked for.
    if !args.json && !args.contenders.is_empty() && !args.contenders.contains(&Contender::lru()) {
        args.contenders.insert(0, Contender::lru());
    }
    let options = Options {
        columns: args.columns.unwrap_or_default(),
        skip_unreadable: args.skip_unreadable,
    };
    let plan = Plan {
        contenders: args.contenders,
        capacities: args.capacities,
        order: args.order,
    };
    let outcome = plan.run(Trace::open(&args.traces, options)?)?;

    for warning in &outcome.trace.warnings {
        // A closed standard error is no reason to lose the results.
        let _ = writeln!(io::stderr(), "evictd: warning: {warning}");
    }
    // Neither report is lost because the other cannot be written.
    let printed = if args.json {
        report::json::write(&outcome, &mut io::stdout())
    } else {
        report::text::write(&outcome, &mut io::stdout())
    };
    if let Some(path) = &args.html {
        let mut page = Vec::new();
        report::html::write(&outcome, &mut page)?;
        fs::write(path, page).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(printed?)
}

/// Fails before a long run rather than after, and keeps `--html access.log*` from eating a log.
fn check_page(page: &Path, traces: &[PathBuf]) -> Result<()> {
    let identity = |path: &Path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    let folder = page.parent().filter(|folder| *folder != Path::new(""));
    if page.is_dir() || folder.is_some_and(|folder| !folder.is_dir()) {
        bail!(
            "--html {}: expected a file in a folder that exists",
            page.display()
        );
    }
    let is_input =
        identity(page).is_some() && traces.iter().any(|trace| identity(trace) == identity(page));
    let is_named_as_page = page
        .extension()
        .is_some_and(|extension| extension.eq_ignore_ascii_case("html"));
    let is_trace = || {
        page.is_file()
            && page.metadata().is_ok_and(|file| file.len() > 0)
            && Trace::open(&[page.into()], Options::default()).is_ok()
    };
    if is_input || (!is_named_as_page && is_trace()) {
        bail!(
            "--html {}: this is a log, and would be overwritten; name the page to write",
            page.display()
        );
    }
    Ok(())
}
