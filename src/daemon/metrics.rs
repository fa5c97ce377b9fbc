//! Renders a report as Prometheus metrics.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;

use super::latency::Histogram;
use super::report::{CacheReport, Estimate, LruMatch, Measures, Report, SnapshotReport};

/// A metric's type, name and help, and how to read it.
type Metric<Of> = (
    MetricType,
    &'static str,
    &'static str,
    fn(&Of) -> Option<f64>,
);

#[rustfmt::skip]
const OF_DAEMON: &[Metric<Report>] = &[
    (Gauge, "uptime_seconds", "Time since the daemon started", |it| Some(it.uptime_seconds)),
    (Gauge, "connections", "Open connections", |it| Some(it.connections.into())),
    (Gauge, "config_ok", "0 if the last reload was refused", |it| Some(it.config_error.is_none().into())),
];

#[rustfmt::skip]
const OF_SNAPSHOT: &[Metric<SnapshotReport>] = &[
    (Counter, "snapshots", "Snapshots written", |it| Some(it.saves as f64)),
    (Counter, "snapshot_failures", "Snapshots that could not be written", |it| Some(it.failures as f64)),
    (Gauge, "snapshot_bytes", "Size of the last good snapshot", |it| Some(it.bytes as f64)),
    (Gauge, "snapshot_timestamp_seconds", "When the last good snapshot was written", |it| Some(it.saved_at_unix_seconds? as f64)),
];

#[rustfmt::skip]
const OF_CACHE: &[Metric<CacheReport>] = &[
    (Gauge, "objects", "Resident objects", |it| Some(it.objects as f64)),
    (Gauge, "resident_bytes", "Total size of the resident objects", |it| Some(it.bytes as f64)),
    (Gauge, "capacity_bytes", "What the proxy holds when full", |it| Some(it.capacity_bytes? as f64)),
    (Gauge, "cache_connections", "Connections that feed the cache", |it| Some(it.connections.into())),
    (Gauge, "watch_only", "1 if the proxy evicts for itself", |it| Some(it.watch_only.into())),
    (Counter, "hits", "Requests served from the cache", |it| Some(it.hits as f64)),
    (Counter, "unknown_hits", "Hits on objects that evictd did not know", |it| Some(it.unknown_hits as f64)),
    (Counter, "hit_bytes", "Bytes that the origin would have sent for the hits", |it| Some(it.hit_bytes as f64)),
    (Counter, "admits", "Misses that were stored", |it| Some(it.admits as f64)),
    (Counter, "admitted_bytes", "Bytes stored", |it| Some(it.admitted_bytes as f64)),
    (Counter, "requests", "Requests of the clients", |it| Some(it.origin.requests as f64)),
    (Counter, "requested_bytes", "Bytes that the origin would have sent with no cache", |it| Some(it.origin.requested_bytes as f64)),
    (Counter, "origin_requests", "Requests that reached the origin", |it| Some(it.origin.origin_requests as f64)),
    (Counter, "origin_bytes", "Bytes that the origin sent", |it| Some(it.origin.origin_bytes as f64)),
    (Gauge, "spared_requests", "Requests that the origin was spared against the stock proxy; absent where unknown", |it| Some(it.origin.spared?.requests as f64)),
    (Gauge, "spared_bytes", "Bytes that the origin was spared against the stock proxy; absent where unknown", |it| Some(it.origin.spared?.bytes as f64)),
    (Gauge, "suspended", "1 if the plugin has stopped governing", |it| Some(it.origin.suspended.is_some().into())),
    (Gauge, "nothing_to_decide", "1 if capacity is not what limits the cache", |it| Some(it.origin.nothing_to_decide.is_some().into())),
    (Counter, "delay_saved_seconds", "Fetch time of the objects hit", |it| Some(it.delay_saved_seconds)),
    (Counter, "delay_spent_seconds", "Fetch time of the objects stored", |it| Some(it.delay_spent_seconds)),
    (Counter, "evictions", "Victims named", |it| Some(it.evictions as f64)),
    (Counter, "evicted_bytes", "Total size of the victims", |it| Some(it.evicted_bytes as f64)),
    (Counter, "kept", "Victims that the proxy gave back", |it| Some(it.kept as f64)),
    (Counter, "removes", "Objects that the proxy dropped itself", |it| Some(it.removes as f64)),
    (Counter, "fallbacks", "Victims that the proxy had to choose itself", |it| Some(it.fallbacks as f64)),
    (Counter, "aged", "Reference counts that aging lowered", |it| Some(it.aged as f64)),
    (Counter, "rejected_lines", "Events that were refused", |it| Some(it.rejected as f64)),
    (Counter, "leader_changes", "Times that auto changed its leader", |it| Some(it.leader.as_ref()?.changes as f64)),
];

#[rustfmt::skip]
const OF_DEPARTURES: &[Metric<u64>] = &[
    (Counter, "departures", "Objects that left, by the reason", |&it| Some(it as f64)),
];

#[rustfmt::skip]
const OF_UNKNOWN_GAIN: &[Metric<()>] = &[
    (Gauge, "gain_unknown_info", "Why the gain at the origin cannot be known", |()| Some(1.0)),
];

#[rustfmt::skip]
const OF_SHADOW: &[Metric<Estimate>] = &[
    (Gauge, "shadow_ratio", "A shadow's hit ratio, byte hit ratio or delay savings", |it| Some(it.value)),
    (Gauge, "shadow_gain_ratio", "A shadow's ratio minus the live cache's on the same requests", |it| Some(it.value - it.live)),
    (Gauge, "shadow_error_ratio", "Half the 95% confidence interval of shadow_ratio and shadow_gain_ratio", |it| Some(it.error)),
];

