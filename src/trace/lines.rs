//! Feeds a text to its format's reader line by line, and judges the lines that it cannot read:
//! a few are left out with a warning; many, or a line of another format, end the run.

use std::io::{BufRead, BufReader, Read};

use anyhow::{Context, Result, bail};

use super::columns::Columns;
use super::field::{self, Malformed};
use super::format::Format;
use super::record::{LeftOut, Record};
use super::table::{HeaderFinder, Table};
use super::{common, plain, squid};

const MAX_LINE: usize = 64 * 1024;
/// More unreadable lines than this are an error, if they are also over 1% of the file.
const TOLERATED: u64 = 10;
/// So many in a row are an error at once.
const TOLERATED_IN_A_ROW: u64 = 1000;

/// A line without its ending, or the byte-order mark that joining two files leaves behind.
pub fn trim(line: &[u8]) -> &[u8] {
    let mut line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
    while let [rest @ .., b'\r' | b'\n'] = line {
        line = rest;
    }
    line
}

/// Hands each record to `accept`, and returns remarks on the file.
pub fn read(
    format: &Format,
    stream: impl Read,
    skip_unreadable: bool,
    mut accept: impl FnMut(Record) -> Result<()>,
) -> Result<Vec<String>> {
    let mut stream = BufReader::with_capacity(MAX_LINE, stream);
    let mut reader = Reader::new(format, skip_unreadable);
    let mut line = Vec::new();
    for number in 1.. {
        line.clear();
        let place = || format!("cannot read line {number}");
        if stream
            .by_ref()
            .take(MAX_LINE as u64)
            .read_until(b'\n', &mut line)
            .with_context(place)?
            == 0
        {
            break;
        }
        let ended = line.ends_with(b"\n");
        let record = if !ended && line.len() == MAX_LINE {
            stream.skip_until(b'\n').with_context(place)?;
            reader.unreadable(
                number,
                Malformed(format!("it is over {} KiB long", MAX_LINE / 1024)),
            )?
        } else {
            reader.line(number, trim(&line), ended)?
        };
        if let Some(record) = record {
            accept(record)?;
        }
    }
    reader.finish()
}

struct Reader<'a> {
    format: &'a Format,
    skip_unreadable: bool,
    table: Option<Table>,
    headers: HeaderFinder,
    header_line: u64,
    /// Where the row began, which is the line itself unless a quoted cell goes on.
    row_start: u64,
    local_time: Option<bool>,
    time_changed: bool,
    readable: u64,
    unreadable: u64,
    unreadable_in_a_row: u64,
    first_unreadable: Option<String>,
    remarks: Vec<String>,
}

impl<'a> Reader<'a> {
    fn new(format: &'a Format, skip_unreadable: bool) -> Self {
        let layout = if let Format::Table(layout) = format {
            Some(layout)
        } else {
            None
        };
        Self {
            format,
            skip_unreadable,
            table: layout.cloned().map(Table::new),
            headers: HeaderFinder::default(),
            header_line: layout.map_or(0, |layout| layout.header_line),
            row_start: 0,
            local_time: None,
            time_changed: false,
            readable: 0,
            unreadable: 0,
            unreadable_in_a_row: 0,
            first_unreadable: None,
            remarks: Vec::new(),
        }
    }

