//! Reads whole lines from a stream that is still being written.

use std::io::{self, Read};

/// Longer lines are skipped. No proxy here accepts a URL of half this length.
const MAX_LINE_BYTES: usize = 256 * 1024;

pub struct Lines {
    buffer: Box<[u8]>,
    /// The length of the unfinished line at the start of the buffer.
    held: usize,
    skipping: bool,
}

impl Lines {
    pub fn new() -> Self {
        Self {
            buffer: vec![0; MAX_LINE_BYTES].into(),
            held: 0,
            skipping: false,
        }
    }

    /// Reads once and passes on each line that is now complete. Returns how many there were, or
    /// `None` at the end of the stream.
    pub fn read(
        &mut self,
        mut source: impl Read,
        mut each: impl FnMut(&[u8]),
    ) -> io::Result<Option<usize>> {
        let filled = match source.read(&mut self.buffer[self.held..])? {
            0 => return Ok(None),
            count => self.held + count,
        };
        let (mut start, mut lines) = (0, 0);
        for end in memchr::memchr_iter(b'\n', &self.buffer[..filled]) {
            if !std::mem::take(&mut self.skipping) {
                each(&self.buffer[start..end]);
            }
            start = end + 1;
            lines += 1;
        }
        self.buffer.copy_within(start..filled, 0);
        self.held = filled - start;
        if self.held == self.buffer.len() {
            self.held = 0;
            self.skipping = true;
        }
        Ok(Some(lines))
    }

    /// Drops what is left of the current line, up to and including its line feed.
    pub fn skip_line(&mut self) {
        self.skipping = true;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines_of(pieces: &[&[u8]]) -> Vec<String> {
        let (mut lines, mut seen) = (Lines::new(), Vec::new());
        for mut piece in pieces.iter().copied() {
            let mut note = |line: &[u8]| seen.push(line.escape_ascii().to_string());
            while lines.read(&mut piece, &mut note).unwrap().is_some() {}
        }
        seen
    }

    #[test]
    fn half_a_line_waits_for_its_end() {
        assert_eq!(lines_of(&[b"one\ntw", b"o\nthr"]), ["one", "two"]);
    }

    #[test]
    fn no_part_of_an_overlong_line_passes_for_a_line() {
        assert_eq!(
            lines_of(&[b"a\n", &vec![b'x'; 2 * MAX_LINE_BYTES + 9], b"\nb\n"]),
            ["a", "b"]
        );
    }
}
