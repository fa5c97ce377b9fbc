//! Turns access logs and traces into one stream of requests.
//!
//! `decode` undoes compression and encoding, `format` recognises what is left, one reader per
//! format makes a `Record` of each line, and `objects` settles each request's size and latency
//! from what earlier lines said of the same object.

mod cells;
mod columns;
mod common;
mod decode;
mod field;
mod format;
mod input;
mod key_map;
mod lines;
mod objects;
mod oracle;
mod plain;
mod record;
mod squid;
mod summary;
mod table;

use std::path::PathBuf;

use anyhow::{Context, Result, bail};

pub use columns::Columns;
pub use key_map::KeyMap;
pub use record::{Request, Totals};
pub use summary::Summary;

use input::Input;
use objects::Objects;
use record::Record;

/// Requests are handed on this many at a time.
pub const BATCH: usize = 4096;

/// Lines are logged a little out of order, so rotated files may overlap by this much.
const OVERLAP_MS: u64 = 60_000;

/// How to read files that cannot be read by their looks alone.
#[derive(Default)]
pub struct Options {
    pub columns: Columns,
    /// Go on however many lines cannot be read.
    pub skip_unreadable: bool,
}

/// Files whose formats are known, in time order.
pub struct Trace {
    inputs: Vec<Input>,
    options: Options,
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
            .map(|path| Input::open(path, &options.columns))
            .collect::<Result<Vec<_>>>()?;
        if inputs
            .iter()
            .all(|input| input.format.is_none() || input.first_time_ms.is_some())
        {
            inputs.sort_by_key(|input| input.first_time_ms);
        }
        Ok(Self { inputs, options })
    }

    /// A trace held in memory.
    #[cfg(feature = "internals")]
    pub fn from_bytes(bytes: Vec<u8>, options: Options) -> Result<Self> {
        let stream = Box::new(std::io::Cursor::new(bytes));
        let inputs = vec![Input::from_stream(
            "memory".into(),
            stream,
            &options.columns,
        )?];
        Ok(Self { inputs, options })
    }

    /// The bytes to read as they are on disk, unless one input is a pipe.
    pub fn length(&self) -> Option<u64> {
        self.inputs.iter().map(|input| input.length).sum()
    }

    /// Hands every request to `consume`, a batch at a time, with the bytes of input read so far.
    pub fn read(self, mut consume: impl FnMut(Vec<Request>, u64) -> Result<()>) -> Result<Summary> {
        let mut summary = Summary::default();
        let shown = |sizes| {
            self.inputs
                .iter()
                .any(|input| input.shows_sizes == Some(sizes))
        };
        summary.without_sizes = shown(false) && !shown(true);
        let mut objects = Objects::default();
        let mut records = Vec::with_capacity(BATCH);
        let mut finished_bytes = 0;

        for input in self.inputs {
            let name = input.name.clone();
            let Some(format) = input.format.clone() else {
                summary.warnings.push(format!("{name} is empty"));
                continue;
            };
            summary.add_file(&name, &format);
            if input
                .first_time_ms
                .is_some_and(|first| first.saturating_add(OVERLAP_MS) < objects.now_ms())
            {
                summary.warnings.push(format!(
                    "{name} begins before the file ahead of it ends; files are replayed one after \
                     another, so merge logs of the same period first"
                ));
            }
            let (stream, position) = input.into_stream()?;
            let mut flush = |records: &mut Vec<Record>| {
                let requests = objects.settle(records, &mut summary);
                records.clear();
                consume(requests, finished_bytes + position.get())
            };
            let remarks = format
                .read(stream, self.options.skip_unreadable, |record| {
                    records.push(record);
                    if records.len() == BATCH {
                        flush(&mut records)
                    } else {
                        Ok(())
                    }
                })
                .with_context(|| name.clone())?;
            flush(&mut records)?;
            finished_bytes += position.get();
            summary
                .warnings
                .extend(remarks.iter().map(|remark| format!("{name}: {remark}")));
        }
        summary.finish()
    }
}
