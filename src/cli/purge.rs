//! `evictd purge`.

use std::ffi::OsString;
use std::io::{self, Write};
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use evictd_protocol::Query;
use indicatif::{ProgressBar, ProgressStyle};

use super::connect::{self, SocketArg};
use super::ls::search::{ask_json, pattern_word, unnamed_note};
use super::text::{bytes, counted};
use crate::cache::Pattern;
use crate::daemon::purge::{Progress, TIMEOUT};

/// The time between two readings of the progress.
const POLL: Duration = Duration::from_millis(25);

/// Have the proxy delete the objects whose names match
///
/// All variants and slices of a match are deleted, and the command returns once none can be served.
/// It fails if the proxy is not connected, if a match is still being fetched after 10 seconds, or
/// if objects without a name might match. It needs `names = true` in the configuration, and the
/// proxy's plugin. Only root, the daemon's user and `names_group` may purge.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  evictd purge '*example.com/*' --dry-run
  evictd purge '*example.com/news/*.html' --cache nginx:main
  evictd purge --all")]
pub struct Args {
    /// Matches the whole name, as `evictd ls` shows it; * is any text, / included
    #[arg(required_unless_present = "all")]
    pattern: Option<OsString>,

    /// Purge only this cache [default: all]
    #[arg(long, value_name = "NAME")]
    cache: Option<String>,

    /// List the matches, and delete nothing
    #[arg(long)]
    dry_run: bool,

    /// Allow a pattern that matches everything, which is then the default
    #[arg(long)]
    all: bool,

    #[command(flatten)]
    socket: SocketArg,
}

pub fn run(args: Args) -> Result<()> {
    let pattern = args.pattern.unwrap_or("*".into());
    if args.dry_run {
        return super::ls::run(super::ls::Args::plain(pattern, args.cache, args.socket));
    }
    let pattern = pattern_word(&pattern)?.into_bytes();
    ensure!(
        args.all || !Pattern::new(&pattern).is_everything(),
        "that pattern matches everything; add --all to empty the cache"
    );
    let caches = connect::caches_or(&mut args.socket.connect()?, args.cache.as_deref())?;
    ensure!(!caches.is_empty(), "no proxy has attached yet");
    let outcomes = purge(&args.socket, &caches, &pattern)?;
    let mut failures = Vec::new();
    for (cache, outcome) in caches.iter().zip(&outcomes) {
        let (objects, size) = (counted(outcome.purged, "object"), bytes(outcome.bytes));
        // A closed pipe must not hide a failure.
        let _ = writeln!(io::stdout(), "{cache}: purged {objects}, {size}");
        failures.extend(shortfalls(outcome).map(|why| format!("\n  {cache}: {why}")));
    }
    ensure!(
        failures.is_empty(),
        "the purge is incomplete{}",
        failures.concat()
    );
    Ok(())
}

/// Purges all caches at once, each on a connection of its own, and shows the progress on a terminal.
fn purge(socket: &SocketArg, caches: &[String], pattern: &[u8]) -> Result<Vec<Progress>> {
    let mut purges = Vec::new();
    for cache in caches {
        let mut client = socket.connect()?;
        connect::select(&mut client, cache)?;
        purges.push((client, Progress::default()));
    }
    let style = ProgressStyle::with_template("{spinner} {percent}% searched, {msg} purged")?;
    let bar = ProgressBar::new(1000 * caches.len() as u64).with_style(style);
    while purges.iter().any(|(_, progress)| !progress.done) {
        let (mut searched, mut purged) = (0.0, 0);
        for (client, progress) in &mut purges {
            if !progress.done {
                *progress = ask_json(client, Query::Purge { pattern })?;
            }
            (searched, purged) = (searched + progress.searched, purged + progress.purged);
        }
        bar.set_position((1000.0 * searched) as u64);
        bar.set_message(counted(purged, "object"));
        thread::sleep(POLL);
    }
    bar.finish_and_clear();
    Ok(purges.into_iter().map(|(_, progress)| progress).collect())
}

/// The reasons why a match may still be served.
fn shortfalls(outcome: &Progress) -> impl Iterator<Item = String> {
    let left = counted(outcome.left, "matching object");
    let seconds = TIMEOUT.as_secs();
    let proxy = match outcome {
        // Without names nothing was tried.
        Progress {
            names: false,
            unnamed: 1..,
            ..
        } => None,
        Progress {
            ready: true,
            left: 0,
            ..
        } => None,
        Progress {
            connected: false, ..
        } => Some(format!("the proxy is not connected; {left} left")),
        Progress { ready: false, .. } => Some(format!(
            "{left} left, and there may be more: for {seconds} seconds the proxy was loading its \
             cache or awaiting an origin's reply, or its plugin cannot purge"
        )),
        _ => Some(format!(
            "{left} left, still being fetched or not deleted within {seconds} seconds"
        )),
    };
    let unnamed = unnamed_note(outcome.names, outcome.unnamed);
    proxy
        .into_iter()
        .chain(unnamed.map(|note| format!("the pattern might match {note}")))
}
