//! Feeds a text to its format's parser line by line. A few unreadable lines are left out with a
//! warning. Many of them, or a line in another known format, are an error.

use std::io::{self, Read};

use anyhow::{Context, Result, bail};

use crate::trace::detect;
use crate::trace::field::columns::Columns;
use crate::trace::field::role::Role;
use crate::trace::field::{self, Malformed};
use crate::trace::parse::format::{Format, Parser, Syntax};
use crate::trace::parse::pattern::Fit;
use crate::trace::parse::table::HeaderFinder;
use crate::trace::record::{LeftOut, Record};

/// Bytes. A line of this length or more is unreadable.
const MAX_LINE: usize = 64 * 1024;
/// More unreadable lines than this are an error, if they are also over 1% of the file.
const TOLERATED_LINES: u64 = 10;
/// More consecutive unreadable lines than this are an immediate error.
const TOLERATED_IN_A_ROW: u64 = 1000;
/// The number of unreadable lines that are tested for another format. Each test is slow.
const EXAMINED_LINES: u64 = 100;

/// The warnings and counts from reading one file.
#[derive(Default)]
pub struct Remarks {
    pub warnings: Vec<String>,
    /// Comments, titles and repeated headers.
    pub skipped_lines: u64,
}

/// Hands each record to `accept`.
pub fn read(
    format: &Format,
    mut stream: impl Read,
    skip_unreadable: bool,
    mut accept: impl FnMut(Record) -> Result<()>,
) -> Result<Remarks> {
    let mut reader = Reader::new(format, skip_unreadable);
    let mut opener = format.envelope.opener();
    let mut take = |number, line: &[u8], ended| {
        let record = if line.len() < MAX_LINE {
            let (outer_ms, line) = opener.open(field::trim_line(line));
            let record = reader.line(number, line, ended)?;
            record.map(|record| Record {
                time_ms: record.time_ms.or(outer_ms),
                ..record
            })
        } else {
            let why = Malformed(format!("it is over {} KiB long", MAX_LINE / 1024));
            reader.unreadable(number, why)?
        };
        record.map_or(Ok(()), &mut accept)
    };

    let mut buffer = vec![0; 2 * MAX_LINE];
    let (mut kept, mut number) = (0, 1);
    loop {
        let length = match stream.read(&mut buffer[kept..]) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            length => length.with_context(|| format!("cannot read line {number}"))?,
        };
        if length == 0 {
            break;
        }
        let (mut start, end) = (0, kept + length);
        for newline in memchr::memchr_iter(b'\n', &buffer[kept..end]) {
            take(number, &buffer[start..kept + newline], true)?;
            (start, number) = (kept + newline + 1, number + 1);
        }
        // An overlong line is cut to `MAX_LINE`, which still marks it as too long.
        kept = (end - start).min(MAX_LINE);
        if start > 0 {
            buffer.copy_within(start..start + kept, 0);
        }
    }
    take(number, &buffer[..kept], false)?;
    reader.finish()
}

/// Lines that share a flaw.
#[derive(Default)]
struct Flawed {
    count: u64,
    first: u64,
}

impl Flawed {
    fn add(&mut self, number: u64) {
        if self.count == 0 {
            self.first = number;
        }
        self.count += 1;
    }
}

struct Reader<'a> {
    format: &'a Format,
    skip_unreadable: bool,
    parser: Parser<'a>,
    headers: HeaderFinder,
    header_line: u64,
    /// The number of the row's first line. A quoted cell can span several lines.
    row_start: u64,
    was_dated: Option<bool>,
    readable: u64,
    unreadable: u64,
    unreadable_in_a_row: u64,
    first_unreadable: Option<String>,
    loose: Flawed,
    other_times: Flawed,
    lost_times: Flawed,
    lost_latencies: Flawed,
    lost_lifetimes: Flawed,
    remarks: Remarks,
}

impl<'a> Reader<'a> {
    fn new(format: &'a Format, skip_unreadable: bool) -> Self {
        Self {
            format,
            skip_unreadable,
            parser: format.parser(),
            headers: HeaderFinder::default(),
            header_line: format.header().map_or(0, |header| header.line),
            row_start: 0,
            was_dated: None,
            readable: 0,
            unreadable: 0,
            unreadable_in_a_row: 0,
            first_unreadable: None,
            loose: Flawed::default(),
            other_times: Flawed::default(),
            lost_times: Flawed::default(),
            lost_latencies: Flawed::default(),
            lost_lifetimes: Flawed::default(),
            remarks: Remarks::default(),
        }
    }

    #[inline]
    fn line(&mut self, number: u64, line: &[u8], ended: bool) -> Result<Option<Record>> {
        if number <= self.header_line || line.trim_ascii_start().is_empty() {
            self.pass_over(number, line);
            return Ok(None);
        }
        if !self.parser.is_inside_quotes() {
            self.row_start = number;
        }
        match self.parser.parse(line) {
            Ok(None) => Ok(None),
            Ok(record) => {
                self.note_flaws(number);
                if !ended {
                    self.warn(format!("line {number}, the last, has no line ending and may be cut off; it was kept"));
                }
                Ok(record)
            }
            Err(Malformed(why)) if !ended => {
                self.warn(format!(
                    "line {number}, the last, is cut off and was left out: {why}"
                ));
                Ok(Some(unreadable_record()))
            }
            Err(why) => self.foreign_line(line, why),
        }
    }

