//! What reading a trace found, and what a user should know before trusting the results.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use serde::Serialize;

use super::format::Format;
use super::record::{LeftOut, Totals};

#[derive(Debug, Default)]
pub struct Summary {
    /// In the order in which they were read.
    pub files: Vec<File>,
    pub requested: Totals,
    /// The requests that a cache without limit would serve.
    pub repeated: Totals,
    pub objects: u64,
    /// The most that a cache without limit would hold.
    pub unique_bytes: u64,
    pub left_out: BTreeMap<LeftOut, u64>,
    pub new_versions: u64,
    /// Requests that the proxy which wrote the log served from its cache.
    pub logged_hits: u64,
    pub warnings: Vec<String>,
    /// The trace has no sizes, so each object counts as one byte.
    pub without_sizes: bool,
    pub(super) fetches: u64,
    pub(super) estimated_delays: u64,
    pub(super) resized: u64,
    pub(super) stripped_queries: u64,
}

#[derive(Debug, Serialize)]
pub struct File {
    pub name: String,
    pub format: &'static str,
    #[serde(skip)]
    pub description: String,
}

impl Summary {
    pub fn has_latencies(&self) -> bool {
        self.requested.delay_ms > 0.0
    }

    pub(super) fn add_file(&mut self, name: &str, format: &Format) {
        if let Some(last) = self
            .files
            .last()
            .filter(|last| last.format != format.name())
        {
            self.warnings.push(format!(
                "{name} has another format than {}; an object that the two spell differently counts as two",
                last.name
            ));
        }
        self.files.push(File {
            name: name.into(),
            format: format.name(),
            description: format.describe(),
        });
    }

    pub(super) fn finish(mut self) -> Result<Self> {
        let requests = self.requested.requests;
        if requests == 0 {
            let left_out = self
                .left_out
                .iter()
                .map(|(reason, count)| format!("left out {count}: {}", reason.describe()));
            let parts: Vec<_> = ["there is no request to replay".into()]
                .into_iter()
                .chain(left_out)
                .chain(self.warnings)
                .collect();
            bail!(parts.join("; "));
        }
        let mut warn =
            |applies: bool, warning: String| self.warnings.extend(applies.then_some(warning));
        warn(
            self.without_sizes,
            "the trace starts with no sizes, so every object counts as 1 byte and a capacity is a \
             number of objects; if a table has them, name the column with --columns size=NAME"
                .into(),
        );
        let no_size = self.left_out.get(&LeftOut::NoSize).copied().unwrap_or(0);
        warn(
            no_size > requests / 10,
            format!("{no_size} requests have no size and were left out"),
        );
        warn(
            self.stripped_queries > 0,
            format!(
                "{} of {requests} URLs had their query stripped, which merges different objects and \
                 overstates hits; in Squid, set `strip_query_terms off`",
                self.stripped_queries
            ),
        );
        warn(
            self.resized > 0,
            format!(
                "{} of {requests} requests give a known object another size; it kept its first",
                self.resized
            ),
        );
        warn(
            self.new_versions > requests / 10,
            format!(
                "{} of {requests} requests count as new versions, which always miss; dynamic pages, \
                 compressed variants and unmarked aborts look like that",
                self.new_versions
            ),
        );
        warn(
            self.fetches > 0 && self.estimated_delays > requests / 10,
            format!(
                "{} of {requests} requests are for objects with no fetch in the log so far; their delay is the mean",
                self.estimated_delays
            ),
        );
        warn(
            self.repeated.requests == 0,
            "no object is requested twice, so every policy scores 0".into(),
        );
        Ok(self)
    }
}
