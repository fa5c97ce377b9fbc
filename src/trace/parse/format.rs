//! A file's `Format`, and the `Parser` that applies it to lines.

use super::binding::{Binding, Notes};
use super::cells::Cells;
use super::envelope::Envelope;
use super::fast_path::FastPath;
use super::json::Picker;
use super::pattern::{Fit, Pattern};
use super::row::{Row, Span};
use super::table::Header;
use crate::trace::field::Malformed;
use crate::trace::field::role::Role;
use crate::trace::record::Record;

/// How a line is cut into fields.
#[derive(Clone, Debug)]
pub enum Syntax {
    Pattern(Pattern),
    Table(Header),
    /// The names of the fields to pick.
    Json(Vec<String>),
}

#[derive(Clone, Debug)]
pub struct Format {
    /// The name in JSON reports.
    pub name: &'static str,
    /// The name in text reports.
    pub title: &'static str,
    /// Which field is which, in the syntax of the [flag](Self::flag).
    pub fields: String,
    pub envelope: Envelope,
    pub syntax: Syntax,
    pub binding: Binding,
}

impl Format {
    pub fn describe(&self) -> String {
        format!("{}{}", self.title, self.envelope.describe())
    }

    /// The flag that overrides this reading.
    pub fn flag(&self) -> &'static str {
        match self.syntax {
            Syntax::Pattern(_) => "--log-format",
            _ => "--columns",
        }
    }

    pub fn header(&self) -> Option<&Header> {
        match &self.syntax {
            Syntax::Table(header) => Some(header),
            _ => None,
        }
    }

    pub fn parser(&self) -> Parser<'_> {
        let needed = [
            Role::Key,
            Role::Size,
            Role::Time,
            Role::Method,
            Role::Status,
        ];
        let needed = needed.map(|role| self.binding.positions[role as usize].unwrap_or(0));
        let splitter = match &self.syntax {
            Syntax::Pattern(pattern) => Splitter::Pattern(pattern, pattern.fast_path(), Vec::new()),
            Syntax::Table(header) => Splitter::Table {
                header,
                cells: Cells::new(header.delimiter),
                needed: needed.into_iter().fold(0, usize::max),
            },
            Syntax::Json(names) => Splitter::Json(Picker::new(names)),
        };
        Parser {
            binding: &self.binding,
            splitter,
            notes: Notes::default(),
            fit: Fit::Exact,
        }
    }
}

enum Splitter<'a> {
    Pattern(&'a Pattern, Option<FastPath>, Vec<Span>),
    Table {
        header: &'a Header,
        cells: Cells,
        needed: usize,
    },
    Json(Picker),
}

/// Parses lines of one format. `notes` and `fit` describe the latest record.
pub struct Parser<'a> {
    binding: &'a Binding,
    splitter: Splitter<'a>,
    pub notes: Notes,
    pub fit: Fit,
}

impl Parser<'_> {
    /// Parses a line whose envelope has been removed. None for an empty row, and for a line that
    /// ends inside a quoted cell.
    #[inline]
    pub fn parse(&mut self, line: &[u8]) -> Result<Option<Record>, Malformed> {
        let row = match &mut self.splitter {
            Splitter::Pattern(pattern, fast_path, spans) => {
                if fast_path
                    .as_ref()
                    .is_some_and(|fast_path| fast_path.split(line, spans))
                    && let Ok(record) = self
                        .binding
                        .record(Row { text: line, spans }, &mut self.notes)
                {
                    self.fit = Fit::Exact;
                    return Ok(Some(record));
                }
                self.fit = pattern.split(line, spans)?;
                Row { text: line, spans }
            }
            Splitter::Table {
                header,
                cells,
                needed,
            } => match header.row(cells, line, *needed)? {
                Some(row) => row,
                None => return Ok(None),
            },
            Splitter::Json(picker) => picker.row(line)?,
        };
        self.binding.record(row, &mut self.notes).map(Some)
    }

    pub fn is_inside_quotes(&self) -> bool {
        matches!(&self.splitter, Splitter::Table { cells, .. } if cells.is_open())
    }
}
