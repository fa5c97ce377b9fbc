//! The report for programs. Its fields are a public interface: add, but never rename.

use std::io::{self, Write};

use serde::Serialize;
use serde_json::json;

use crate::simulate::outcome::{Outcome, Ratios};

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
    let requests = trace.requested.requests;
    let at_capacity = |(at, &capacity): (usize, &u64)| {
        outcome.rows.iter().map(move |row| Entry {
            policy: row.contender.to_string(),
            capacity,
            requests,
            ratios: row.ratios[at],
        })
    };
    let report = json!({
        "results": outcome.capacities.iter().enumerate().flat_map(at_capacity).collect::<Vec<_>>(),
        "infinite": outcome.infinite,
        "trace": {
            "files": trace.files,
            "requests": requests,
            "objects": trace.objects,
            "unique_bytes": trace.unique_bytes,
            "new_versions": trace.new_versions,
            "left_out": trace.left_out,
        },
        "warnings": trace.warnings,
    });
    writeln!(out, "{report:#}")
}
