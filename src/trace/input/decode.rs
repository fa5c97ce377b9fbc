//! Undoes compression and text encodings, judging by content and never by a file's name.

use std::io::{self, Cursor, Read};

use anyhow::{Result, bail};
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::oracle;
use crate::trace::parse::json;

pub type Stream = Box<dyn Read>;

/// Bytes read ahead to detect the compression, the encoding and the format.
const HEAD_BYTES: usize = 128 * 1024;
/// The most leading zero bytes that are skipped, so that reading /dev/zero ends.
const MAX_HOLE_BYTES: u64 = 64 << 30;
/// The xz decoder's memory limit in bytes, four times what `xz -9` needs. zstd's own limit is 128
/// MiB.
const XZ_MEMORY_LIMIT: u64 = 256 << 20;

/// A stream whose first bytes have been read ahead.
pub struct Peeked {
    pub head: Vec<u8>,
    /// The number of zero bytes skipped before `head`.
    pub hole_bytes: u64,
    rest: Stream,
}

impl Peeked {
    fn new(mut rest: Stream) -> io::Result<Self> {
        let mut head = Vec::new();
        rest.by_ref()
            .take(HEAD_BYTES as u64)
            .read_to_end(&mut head)?;
        Ok(Self {
            head,
            hole_bytes: 0,
            rest,
        })
    }

    /// Whether `head` is all there is.
    pub fn is_whole(&self) -> bool {
        self.head.len() < HEAD_BYTES
    }

    pub fn into_stream(self) -> Stream {
        Box::new(Cursor::new(self.head).chain(self.rest))
    }
}

/// Decompresses a stream. Text is also converted from UTF-16 and from CR line endings, and
/// multi-line JSON is rewritten to one object per line.
pub fn decode(raw: Stream) -> Result<Peeked> {
    let mut peeked = Peeked::new(raw)?;
    // An oracleGeneral file starts with a time, which can look like any magic number.
    if !oracle::recognises(&peeked.head) {
        peeked = decompress(peeked)?;
    }
    if oracle::recognises(&peeked.head) {
        return Ok(peeked);
    }
    let hole_bytes;
    (peeked, hole_bytes) = skip_hole(peeked)?;
    if let Some(encoding) = wide_encoding(&peeked.head)? {
        let mut decoder = DecodeReaderBytesBuilder::new();
        peeked = Peeked::new(Box::new(
            decoder.encoding(Some(encoding)).build(peeked.into_stream()),
        ))?;
    }
    if peeked.head.contains(&b'\r') && !peeked.head.contains(&b'\n') {
        peeked = Peeked::new(Box::new(ReturnsAsNewlines(peeked.into_stream())))?;
    }
    if json::is_spread(&peeked.head) {
        peeked = Peeked::new(Box::new(json::ObjectPerLine::new(peeked.into_stream())))?;
    }
    Ok(Peeked {
        hole_bytes,
        ..peeked
    })
}

/// Skips leading zeros. A log that is truncated while a writer without `O_APPEND` has it open
/// begins with a hole of its former length.
fn skip_hole(mut peeked: Peeked) -> Result<(Peeked, u64)> {
    let mut skipped = 0;
    if peeked.head.starts_with(&[0; 4]) {
        while peeked.head.starts_with(&[0]) && skipped < MAX_HOLE_BYTES {
            let zeros = peeked.head.iter().take_while(|byte| **byte == 0).count();
            peeked.head.drain(..zeros);
            skipped += zeros as u64;
            let missing = (HEAD_BYTES - peeked.head.len()) as u64;
            (peeked.rest.by_ref().take(missing)).read_to_end(&mut peeked.head)?;
        }
    }
    Ok((peeked, skipped))
}

fn decompress(peeked: Peeked) -> Result<Peeked> {
    let (codec, decoder): (_, Stream) = match peeked.head[..] {
        [0x1f, 0x8b, ..] => (
            "gzip",
            Box::new(flate2::read::MultiGzDecoder::new(peeked.into_stream())),
        ),
        // The second pattern is a skippable frame, which pzstd writes first.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            ("zstd", Box::new(zstd::Decoder::new(peeked.into_stream())?))
        }
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
            let state = liblzma::stream::Stream::new_stream_decoder(
                XZ_MEMORY_LIMIT,
                liblzma::stream::CONCATENATED,
            )?;
            (
                "xz",
                Box::new(liblzma::read::XzDecoder::new_stream(
                    peeked.into_stream(),
                    state,
                )),
            )
        }
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => (
            "bzip2",
            Box::new(bzip2::read::MultiBzDecoder::new(peeked.into_stream())),
        ),
        [b'P', b'K', 3, 4, ..] => {
            bail!("this is a zip archive or a spreadsheet; unpack it, or save it as CSV")
        }
        _ => return Ok(peeked),
    };
    Ok(Peeked::new(Box::new(Decompressor { codec, decoder }))?)
}

/// Detects UTF-16 by its byte-order mark or, since logs are mostly ASCII, by alternating zero
/// bytes.
fn wide_encoding(head: &[u8]) -> Result<Option<&'static Encoding>> {
    Ok(match head {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            bail!("the text is in UTF-32; convert it to UTF-8")
        }
        [0xff, 0xfe, ..] | [1..0x80, 0, 1..0x80, 0, 1..0x80, 0, ..] => Some(UTF_16LE),
        [0xfe, 0xff, ..] | [0, 1..0x80, 0, 1..0x80, 0, 1..0x80, ..] => Some(UTF_16BE),
        _ => None,
    })
}

/// Names the codec in its errors, which by themselves say only "unexpected end of file".
struct Decompressor {
    codec: &'static str,
    decoder: Stream,
}

impl Read for Decompressor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.decoder.read(buffer).map_err(|error| {
            io::Error::new(
                error.kind(),
                format!("the {} data is damaged or cut off: {error}", self.codec),
            )
        })
    }
}

/// For text whose lines end in CR alone.
struct ReturnsAsNewlines(Stream);

impl Read for ReturnsAsNewlines {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.0.read(buffer)?;
        buffer[..length]
            .iter_mut()
            .filter(|byte| **byte == b'\r')
            .for_each(|byte| *byte = b'\n');
        Ok(length)
    }
}
