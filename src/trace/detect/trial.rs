//! Tries a format on a file's first lines: how many it reads, and whether the result looks right.

use std::collections::HashMap;

use serde::Serialize;

use crate::trace::field;
use crate::trace::parse::format::Format;
use crate::trace::parse::pattern::Fit;
use crate::trace::parse::sample;
use crate::trace::record::Record;

/// The fewest requests on which sizes and keys are checked for plausibility.
const MIN_REQUESTS: usize = 8;

/// A line's number, and its text without envelope.
pub type Line = (u64, Vec<u8>);

/// One line as it was understood.
#[derive(Clone, Debug, Serialize)]
pub struct Example {
    pub line: u64,
    pub time_ms: Option<u64>,
    pub key: String,
    pub size: Option<u64>,
    pub latency_ms: Option<f32>,
}

#[derive(Default)]
pub struct Trial {
    pub readable: usize,
    pub exact: usize,
    pub unreadable: usize,
    /// The line number, key and record of each whole reply.
    requests: Vec<(u64, Vec<u8>, Record)>,
}

impl Trial {
    pub fn run(format: &Format, lines: &[Line]) -> Self {
        let (mut trial, mut parser) = (Self::default(), format.parser());
        let header_line = format.header().map_or(0, |header| header.line);
        for (number, line) in lines.iter().filter(|(number, _)| *number > header_line) {
            match parser.parse(line) {
                Ok(Some(record)) => {
                    trial.readable += 1;
                    trial.exact += usize::from(parser.fit == Fit::Exact);
                    if record.left_out.is_none() {
                        trial
                            .requests
                            .push((*number, parser.notes.key.clone(), record));
                    }
                }
                Err(_) if !line.starts_with(b"#") => trial.unreadable += 1,
                _ => (),
            }
        }
        trial
    }

    /// The first request with a size and a latency, or else the most complete one.
    pub fn example(&self) -> Option<Example> {
        let lacks = |record: &Record| (record.size == 0, record.latency_ms.is_none());
        let (line, key, record) =
            (self.requests.iter()).min_by_key(|(.., record)| lacks(record))?;
        Some(Example {
            line: *line,
            time_ms: record.time_ms,
            key: field::lossy(key).replace(char::is_control, "\u{fffd}"),
            size: Some(record.size).filter(|size| *size > 0),
            latency_ms: record.latency_ms,
        })
    }

    /// Warnings for sizes or keys that look like some other kind of field.
    pub fn implausible_fields(&self) -> impl Iterator<Item = String> {
        let enough = self.requests.len() >= MIN_REQUESTS;
        let sizes = enough.then(|| self.wrong_sizes()).flatten();
        let keys = enough.then(|| self.wrong_keys()).flatten();
        let sizes = sizes.map(|what| format!("the sizes look like {what}"));
        (sizes.into_iter()).chain(keys.map(|what| format!("the keys look like {what}")))
    }

    fn wrong_sizes(&self) -> Option<&'static str> {
        let sizes: Vec<_> = (self.requests.iter().map(|(.., record)| record.size)).collect();
        let mut last = HashMap::new();
        let pairs = (self.requests.iter())
            .filter_map(|(.., record)| Some((last.insert(record.key, record.size)?, record.size)));
        let (same, other): (Vec<_>, Vec<_>) = pairs.partition(|(before, size)| before == size);
        if sizes.iter().copied().all(sample::is_usual_status_code) && sizes.contains(&200) {
            Some("HTTP statuses")
        } else if sizes.is_sorted() && sizes[0] > 800_000_000 && sizes.last() > sizes.first() {
            Some("times")
        } else if other.len() > same.len().max(3) && sizes.iter().all(|size| *size < 2048) {
            Some(
                "the lengths of requests, or durations: all are small, and an object's keeps changing",
            )
        } else {
            None
        }
    }

    fn wrong_keys(&self) -> Option<&'static str> {
        let keys = || self.requests.iter().map(|(_, key, _)| &key[..]);
        // As in 1.23457E+11.
        let is_rounded = |key: &[u8]| {
            key.get(1) == Some(&b'.') && key.contains(&b'+') && field::decimal(key).is_some()
        };
        if keys().any(is_rounded) {
            Some("numbers that a spreadsheet rounded, which merges objects")
        } else if keys().all(sample::is_address) {
            Some("the addresses of clients")
        } else if keys().all(field::is_method) {
            Some("HTTP methods")
        } else {
            None
        }
    }
}
