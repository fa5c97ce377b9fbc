//! Splits a byte stream into runs of whole lines, in bounded memory.

use std::io;

use bytes::{Buf, BytesMut};
use evictd_protocol::MAX_LINE_BYTES;
use memchr::{memchr, memrchr};
use tokio_util::codec::Decoder;

/// The bytes kept of an overlong line: enough for the parser to refuse it, even if it ends in a CR.
const KEPT_BYTES: usize = MAX_LINE_BYTES + 2;

/// Yields all complete lines that have arrived as one item, so that a batch costs at most one
/// allocation. An overlong line is truncated to `KEPT_BYTES`, and its remainder discarded.
#[derive(Default)]
pub struct LineRuns {
    discarding: bool,
    /// The length of the buffer's prefix that is known to have no LF, so that it is searched only
    /// once.
    searched: usize,
}

impl Decoder for LineRuns {
    type Item = BytesMut;
    type Error = io::Error;

    fn decode(&mut self, buffer: &mut BytesMut) -> io::Result<Option<BytesMut>> {
        if self.discarding {
            let end = memchr(b'\n', buffer);
            self.discarding = end.is_none();
            buffer.advance(end.map_or(buffer.len(), |end| end + 1));
        }
        let searched = std::mem::take(&mut self.searched);
        if let Some(last) = memrchr(b'\n', &buffer[searched..]) {
            return Ok(Some(buffer.split_to(searched + last + 1)));
        }
        if buffer.len() > KEPT_BYTES {
            self.discarding = true;
            let mut line = buffer.split_to(KEPT_BYTES + 1);
            line[KEPT_BYTES] = b'\n';
            buffer.clear();
            return Ok(Some(line));
        }
        self.searched = buffer.len();
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use evictd_protocol::Request;

    use super::*;

    /// The parser's result for each line, when the stream arrives in pieces of `piece` bytes.
    fn results(stream: &[u8], piece: usize) -> Vec<String> {
        let (mut codec, mut buffer, mut all) = (LineRuns::default(), BytesMut::new(), Vec::new());
        for piece in stream.chunks(piece) {
            buffer.extend_from_slice(piece);
            while let Some(run) = codec.decode(&mut buffer).unwrap() {
                let lines = run[..run.len() - 1].split(|&byte| byte == b'\n');
                all.extend(lines.map(|line| format!("{:?}", Request::parse(line))));
            }
            assert!(buffer.len() <= KEPT_BYTES);
        }
        all
    }

    #[test]
    fn a_line_parses_the_same_however_it_is_split() {
        let mut stream = String::new();
        for length in (MAX_LINE_BYTES - 1..MAX_LINE_BYTES + 5).chain([100_000]) {
            for ending in ["\n", "\r\n"] {
                stream += &format!("HIT k x={}{ending}PING\n", "y".repeat(length - 8));
            }
        }
        let whole = results(stream.as_bytes(), stream.len());
        assert_eq!(
            whole
                .iter()
                .filter(|result| result.contains("TooLong"))
                .count(),
            10
        );
        for piece in [1, 7, 4096, 65_536] {
            assert_eq!(
                results(stream.as_bytes(), piece),
                whole,
                "pieces of {piece}"
            );
        }
    }
}
