//! Splits the lines of a table into cells.

use csv_core::{ReadRecordResult, ReaderBuilder};

use super::row::{Row, Span};
use crate::trace::field::{self, Malformed};

/// The longest row with quotes. It bounds the memory that an unclosed quote can take.
const MAX_ROW_BYTES: usize = 128 * 1024;
/// The most cells in a row.
const MAX_CELLS: usize = 1024;

/// The cells of one row, which a quoted line break can spread over several lines.
pub struct Cells {
    delimiter: u8,
    spans: Vec<Span>,
    /// The full CSV parser. It is slow to build, so the first line with a quote builds it.
    quoted: Option<Box<Quoted>>,
}

impl Cells {
    /// A space as the delimiter stands for any run of white space.
    pub fn new(delimiter: u8) -> Self {
        Self {
            delimiter,
            spans: Vec::new(),
            quoted: None,
        }
    }

    /// Takes a line without its ending, and returns the row if that is complete.
    #[inline]
    pub fn push<'a>(&'a mut self, line: &'a [u8]) -> Result<Option<Row<'a>>, Malformed> {
        let text = if !self.is_open() && self.split_unquoted(line) {
            line
        } else {
            let delimiter = self.delimiter;
            let quoted = (self.quoted).get_or_insert_with(|| Box::new(Quoted::new(delimiter)));
            if delimiter == b' ' {
                quoted.push(&field::words(line).collect::<Vec<_>>().join(&b' '))?;
            } else {
                quoted.push(line)?;
            }
            if quoted.open {
                return Ok(None);
            }
            let ends = &quoted.ends[..quoted.count];
            let starts = [0].iter().chain(ends);
            self.spans.clear();
            (self.spans).extend(starts.zip(ends).map(|(start, end)| *start..*end));
            &quoted.text
        };
        let spans = &self.spans;
        Ok(Some(Row { text, spans }))
    }

    /// False if the line has a quote, or too many cells.
    #[inline]
    fn split_unquoted(&mut self, line: &[u8]) -> bool {
        self.spans.clear();
        if field::find(line, 0, b'"') < line.len() {
            return false;
        }
        let mut start = 0;
        while start <= line.len() {
            let end = field::find(line, start, self.delimiter);
            if self.delimiter != b' ' || end > start {
                self.spans.push(start..end);
            }
            start = end + 1;
        }
        self.spans.len() < MAX_CELLS
    }

    /// Whether the last line ended inside quotes.
    pub fn is_open(&self) -> bool {
        self.quoted.as_ref().is_some_and(|quoted| quoted.open)
    }

    pub fn abandon_row(&mut self) {
        if let Some(quoted) = &mut self.quoted {
            quoted.abandon_row();
        }
    }
}

struct Quoted {
    splitter: csv_core::Reader,
    text: Vec<u8>,
    ends: Vec<usize>,
    written: usize,
    count: usize,
    open: bool,
}

impl Quoted {
    fn new(delimiter: u8) -> Self {
        Self {
            splitter: ReaderBuilder::new()
                .delimiter(delimiter)
                .terminator(csv_core::Terminator::Any(b'\n'))
                .build(),
            text: vec![0; MAX_ROW_BYTES],
            ends: vec![0; MAX_CELLS],
            written: 0,
            count: 0,
            open: false,
        }
    }

    fn push(&mut self, line: &[u8]) -> Result<(), Malformed> {
        if !self.open {
            (self.written, self.count) = (0, 0);
        }
        self.split(line)?;
        self.open = !self.split(b"\n")?;
        Ok(())
    }

    fn split(&mut self, input: &[u8]) -> Result<bool, Malformed> {
        // `csv_core` would take empty input for the end of the file.
        if input.is_empty() {
            return Ok(false);
        }
        let (result, _, written, count) = self.splitter.read_record(
            input,
            &mut self.text[self.written..],
            &mut self.ends[self.count..],
        );
        self.written += written;
        self.count += count;
        match result {
            ReadRecordResult::OutputFull | ReadRecordResult::OutputEndsFull => {
                self.abandon_row();
                Err(Malformed(format!(
                    "the row has over {MAX_CELLS} cells or {} KiB; is a quote left open?",
                    MAX_ROW_BYTES / 1024
                )))
            }
            _ => Ok(result == ReadRecordResult::Record),
        }
    }

    fn abandon_row(&mut self) {
        self.splitter.reset();
        self.open = false;
    }
}
