//! Opens files and pipes, undoes compression and encodings, and splits the text into lines.

mod decode;
mod lines;
mod oracle;

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result};

use super::detect::{Detection, Options, detect};
use super::record::{LeftOut, Record};
use decode::{Stream, decode};
use lines::Remarks;

/// The bytes read so far, before decompression.
pub type Position = Rc<Cell<u64>>;

#[derive(Clone)]
pub enum Content {
    Oracle,
    Text(Box<Detection>),
}

impl Content {
    /// Hands each record to `accept`.
    pub fn read(
        &self,
        stream: impl Read,
        skip_unreadable: bool,
        accept: impl FnMut(Record) -> Result<()>,
    ) -> Result<Remarks> {
        match self {
            Self::Oracle => Ok(Remarks {
                warnings: oracle::read(stream, accept)?,
                skipped_lines: 0,
            }),
            Self::Text(detection) => {
                lines::read(&detection.format, stream, skip_unreadable, accept)
            }
        }
    }
}

pub struct Input {
    pub name: String,
    /// None if it is empty.
    pub content: Option<Content>,
    /// The number of leading zero bytes that were skipped.
    pub hole_bytes: u64,
    /// None for a pipe.
    pub length: Option<u64>,
    pub first_time_ms: Option<u64>,
    /// Whether any of the first requests has a size; None if there are no requests there.
    pub shows_sizes: Option<bool>,
    source: Source,
}

enum Source {
    /// Reopened when its turn comes, so that a year of rotated logs does not hold 365
    /// decompressors.
    File(PathBuf),
    Open(Stream, Position),
}

impl Input {
    pub fn open(path: &Path, options: &Options) -> Result<Self> {
        if path == Path::new("-") {
            return Self::from_stream("standard input".into(), Box::new(io::stdin()), options);
        }
        let name = path.to_string_lossy().replace(char::is_control, "\u{fffd}");
        let file = open(path, &name)?;
        let metadata = file.metadata()?;
        let mut input = Self::from_stream(name, Box::new(file), options)?;
        if metadata.is_file() {
            input.length = Some(metadata.len());
            input.source = Source::File(path.to_owned());
        }
        Ok(input)
    }

    pub fn from_stream(name: String, raw: Stream, options: &Options) -> Result<Self> {
        let (raw, position) = counted(raw);
        let peeked = decode(raw).with_context(|| name.clone())?;
        let mut head = &peeked.head[..];
        let content = if oracle::recognises(head) {
            Some(Content::Oracle)
        } else {
            if let Some(end) = memchr::memrchr(b'\n', head).filter(|_| !peeked.is_whole()) {
                head = &head[..=end];
            }
            let detection = detect(head, options).with_context(|| name.clone())?;
            anyhow::ensure!(
                detection.is_some() || peeked.is_whole(),
                "{name}: it starts with nothing but blank lines"
            );
            detection.map(|detection| Content::Text(Box::new(detection)))
        };

        let (mut first_time_ms, mut shows_sizes) = (None, None);
        if let Some(content) = &content {
            // Errors are ignored here, since reading the whole file reports them.
            let _ = content.read(head, true, |record| {
                first_time_ms = first_time_ms.or(record.time_ms);
                if matches!(record.left_out, None | Some(LeftOut::Partial)) {
                    shows_sizes = shows_sizes.max(Some(record.size > 0));
                }
                Ok(())
            });
        }
        let hole_bytes = peeked.hole_bytes;
        let source = Source::Open(peeked.into_stream(), position);
        Ok(Self {
            name,
            content,
            hole_bytes,
            length: None,
            first_time_ms,
            shows_sizes,
            source,
        })
    }

    /// A copy of this input for a second pass. None for a pipe.
    pub fn reopen(&self) -> Option<Self> {
        let Source::File(path) = &self.source else {
            return None;
        };
        Some(Self {
            name: self.name.clone(),
            content: self.content.clone(),
            source: Source::File(path.clone()),
            ..*self
        })
    }

    /// The decoded content from its first byte.
    pub fn into_stream(self) -> Result<(Stream, Position)> {
        match self.source {
            Source::Open(stream, position) => Ok((stream, position)),
            Source::File(path) => {
                let (raw, position) = counted(Box::new(open(&path, &self.name)?));
                Ok((decode(raw).context(self.name)?.into_stream(), position))
            }
        }
    }
}

fn open(path: &Path, name: &str) -> Result<File> {
    File::open(path).with_context(|| format!("cannot open {name}"))
}

fn counted(stream: Stream) -> (Stream, Position) {
    let position = Position::default();
    (Box::new(Counted(stream, position.clone())), position)
}

struct Counted(Stream, Position);

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.0.read(buffer)?;
        self.1.set(self.1.get() + length as u64);
        Ok(length)
    }
}
