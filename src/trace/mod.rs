//! Turns access logs and traces into one stream of requests.
//!
//! | stage | job |
//! |---|---|
//! | `input` | opens files, undoes compression and encodings, and splits lines |
//! | `detect` | chooses a `Format` from a file's first lines |
//! | `parse` | turns one line of that format into a `Record` |
//! | `field` | reads single values, and knows the names of fields |
//!
//! `order` sorts the records if they are out of time order. `objects` turns them into `Request`s,
//! taking each size and latency from earlier lines for the same object. `stats` counts what was
//! read.
//!
//! To add a log format, add a line to `detect::known`. To add a field name, add it to
//! `field::role`.

mod detect;
mod field;
mod input;
mod key_map;
mod objects;
mod order;
mod parse;
mod record;
mod stats;

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};

pub use detect::Options;
pub use field::cache_status::{Handling, Vocabulary};
pub use field::caching::Caching;
pub use field::columns::Columns;
pub use field::time::EARLIEST_DATE_MS;
pub use key_map::KeyMap;
pub use parse::dialect::LogFormat;
pub use record::{LeftOut, Request, Sums, Totals};
pub use stats::{File, Stats};

use field::role::Role;
use input::{Content, Input};
use objects::Objects;
use order::Sorter;
use record::Record;

/// Requests per batch passed to the consumer. Larger batches mean fewer system calls and thread
/// switches.
pub const BATCH: usize = 4096;

/// Records converted to requests in one call. 256 of them fit the CPU's L1 cache.
const SETTLED_AT_ONCE: usize = 256;

/// The error message for any failure of a temporary file.
pub const SCRATCH_ADVICE: &str =
    "cannot keep the trace in a temporary file; set TMPDIR to a folder with room";

/// An unlinked temporary file, for data that would not fit in memory.
pub fn scratch_file() -> Result<fs::File> {
    let file = match std::env::var_os("TMPDIR") {
        Some(_) => tempfile::tempfile(),
        // /tmp is often held in memory.
        None => tempfile::tempfile_in("/var/tmp").or_else(|_| tempfile::tempfile()),
    };
    file.context(SCRATCH_ADVICE)
}

/// Files whose formats are known, in time order.
pub struct Trace {
    inputs: Vec<Input>,
    options: Options,
    /// Set on the second pass over lines that are out of time order.
    sorter: Option<Sorter>,
}

impl Trace {
    /// Looks at the start of every file, so that a wrong one is refused before the long work.
    /// `-` is standard input.
    pub fn open(paths: &[PathBuf], options: Options) -> Result<Self> {
        if paths.iter().filter(|path| path.as_os_str() == "-").count() > 1 {
            bail!("standard input (-) can be read only once");
        }
        let mut inputs = paths
            .iter()
            .map(|path| Input::open(path, &options))
            .collect::<Result<Vec<_>>>()?;
        if inputs
            .iter()
            .all(|input| input.content.is_none() || input.first_time_ms.is_some())
        {
            inputs.sort_by_key(|input| input.first_time_ms);
        }
        Ok(Self {
            inputs,
            options,
            sorter: None,
        })
    }

    /// A trace held in memory.
    #[cfg(feature = "internals")]
    pub fn from_bytes(bytes: Vec<u8>, options: Options) -> Result<Self> {
        let stream = Box::new(std::io::Cursor::new(bytes));
        let inputs = vec![Input::from_stream("memory".into(), stream, &options)?];
        Ok(Self {
            inputs,
            options,
            sorter: None,
        })
    }

    /// The total size of the files on disk, for the progress bar. None if an input is a pipe.
    pub fn length(&self) -> Option<u64> {
        self.inputs.iter().map(|input| input.length).sum()
    }

    /// Whether all inputs are oracleGeneral, which is far cheaper to read than to replay.
    pub fn is_binary(&self) -> bool {
        (self.inputs.iter()).all(|input| matches!(input.content, Some(Content::Oracle)))
    }

    /// Whether some file has a field for cache statuses or for lifetimes.
    pub fn tells_of_caching(&self) -> bool {
        self.inputs.iter().any(|input| {
            matches!(&input.content, Some(Content::Text(detection))
                if [Role::Cache, Role::Ttl].into_iter().any(|role| detection.format.binding.has(role)))
        })
    }

    /// Calls `pass` on the trace. If the lines turn out not to be in time order and the inputs can
    /// be reopened, calls `pass` again on the sorted records.
    pub fn read_in_time_order<T>(
        self,
        mut pass: impl FnMut(Self) -> Result<(Stats, T)>,
    ) -> Result<(Stats, T)> {
        let again: Option<Vec<_>> = self.inputs.iter().map(Input::reopen).collect();
        let options = self.options.clone();
        let (stats, result) = pass(self)?;
        let Some(inputs) = again.filter(|_| stats.needs_sorting()) else {
            return Ok((stats, result));
        };
        drop(result);
        pass(Self {
            inputs,
            options,
            sorter: Some(Sorter::new(stats.disorder.is_newest_first())?),
        })
    }

    /// Hands every request to `consume`, a batch at a time, with the bytes of input read so far.
    pub fn read(mut self, mut consume: impl FnMut(&[Request], u64) -> Result<()>) -> Result<Stats> {
        let mut stats = Stats::default();
        let shown = |sizes| {
            self.inputs
                .iter()
                .any(|input| input.shows_sizes == Some(sizes))
        };
        stats.without_sizes = shown(false) && !shown(true);
        stats.is_sorted = self.sorter.is_some();
        let mut objects = Objects::new(&self.options);
        let mut records = Vec::with_capacity(SETTLED_AT_ONCE);
        let mut requests = Vec::with_capacity(BATCH + SETTLED_AT_ONCE);
        // A `record` of None marks the end of the trace, and flushes the buffers.
        let mut settle = |record: Option<Record>, stats: &mut Stats, position: u64| {
            records.extend(record);
            if records.len() == SETTLED_AT_ONCE || record.is_none() {
                objects.settle(&records, stats, &mut requests);
                records.clear();
                if requests.len() >= BATCH || record.is_none() {
                    consume(&requests, position)?;
                    requests.clear();
                }
            }
            anyhow::Ok(())
        };
        let mut finished_bytes = 0;

        for input in self.inputs {
            let name = input.name.clone();
            if input.hole_bytes > 0 {
                stats.warnings.push(format!(
                    "{name} begins with {} zero bytes, as copytruncate can leave; they were skipped",
                    input.hole_bytes
                ));
            }
            let Some(content) = input.content.clone() else {
                stats.warnings.push(format!("{name} is empty"));
                continue;
            };
            stats.add_file(&name, &content);
            let (stream, position) = input.into_stream()?;
            let remarks = content
                .read(stream, self.options.skip_unreadable, |record| {
                    if let Some(time_ms) = record.time_ms {
                        stats.disorder.note(time_ms);
                    }
                    match &mut self.sorter {
                        Some(sorter) => sorter.push(record),
                        None => settle(Some(record), &mut stats, finished_bytes + position.get()),
                    }
                })
                .with_context(|| name.clone())?;
            finished_bytes += position.get();
            stats.skipped_lines += remarks.skipped_lines;
            let warnings = remarks.warnings.iter();
            (stats.warnings).extend(warnings.map(|warning| format!("{name}: {warning}")));
        }
        if let Some(sorter) = self.sorter {
            sorter.drain(|record| settle(Some(record), &mut stats, finished_bytes))?;
        }
        settle(None, &mut stats, finished_bytes)?;
        stats.first_time_ms = stats.disorder.earliest_ms();
        stats.last_time_ms = objects.now_ms();
        stats.finish()
    }
}