    fn line(&mut self, number: u64, line: &[u8], ended: bool) -> Result<Option<Record>> {
        if line.trim_ascii().is_empty() || number == self.header_line {
            return Ok(None);
        }
        if number < self.header_line {
            self.remarks.push(format!(
                "skipped line {number}, above the header: {}",
                field::quote(line)
            ));
            return Ok(None);
        }
        if !self.table.as_ref().is_some_and(Table::is_inside_quotes) {
            self.row_start = number;
        }
        let parsed = match (&mut self.table, self.format) {
            (Some(table), _) => table.parse(line),
            (None, Format::Squid) => squid::parse(line).map(Some),
            (None, Format::Common) => common::parse(line).map(Some),
            (None, _) => plain::parse(line).map(Some),
        };
        match parsed {
            Ok(None) => Ok(None),
            Ok(record) => {
                self.readable += 1;
                self.unreadable_in_a_row = 0;
                self.watch_time_format(number, line);
                if !ended {
                    self.remarks.push(format!("line {number}, the last, has no line ending and may be cut off; it was kept"));
                }
                Ok(record)
            }
            Err(Malformed(why)) if !ended => {
                self.remarks.push(format!(
                    "line {number}, the last, is cut off and was left out: {why}"
                ));
                Ok(Some(unreadable_record()))
            }
            Err(why) => self.stranger(line, why),
        }
    }

    /// Both of Squid's time formats are read, but a change shows that `logformat` was edited.
    fn watch_time_format(&mut self, number: u64, line: &[u8]) {
        if matches!(self.format, Format::Squid) && !self.time_changed {
            let local = squid::has_local_time(line);
            if *self.local_time.get_or_insert(local) != local {
                self.time_changed = true;
                self.remarks.push(format!(
                    "the format of the time changes at line {number}; both formats were read"
                ));
            }
        }
    }

    /// A line that is not of the file's format: a repeated header, a comment, or trouble.
    fn stranger(&mut self, line: &[u8], why: Malformed) -> Result<Option<Record>> {
        let number = self.row_start;
        let header = self.headers.header(line, number, &Columns::default());
        let other = match (header, self.format) {
            (Some(new), Format::Table(old)) if new.has_same_columns(old) => return Ok(None),
            (Some(new), Format::Table(_)) if new.known_columns() > 1 => {
                // Not even --skip-unreadable helps: the rows that follow may well parse, wrongly.
                bail!(
                    "the format changes at line {number}, to a table with {}; split the file there",
                    new.describe()
                )
            }
            _ if line.starts_with(b"#") => return Ok(None),
            (Some(new), _) if new.known_columns() > 1 => Some(Format::Table(new)),
            _ => Format::of_line(line).filter(|other| other != self.format),
        };
        if let Some(other) = other.filter(|_| !self.skip_unreadable) {
            bail!(
                "the format changes at line {number}, from {} to {}; split the file there",
                self.format.describe(),
                other.describe()
            );
        }
        self.unreadable(number, why)
    }

    fn unreadable(&mut self, number: u64, Malformed(why): Malformed) -> Result<Option<Record>> {
        self.unreadable += 1;
        self.unreadable_in_a_row += 1;
        self.first_unreadable
            .get_or_insert_with(|| format!("line {number}: {why}"));
        if self.unreadable_in_a_row > TOLERATED_IN_A_ROW && !self.skip_unreadable {
            bail!(
                "over {TOLERATED_IN_A_ROW} lines in a row are unreadable, up to line {number}: {why}. \
                 If the format changes there, split the file; --skip-unreadable leaves them out"
            );
        }
        Ok(Some(unreadable_record()))
    }

    fn finish(mut self) -> Result<Vec<String>> {
        if self.table.as_ref().is_some_and(Table::is_inside_quotes) {
            bail!(
                "line {}: a quote is never closed, or the file is cut off",
                self.row_start
            );
        }
        if let Some(first) = self.first_unreadable {
            let lines = self.readable + self.unreadable;
            let remark = format!(
                "{} of {lines} lines cannot be read ({}); the first is {first}",
                self.unreadable,
                self.format.describe()
            );
            let many =
                self.unreadable > TOLERATED.max(lines / 100) || self.unreadable > self.readable;
            if many && !self.skip_unreadable {
                bail!(
                    "{remark}. If the format changes there, split the file; --skip-unreadable leaves them out"
                );
            }
            self.remarks.push(remark);
        }
        Ok(self.remarks)
    }
}

fn unreadable_record() -> Record {
    Record {
        left_out: Some(LeftOut::Unreadable),
        ..Record::new(b"", 0, None)
    }
}