    #[cold]
    fn pass_over(&mut self, number: u64, line: &[u8]) {
        if number < self.header_line && !line.trim_ascii().is_empty() {
            self.remarks.skipped_lines += 1;
            if !line.starts_with(b"#") {
                self.warn(format!(
                    "skipped line {number}, above the header: {}",
                    field::quote(line)
                ));
            }
        }
    }

    #[cold]
    fn warn(&mut self, warning: String) {
        self.remarks.warnings.push(warning);
    }

    #[inline]
    fn note_flaws(&mut self, number: u64) {
        self.readable += 1;
        self.unreadable_in_a_row = 0;
        let Parser { notes, fit, .. } = &self.parser;
        if *fit == Fit::Loose {
            self.loose.add(number);
        }
        match notes.ignored {
            Some(Role::Time) => self.lost_times.add(number),
            Some(Role::Ttl) => self.lost_lifetimes.add(number),
            Some(_) => self.lost_latencies.add(number),
            None => (),
        }
        if notes
            .is_dated
            .is_some_and(|is| is != *self.was_dated.get_or_insert(is))
        {
            self.other_times.add(number);
        }
    }

    /// Handles a line that the parser rejected: a repeated header, a comment, another format, or
    /// garbage.
    #[cold]
    fn foreign_line(&mut self, line: &[u8], why: Malformed) -> Result<Option<Record>> {
        let number = self.row_start;
        let is_examined =
            self.readable > 0 && self.unreadable < EXAMINED_LINES && !self.skip_unreadable;
        let own = self.format.header();
        let header = (own.is_some() || is_examined)
            .then(|| self.headers.header(line, number, &Columns::default()))
            .flatten();
        let is_own_header = own
            .zip(header.as_ref())
            .is_some_and(|(own, new)| own.names == new.names);
        // A sentence can contain two column names by chance, so half of its words must be known.
        let header = header.filter(|new| {
            new.known > 1
                && (new.is_w3c || new.delimiter != b' ' || new.known * 2 >= new.names.len())
        });
        // A row can begin with # too, as it does with a spreadsheet's #REF!.
        let is_row = own.is_some_and(|own| {
            let cells = line.split(|byte| *byte == own.delimiter);
            own.delimiter != b' ' && cells.count() == own.names.len()
        });
        let is_comment = line.starts_with(b"#")
            && !is_row
            && !field::words(line).take(1).any(field::is_error_cell);
        let other = match header {
            // Not even --skip-unreadable helps: the rows that follow may well parse, wrongly.
            Some(_) if own.is_some() && !is_own_header => bail!(
                "the format changes at line {number}, to a table with other columns; split the file there"
            ),
            _ if is_own_header || is_comment => {
                self.remarks.skipped_lines += 1;
                return Ok(None);
            }
            Some(_) => Some("a table"),
            None => (is_examined.then(|| detect::of_line(line)).flatten())
                .filter(|other| other.name != self.format.name && !self.is_among_other_output())
                .map(|other| other.title),
        };
        if let Some(other) = other {
            bail!(
                "the format changes at line {number}, from {} to {other}; split the file there",
                self.format.describe()
            );
        }
        self.unreadable(number, why)
    }

    /// Whether the program's own messages may lie among the requests, as in syslog or a container's
    /// output.
    fn is_among_other_output(&self) -> bool {
        !self.format.envelope.is_empty() || matches!(self.format.syntax, Syntax::Json(_))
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

    fn finish(mut self) -> Result<Remarks> {
        if self.parser.is_inside_quotes() {
            bail!(
                "line {}: a quote is never closed, or the file is cut off",
                self.row_start
            );
        }
        let lines = self.readable + self.unreadable;
        if let Some(first) = self.first_unreadable.take() {
            let remark = format!(
                "{} of {lines} lines cannot be read ({}); the first is {first}",
                self.unreadable,
                self.format.describe()
            );
            let many = self.unreadable > self.readable
                || (self.unreadable > TOLERATED_LINES.max(lines / 100)
                    && !self.is_among_other_output());
            if many && !self.skip_unreadable {
                bail!(
                    "{remark}. If the format changes there, split the file; if it was misjudged, \
                     give {}; --skip-unreadable leaves them out",
                    self.format.flag()
                );
            }
            self.warn(remark);
        }
        let lost = "an error or a negative number for a";
        for (Flawed { count, first }, tolerated, what) in [
            (
                &self.lost_times,
                0,
                format!("{lost} time, and were replayed without one"),
            ),
            (
                &self.lost_latencies,
                0,
                format!("{lost} latency, and were replayed without one"),
            ),
            (
                &self.lost_lifetimes,
                0,
                "a lifetime that is neither a number nor a Cache-Control header, and were \
                 replayed without one"
                    .into(),
            ),
            // 1% is tolerated: any log has a few user names with spaces or user agents with quotes.
            (
                &self.loose,
                lines / 100,
                "more or fewer fields than the format, and may be misread; if it changes, split \
                 the file, and else give it with --log-format"
                    .into(),
            ),
        ] {
            if *count > tolerated {
                (self.remarks.warnings).push(format!(
                    "{count} of {lines} lines, from line {first} on, have {what}"
                ));
            }
        }
        if self.other_times.count > 0 {
            self.warn(format!(
                "the format of the time changes at line {}; both formats were read",
                self.other_times.first
            ));
        }
        Ok(self.remarks)
    }
}

fn unreadable_record() -> Record {
    Record {
        left_out: Some(LeftOut::Unreadable),
        ..Record::default()
    }
}
