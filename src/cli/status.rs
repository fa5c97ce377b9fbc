//! `evictd status`.

use std::io::{self, Write};
use std::time::SystemTime;

use evictd_protocol::Query;

use super::connect::{SocketArg, parse_report};
use super::text::{bytes, count, counted, duration, estimate, lru_match, percent, points, table};
use crate::daemon::report::{AgingPassReport, CacheReport, OriginReport, Report, SnapshotReport};

/// Show what each cache holds and saves
#[derive(clap::Args)]
#[command(after_help = "Examples:
  evictd status
  evictd status --json | jq '.caches[] | {name, hit_ratio}'")]
pub struct Args {
    /// Print one JSON object
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    socket: SocketArg,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut client = args.socket.connect()?;
    let json = client.ask(Query::Report)?;
    let mut out = io::stdout().lock();
    if args.json {
        return Ok(writeln!(out, "{json}")?);
    }
    let report = parse_report(json)?;
    writeln!(out, "{}", headline(&report))?;
    writeln!(
        out,
        "{}",
        report
            .snapshot
            .as_ref()
            .map_or("No snapshots: there is no state directory".into(), snapshot)
    )?;
    for problem in report.problems() {
        writeln!(out, "Warning: {problem}")?;
    }
    if report.caches.is_empty() {
        writeln!(
            out,
            "\nNo proxy has attached yet. Its caches will evict by {}.",
            report.default_policy
        )?;
    }
    for cache in &report.caches {
        write!(
            out,
            "\n{}\n{}\n{}",
            cache.name,
            table("  ", &facts(cache)),
            table("  ", &ratios(cache))
        )?;
    }
    if report.caches.iter().any(|cache| !cache.shadows.is_empty()) {
        writeln!(
            out,
            "\nIn brackets: points above or below the live cache on the same requests, with the 95% \
             sampling\nerror where a shadow sees only a sample."
        )?;
    }
    Ok(())
}

pub fn headline(report: &Report) -> String {
    let Report {
        version,
        pid,
        socket,
        ..
    } = report;
    format!(
        "evictd {version} on {socket}, pid {pid}, up {}",
        duration(report.uptime_seconds)
    )
}

fn time_since(unix_seconds: u64) -> String {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    duration(now.as_secs().saturating_sub(unix_seconds) as f64)
}

fn aging(pass: &AgingPassReport) -> String {
    let (age, cut) = (time_since(pass.at_unix_seconds), counted(pass.cut, "count"));
    let limit = match pass.idle_requests {
        Some(idle) => format!("an object may be idle for {}", counted(idle, "request")),
        None => "no object is idle for too long yet".into(),
    };
    let earlier = match (pass.cut, pass.earlier_cut.zip(pass.earlier_at_unix_seconds)) {
        (0, Some((cut, then))) => format!(" ({} were cut {} ago)", count(cut), time_since(then)),
        _ => String::new(),
    };
    format!("the last pass, {age} ago, cut {cut}{earlier}; {limit}")
}

fn snapshot(snapshot: &SnapshotReport) -> String {
    match snapshot.saved_at_unix_seconds {
        Some(then) => {
            let age = time_since(then);
            format!(
                "Snapshot {}: {}, {age} ago",
                snapshot.path,
                bytes(snapshot.bytes)
            )
        }
        None => format!("Snapshot {}: none yet", snapshot.path),
    }
}

