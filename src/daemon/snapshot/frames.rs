//! The snapshot file: a magic number, a format version, then bincode records in checked frames.
//!
//! ```text
//! "EVICTDSN"  version: u32  { length: u32  record  checksum: u32 }...      little-endian
//! ```
//!
//! A checksum is the CRC-32 of all lengths and records up to there, so a frame that is damaged,
//! missing or out of place is noticed before it is decoded.

use std::io::{self, ErrorKind, Read, Write};

use bincode::config::Config;
use crc32fast::Hasher;
use serde::Serialize;
use serde::de::DeserializeOwned;

const MAGIC: &[u8; 8] = b"EVICTDSN";
/// The latest format version. All earlier ones are read.
const VERSION: u32 = 4;
/// The version written when no cache keeps names, so that the releases before names can open it.
const VERSION_WITHOUT_NAMES: u32 = 3;
/// The largest record, which bounds what a corrupt file can make the loader allocate.
const MAX_FRAME_BYTES: usize = 64 << 20;

fn encoding() -> impl Config {
    // bincode counts what a record takes in memory, where a one-byte integer can take eight.
    bincode::config::standard().with_limit::<{ 8 * MAX_FRAME_BYTES }>()
}

/// Why a snapshot cannot be used. Each message continues a sentence that begins "the snapshot".
#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("is not a snapshot of evictd")]
    Foreign,
    #[error("has format version {0}, and this evictd reads versions 1 to {VERSION}")]
    OtherVersion(u32),
    #[error("is truncated")]
    Truncated,
    #[error("is corrupt: {0}")]
    Corrupt(String),
    #[error("cannot be read: {0}")]
    Unreadable(io::Error),
}

impl LoadError {
    pub(super) fn corrupt(cause: impl ToString) -> Self {
        Self::Corrupt(cause.to_string())
    }
}

impl From<io::Error> for LoadError {
    fn from(error: io::Error) -> Self {
        if error.kind() == ErrorKind::UnexpectedEof {
            Self::Truncated
        } else {
            Self::Unreadable(error)
        }
    }
}

pub struct Writer<W> {
    out: W,
    checksum: Hasher,
}

impl<W: Write> Writer<W> {
    pub fn new(mut out: W, has_names: bool) -> io::Result<Self> {
        out.write_all(MAGIC)?;
        let version = match has_names {
            true => VERSION,
            false => VERSION_WITHOUT_NAMES,
        };
        out.write_all(&version.to_le_bytes())?;
        Ok(Self {
            out,
            checksum: Hasher::new(),
        })
    }

    pub fn record(&mut self, record: &impl Serialize) -> io::Result<()> {
        self.frame(&bincode::serde::encode_to_vec(record, encoding()).map_err(io::Error::other)?)
    }

    fn frame(&mut self, record: &[u8]) -> io::Result<()> {
        if record.len() > MAX_FRAME_BYTES {
            return Err(io::Error::other(
                "a record is over 64 MiB, and could not be read back",
            ));
        }
        for bytes in [&(record.len() as u32).to_le_bytes(), record] {
            self.checksum.update(bytes);
            self.out.write_all(bytes)?;
        }
        self.out
            .write_all(&self.checksum.clone().finalize().to_le_bytes())
    }
}

pub struct Reader<R> {
    from: R,
    checksum: Hasher,
    frame: Vec<u8>,
}

impl<R: Read> Reader<R> {
    pub fn new(from: R) -> Result<Self, LoadError> {
        let mut reader = Self {
            from,
            checksum: Hasher::new(),
            frame: Vec::new(),
        };
        if &reader.array()? != MAGIC {
            return Err(LoadError::Foreign);
        }
        match u32::from_le_bytes(reader.array()?) {
            1..=VERSION => Ok(reader),
            other => Err(LoadError::OtherVersion(other)),
        }
    }

    pub fn record<T: DeserializeOwned>(&mut self) -> Result<T, LoadError> {
        let frame = self.frame()?;
        match bincode::serde::decode_from_slice(frame, encoding()) {
            Ok((record, length)) if length == frame.len() => Ok(record),
            Ok(_) => Err(LoadError::corrupt("a record is shorter than its frame")),
            Err(error) => Err(LoadError::corrupt(error)),
        }
    }

    fn frame(&mut self) -> Result<&[u8], LoadError> {
        let length = u32::from_le_bytes(self.array()?);
        if length as usize > MAX_FRAME_BYTES {
            return Err(LoadError::corrupt("a frame is over 64 MiB"));
        }
        self.frame.clear();
        // Grow the buffer as bytes arrive, so that a corrupt length cannot cause a large
        // allocation.
        (&mut self.from)
            .take(length.into())
            .read_to_end(&mut self.frame)?;
        self.checksum.update(&length.to_le_bytes());
        self.checksum.update(&self.frame);
        if u32::from_le_bytes(self.array()?) != self.checksum.clone().finalize() {
            return Err(LoadError::corrupt("a checksum does not match"));
        }
        Ok(&self.frame)
    }

    /// Checks that nothing follows.
    pub fn end(mut self) -> Result<(), LoadError> {
        match self.from.read(&mut [0])? {
            0 => Ok(()),
            _ => Err(LoadError::corrupt("there are bytes after its end")),
        }
    }

    fn array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.from.read_exact(&mut bytes).map(|()| bytes)
    }
}

/// Rewrites the checksum of every whole frame to match.
#[cfg(feature = "internals")]
pub fn correct_checksums(file: &mut [u8]) {
    let mut rest = file.get_mut(MAGIC.len() + 4..).unwrap_or_default();
    let mut checksum = Hasher::new();
    while let Some(&length) = rest.first_chunk()
        && let Some(frame) = rest.split_off_mut(..4 + u32::from_le_bytes(length) as usize)
        && let Some(stored) = rest.split_off_mut(..4)
    {
        checksum.update(frame);
        stored.copy_from_slice(&checksum.clone().finalize().to_le_bytes());
    }
}
