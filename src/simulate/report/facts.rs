//! How the logs were read, as labelled lines.

use std::time::Duration;

use bytesize::ByteSize;
use clap::ValueEnum;
use indicatif::{HumanCount, HumanDuration};
use jiff::Timestamp;

use crate::simulate::Outcome;
use crate::simulate::proxy::Proxy;
use crate::trace::{EARLIEST_DATE_MS, File, LeftOut, Stats};

/// The most files, and formats, that a report lists by name.
const LISTED_FILES: usize = 6;
/// The length at which the example's key is cut.
const SHOWN_KEY_CHARS: usize = 100;

pub fn of(outcome: &Outcome) -> Vec<(&'static str, String)> {
    let trace = &outcome.trace;
    let mut facts = Vec::new();
    let mut add = |label, fact: Option<String>| facts.extend(fact.map(|fact| (label, fact)));
    for file in trace.files.iter().take(LISTED_FILES) {
        add(
            "Read",
            Some(format!("{} ({})", file.name, file.description)),
        );
    }
    let unlisted = trace.files.len().saturating_sub(LISTED_FILES);
    add(
        "Read",
        (unlisted > 0).then(|| format!("and {unlisted} later files")),
    );
    let readings = trace.files.chunk_by(|a, b| a.fields == b.fields);
    for file in readings.take(LISTED_FILES).map(|files| &files[0]) {
        let fields = file.fields.as_ref();
        add(
            "As if by",
            fields.map(|fields| format!("{} '{fields}'", file.flag)),
        );
        add("Example", example(file, trace.files.len() > 1));
        add(
            "Example",
            (file.lacks_hosts())
                .then(|| "the log names no host, so it is taken to be of one site".into()),
        );
    }

    add("Period", period(trace));
    add("Proxy", outcome.proxy.as_ref().map(proxy));
    add("Replayed", Some(replayed(trace)));
    for (count, what) in [
        (trace.lines(LeftOut::Partial).replayed, "got a range (206)"),
        (
            trace.lines(LeftOut::NotModified).replayed,
            "got no body (304)",
        ),
        (
            trace.requested.unsized_replies.requests,
            "were HEADs, server errors, or ranges or 304s for an object of estimated size",
        ),
        (trace.all.new_versions, "found their object changed"),
    ] {
        add(
            "Replayed",
            (count > 0).then(|| format!("{} of them {what}", HumanCount(count))),
        );
    }
    let skipped = (trace.skipped_lines, "comments, titles and repeated headers");
    let left_out = trace
        .left_out()
        .map(|(reason, count)| (count, reason.describe()));
    for (count, what) in left_out.chain([skipped]) {
        add(
            "Left out",
            (count > 0).then(|| format!("{}: {what}", HumanCount(count))),
        );
    }
    add(
        "Delay",
        (!trace.has_latencies())
            .then(|| "the trace has no fetch times, so there are no delay savings".into()),
    );
    facts
}

fn date(ms: u64) -> Option<Timestamp> {
    let date = Timestamp::from_millisecond(ms.try_into().ok()?).ok();
    date.filter(|_| ms >= EARLIEST_DATE_MS)
}

/// The dates of the first and last line. None if the log's times are not dates.
pub fn period(trace: &Stats) -> Option<String> {
    let spelt = |ms| Some(date(ms)?.strftime("%-d %b %Y %H:%M").to_string());
    let (first, last) = (spelt(trace.first_time_ms?)?, spelt(trace.last_time_ms)?);
    Some(format!("{first} to {last} UTC"))
}

/// What the replay assumes, as the flags that would say so.
fn proxy(proxy: &Proxy) -> String {
    let seconds = |seconds: f32| {
        let duration = Duration::try_from_secs_f32(seconds).unwrap_or_default();
        humantime::format_duration(duration)
            .to_string()
            .replace(' ', "")
    };
    let settings = &proxy.settings;
    let flags = [
        (
            "proxy",
            proxy
                .kind
                .to_possible_value()
                .map(|it| it.get_name().into()),
        ),
        ("inactive", settings.inactive_s.map(seconds)),
        ("min-uses", settings.min_uses.map(|uses| uses.to_string())),
        (
            "max-object-size",
            settings.max_object_size.map(|size| size.to_string()),
        ),
        ("lifetime", settings.lifetime_s.map(seconds)),
    ];
    let given = flags
        .into_iter()
        .filter_map(|(flag, value)| Some(format!("--{flag} {}", value?)));
    given.collect::<Vec<_>>().join(" ")
}

fn example(file: &File, with_name: bool) -> Option<String> {
    let example = file.example.as_ref()?;
    let time = example.time_ms.map(|ms| match date(ms) {
        Some(date) => date.to_string(),
        None => format!("{} s", ms as f64 / 1e3),
    });
    let key = match example.key.char_indices().nth(SHOWN_KEY_CHARS) {
        Some((end, _)) => format!("{}...", &example.key[..end]),
        None => example.key.clone(),
    };
    let [time, size, latency] = [
        time,
        example.size.map(|size| size.to_string()),
        example.latency_ms.map(|ms| format!("{ms} ms")),
    ]
    .map(|value| value.unwrap_or("none".into()));
    let name = with_name.then(|| format!(" of {}", file.name));
    Some(format!(
        "line {}{}: time {time}, key {key}, size {size}, latency {latency}",
        example.line,
        name.unwrap_or_default()
    ))
}

fn replayed(trace: &Stats) -> String {
    let counted = |count, noun| {
        format!(
            "{} {noun}{}",
            HumanCount(count),
            if count == 1 { "" } else { "s" }
        )
    };
    let requests = counted(trace.requested.all().requests, "request");
    let mut replayed = format!("{requests} for {}", counted(trace.all.objects, "object"));
    if !trace.without_sizes {
        replayed += &format!(", {} unique", ByteSize(trace.all.unique_bytes));
    }
    let span_ms = (trace.first_time_ms).and_then(|first| trace.last_time_ms.checked_sub(first));
    if let Some(ms @ 1000..) = span_ms {
        replayed += &format!(", in {}", HumanDuration(Duration::from_millis(ms)));
    }
    replayed
}
