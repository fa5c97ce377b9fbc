//! Splits the lines of a table into cells.

use csv_core::{ReadRecordResult, ReaderBuilder};

use super::field::{self, Malformed};

const MAX_ROW_BYTES: usize = 128 * 1024;
const MAX_CELLS: usize = 1024;

/// The cells of one row, which a quoted line break can spread over several lines.
pub struct Cells {
    delimiter: u8,
    splitter: Box<csv_core::Reader>,
    text: Vec<u8>,
    ends: Vec<usize>,
    written: usize,
    count: usize,
    open: bool,
}

impl Cells {
    /// A space as the delimiter stands for any run of white space.
    pub fn new(delimiter: u8) -> Self {
        Self {
            delimiter,
            splitter: Box::new(
                ReaderBuilder::new()
                    .delimiter(delimiter)
                    .terminator(csv_core::Terminator::Any(b'\n'))
                    .build(),
            ),
            text: vec![0; MAX_ROW_BYTES],
            ends: vec![0; MAX_CELLS],
            written: 0,
            count: 0,
            open: false,
        }
    }

    /// Takes a line without its ending, and says whether the row is complete.
    pub fn push(&mut self, line: &[u8]) -> Result<bool, Malformed> {
        if !self.open {
            (self.written, self.count) = (0, 0);
        }
        if self.delimiter == b' ' {
            self.split(&field::words(line).collect::<Vec<_>>().join(&b' '))?;
        } else {
            self.split(line)?;
        }
        self.open = !self.split(b"\n")?;
        Ok(!self.open)
    }

    fn split(&mut self, input: &[u8]) -> Result<bool, Malformed> {
        // To the splitter, no input means the end of the file.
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

    pub fn abandon_row(&mut self) {
        self.splitter.reset();
        self.open = false;
    }

    /// Whether the last line ended inside quotes.
    pub fn is_open(&self) -> bool {
        self.open
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// The cell without space around it; empty past the end of the row.
    pub fn get(&self, index: usize) -> &[u8] {
        if index >= self.count {
            return b"";
        }
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        let cell = &self.text[start..self.ends[index]];
        if cell.is_ascii() {
            return cell.trim_ascii();
        }
        str::from_utf8(cell).map_or(cell.trim_ascii(), |text| text.trim().as_bytes())
    }

    pub fn to_strings(&self) -> Vec<String> {
        (0..self.count)
            .map(|index| String::from_utf8_lossy(self.get(index)).into_owned())
            .collect()
    }
}