#[rustfmt::skip]
const OF_RESIZED: &[Metric<Estimate>] = &[
    (Gauge, "resized_ratio", "The policy's ratio at another capacity", |it| Some(it.value)),
    (Gauge, "resized_error_ratio", "Half the 95% confidence interval of resized_ratio", |it| Some(it.error)),
];

#[rustfmt::skip]
const OF_LRU_MATCH: &[Metric<LruMatch>] = &[
    (Gauge, "lru_match_bytes", "The capacity at which LRU would match the policy", |it| Some(it.bytes as f64)),
    (Gauge, "lru_match_error_bytes", "Half the 95% confidence interval of lru_match_bytes", |it| Some(it.error_bytes as f64)),
];

/// Values need no escaping: cache names, specs and the reasons in `gain.rs` have no quote,
/// backslash or line break.
type Labels<'a> = Vec<(&'static str, &'a str)>;

pub fn render(report: Report, latency: Histogram) -> Result<String, fmt::Error> {
    let mut registry = Registry::with_prefix("evictd");
    registry.register_collector(Box::new(Scrape { report, latency }));
    let mut page = String::new();
    text::encode(&mut page, &registry).map(|()| page)
}

struct Scrape {
    report: Report,
    latency: Histogram,
}

impl fmt::Debug for Scrape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scrape").finish_non_exhaustive()
    }
}

impl Collector for Scrape {
    fn encode(&self, mut out: DescriptorEncoder<'_>) -> fmt::Result {
        let Self { report, latency } = self;
        let build = [(vec![("version", report.version.as_str())], &())];
        encode(
            &mut out,
            &[(Gauge, "build_info", "The daemon's version", |()| Some(1.0))],
            &build,
        )?;
        encode(&mut out, OF_DAEMON, &[(Vec::new(), report)])?;
        let snapshot = report
            .snapshot
            .iter()
            .map(|snapshot| (Vec::new(), snapshot));
        encode(&mut out, OF_SNAPSHOT, &snapshot.collect::<Vec<_>>())?;
        let caches = report
            .caches
            .iter()
            .map(|cache| (vec![("cache", cache.name.as_str())], cache));
        encode(&mut out, OF_CACHE, &caches.collect::<Vec<_>>())?;
        let policies: Vec<_> = report
            .caches
            .iter()
            .map(|cache| (policy_labels(cache), &()))
            .collect();
        encode(
            &mut out,
            &[(Gauge, "policy_info", "The policy in force", |()| Some(1.0))],
            &policies,
        )?;
        let (mut shadows, mut resized, mut matches) = (Vec::new(), Vec::new(), Vec::new());
        let (mut departures, mut unknown_gains) = (Vec::new(), Vec::new());
        for cache in &report.caches {
            let name = ("cache", cache.name.as_str());
            for (reason, count) in cache.origin.departures.by_reason() {
                departures.push((vec![name, ("reason", reason)], count));
            }
            if let Some(why) = &cache.origin.gain_unknown {
                unknown_gains.push((vec![name, ("reason", why)], &()));
            }
            for shadow in &cache.shadows {
                shadows.extend(by_goal(
                    &[name, ("policy", &shadow.policy)],
                    &shadow.estimates,
                ));
            }
            if let Some(sizing) = &cache.sizing {
                resized.extend(by_goal(&[name, ("factor", "0.5")], &sizing.half));
                resized.extend(by_goal(&[name, ("factor", "2")], &sizing.twice));
                matches.extend(by_goal(&[name], &sizing.lru_match));
            }
        }
        encode(&mut out, OF_DEPARTURES, &departures)?;
        encode(&mut out, OF_UNKNOWN_GAIN, &unknown_gains)?;
        encode(&mut out, OF_SHADOW, &shadows)?;
        encode(&mut out, OF_RESIZED, &resized)?;
        encode(&mut out, OF_LRU_MATCH, &matches)?;
        let help = "Time from reading a query to having its reply";
        out.encode_descriptor("query_duration_seconds", help, None, MetricType::Histogram)?
            .encode_histogram::<NoLabelSet>(
                latency.total.as_secs_f64(),
                latency.count(),
                &latency.buckets(),
                None,
            )
    }
}

fn policy_labels(cache: &CacheReport) -> Labels<'_> {
    let leader = cache.leader.as_ref().map_or("", |leader| &leader.policy);
    vec![
        ("cache", &cache.name),
        ("policy", &cache.policy),
        ("leader", leader),
    ]
}

fn by_goal<'a, T>(
    labels: &[(&'static str, &'a str)],
    measures: &'a Measures<T>,
) -> Vec<(Labels<'a>, &'a T)> {
    let goals = [
        ("hits", &measures.hit_ratio),
        ("bytes", &measures.byte_hit_ratio),
        ("latency", &measures.delay_savings),
    ];
    let series = |(goal, value): (_, &'a Option<T>)| {
        Some(([labels, &[("goal", goal)]].concat(), value.as_ref()?))
    };
    goals.into_iter().filter_map(series).collect()
}

fn encode<Of>(
    out: &mut DescriptorEncoder<'_>,
    metrics: &[Metric<Of>],
    series: &[(Labels<'_>, &Of)],
) -> fmt::Result {
    for &(kind, name, help, read) in metrics {
        let mut metric = out.encode_descriptor(name, help, None, kind)?;
        for (labels, source) in series {
            let Some(value) = read(source) else { continue };
            let write = |mut out: prometheus_client::encoding::MetricEncoder<'_>| match kind {
                Counter => out.encode_counter::<NoLabelSet, _, u64>(&value, None),
                _ => out.encode_gauge(&value),
            };
            if labels.is_empty() {
                write(metric)?;
                break;
            }
            write(metric.encode_family(labels)?)?;
        }
    }
    Ok(())
}
