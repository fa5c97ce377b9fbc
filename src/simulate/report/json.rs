//! The report for programs. Its fields are a public interface: add, but never rename.

use std::collections::BTreeMap;
use std::io::{self, Write};

use serde::Serialize;
use serde_json::{Value, json};

use crate::simulate::outcome::{Outcome, Ratios};
use crate::simulate::summary::Summary;
use crate::trace::{LeftOut, Sums, Totals};

#[derive(Serialize)]
struct Entry {
    policy: String,
    capacity: u64,
    requests: u64,
    #[serde(flatten)]
    ratios: Ratios,
}

pub fn write(outcome: &Outcome, out: &mut impl Write) -> io::Result<()> {
    let trace = &outcome.trace;
    let (whole, all) = (trace.requested.whole, trace.requested.sized());
    let not_whole = trace.not_whole.iter();
    let not_whole = not_whole.map(|(reason, lines)| {
        (
            reason,
            lines.left_out + lines.replayed + lines.unsized_replies,
        )
    });
    let logged = super::logged_ratios(trace)
        .map(|[hits, bytes]| json!({ "hit_ratio": hits, "byte_hit_ratio": bytes }));
    let report = json!({
        "answer": outcome.summary.as_ref().map(|it| summary(outcome, it)),
        "results": results(outcome, |totals| totals.whole),
        "infinite": Ratios::new(trace.repeated.whole, whole),
        "trace": {
            "files": trace.files,
            "requests": whole.requests,
            "objects": trace.whole.objects,
            "unique_bytes": trace.whole.unique_bytes,
            "new_versions": trace.whole.new_versions,
            "left_out": not_whole.collect::<BTreeMap<_, _>>(),
            "skipped_lines": trace.skipped_lines,
        },
        "replayed": {
            "results": results(outcome, Totals::sized),
            "infinite": outcome.infinite,
            "logged": logged,
            "requests": all.requests,
            "objects": trace.all.objects,
            "unique_bytes": trace.all.unique_bytes,
            "partial": trace.lines(LeftOut::Partial).replayed,
            "unsized": trace.requested.unsized_replies.requests,
            "not_modified": trace.lines(LeftOut::NotModified).replayed,
        },
        "proxy": outcome.proxy.as_ref().map(|proxy| proxy.kind),
        "misses": outcome.misses().map(|misses| misses.counts().collect::<BTreeMap<_, _>>()),
        "warnings": trace.warnings,
    });
    writeln!(out, "{report:#}")
}

fn results(outcome: &Outcome, part: fn(&Totals) -> Sums) -> Vec<Entry> {
    let requested = part(&outcome.trace.requested);
    let at_capacity = |(at, &capacity): (usize, &u64)| {
        outcome.rows.iter().map(move |row| Entry {
            policy: row.policy.to_string(),
            capacity,
            requests: requested.requests,
            ratios: Ratios::new(part(&row.served[at]), requested),
        })
    };
    let capacities = outcome.capacities.iter().enumerate();
    capacities.flat_map(at_capacity).collect()
}

fn summary(outcome: &Outcome, summary: &Summary) -> Value {
    let needs = summary.lru_needs;
    let no_promise = summary.no_promise.map(|reason| {
        json!({ "reason": reason, "text": super::reasons::no_promise(outcome, summary, reason) })
    });
    json!({
        "policy": summary.policy.to_string(),
        "capacity": summary.capacity,
        "earned": summary.achieved,
        "lru": summary.lru,
        "lru_needs": needs.map(|[hits, bytes]| json!({ "for_hits": hits, "for_bytes": bytes })),
        "too_short": summary.too_short,
        "check": summary.check,
        "promise": no_promise.is_none().then(|| json!({
            "hit_ratio_gain": summary.gain.hit_ratio_gain,
            "byte_hit_ratio_gain": summary.no_byte_promise.is_none().then_some(summary.gain.byte_hit_ratio_gain),
            "no_byte_promise": summary.no_byte_promise,
        })),
        "no_promise": no_promise,
    })
}