/// Rows of a label and a sentence.
pub fn facts(cache: &CacheReport) -> Vec<Vec<String>> {
    let mut policy = cache.policy.clone();
    if let Some(configured) = &cache.configured_policy {
        policy += &format!(" (set at run time; the configuration says {configured})");
    }
    let mut rows = vec![("policy", policy)];
    if let Some(leader) = &cache.leader {
        rows.extend([
            ("leader", leader.policy.clone()),
            ("why", leader.reason.clone()),
        ]);
    }
    let mode = if cache.watch_only {
        "; watch only: it evicts for itself"
    } else if cache.origin.suspended.is_some() {
        "; suspended: it evicts for itself"
    } else {
        ""
    };
    let capacity = cache
        .capacity_bytes
        .map(|it| format!(" of about {}", bytes(it)))
        .unwrap_or_default();
    let saved = Some(cache.delay_saved_seconds).filter(|&seconds| seconds > 0.0);
    let saved = saved
        .map(|seconds| format!(" and {} of fetch time", duration(seconds)))
        .unwrap_or_default();
    let (hits, admits) = (counted(cache.hits, "hit"), counted(cache.admits, "admit"));
    let (victims, fallbacks) = (
        counted(cache.evictions, "victim"),
        counted(cache.fallbacks, "fallback"),
    );
    rows.extend([
        (
            "proxy",
            format!("{}{mode}", counted(cache.connections.into(), "connection")),
        ),
        (
            "holds",
            format!(
                "{}, {}{capacity}",
                counted(cache.objects, "object"),
                bytes(cache.bytes)
            ),
        ),
        (
            "requests",
            format!("{hits}, {admits}; saved {}{saved}", bytes(cache.hit_bytes)),
        ),
    ]);
    rows.extend(origin_facts(&cache.origin));
    rows.extend([
        (
            "evictions",
            format!("{victims}, {} given back, {fallbacks}", count(cache.kept)),
        ),
        (
            "other",
            format!(
                "{} aged, {}",
                count(cache.aged),
                counted(cache.rejected, "rejected line")
            ),
        ),
    ]);
    rows.extend((cache.last_aging_pass.iter()).map(|pass| ("aging", aging(pass))));
    rows.into_iter()
        .map(|(label, text)| vec![label.into(), text])
        .collect()
}

fn origin_facts(origin: &OriginReport) -> Vec<(&'static str, String)> {
    let reasons = origin.departures.by_reason();
    let left = reasons.map(|(reason, &objects)| format!("{} {reason}", count(objects)));
    let spared = match (origin.spared, &origin.gain_unknown) {
        (_, Some(why)) => format!("unknown: {why}"),
        // An older daemon reports none of these fields.
        (None, None) => return Vec::new(),
        _ if origin.front => "nothing: its misses go to the proxy's disk cache".into(),
        (Some(spared), _) => {
            let signed = |amount: i64, text: String| {
                format!("{text} {}", if amount < 0 { "more" } else { "less" })
            };
            let requests = signed(
                spared.requests,
                counted(spared.requests.unsigned_abs(), "request"),
            );
            let bytes = signed(spared.bytes, bytes(spared.bytes.unsigned_abs()));
            format!("{requests} and {bytes} than under the stock proxy")
        }
    };
    let mut rows = vec![("left", left.join(", "))];
    if !origin.front {
        let requests = counted(origin.origin_requests, "request");
        rows.push((
            "origin",
            format!("got {requests}, sent {}", bytes(origin.origin_bytes)),
        ));
    }
    rows.push(("spared", spared));
    if let Some(idle) = &origin.nothing_to_decide {
        rows.push(("note", format!("nothing to decide: {}", idle.cause)));
        rows.push(("remedy", idle.remedy.clone()));
    }
    rows
}

/// A header, then a row for the live cache, each shadow, the gain over LRU, and other capacities.
pub fn ratios(cache: &CacheReport) -> Vec<Vec<String>> {
    let row = |label: String, cells: [String; 3]| [label].into_iter().chain(cells).collect();
    let live = if cache.watch_only {
        "live (the proxy's own)"
    } else {
        "live"
    };
    let mut rows = vec![
        row(
            String::new(),
            ["hit ratio", "byte hit ratio", "delay savings"].map(String::from),
        ),
        row(live.into(), cache.ratios.to_array().map(percent)),
    ];
    rows.extend(cache.shadows.iter().map(|shadow| {
        row(
            format!("shadow {}", shadow.policy),
            shadow.estimates.to_array().map(estimate),
        )
    }));
    rows.extend(cache.gain_over_lru.map(|gain| {
        row(
            "gain over LRU".into(),
            gain.to_array().map(|gain| gain.map_or("-".into(), points)),
        )
    }));
    if let Some(sizing) = &cache.sizing {
        rows.extend([
            row("half the size".into(), sizing.half.to_array().map(estimate)),
            row(
                "twice the size".into(),
                sizing.twice.to_array().map(estimate),
            ),
            row(
                "LRU would need".into(),
                sizing.lru_match.to_array().map(lru_match),
            ),
        ]);
    }
    rows
}
