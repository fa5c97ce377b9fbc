//! CSV, TSV, W3C logs and similar tables: a header, then one request per row.

use super::cells::Cells;
use super::row::Row;
use super::sample::{is_address, is_url};
use crate::trace::field::columns::{Columns, Positions};
use crate::trace::field::role::{self, Role};
use crate::trace::field::{self, Malformed};

/// The delimiters that detection tries.
const DELIMITERS: [u8; 5] = *b"\t,;| ";
const W3C_HEADER: &[u8] = b"#fields:";

#[derive(Clone, Debug, PartialEq)]
pub struct Header {
    /// The number of its line; 0 for a table without one.
    pub line: u64,
    pub delimiter: u8,
    pub names: Vec<String>,
    pub is_w3c: bool,
    /// How many of the names are known.
    pub known: usize,
}

impl Header {
    /// Splits a line into cells. `needed` is the last column that a row must have, since some
    /// writers drop empty cells at the end. None for an empty row, and for a line that ends inside
    /// a quoted cell.
    #[inline]
    pub fn row<'a>(
        &self,
        cells: &'a mut Cells,
        line: &'a [u8],
        needed: usize,
    ) -> Result<Option<Row<'a>>, Malformed> {
        let Some(row) = cells.push(line)? else {
            return Ok(None);
        };
        let (count, width) = (row.spans.len(), self.names.len());
        let Some(last) = (0..count).rfind(|at| !row.get(*at).is_empty()) else {
            return Ok(None);
        };
        if last >= width || needed >= count {
            return Err(Malformed(format!(
                "the row has {count} cells and the header has {width}"
            )));
        }
        Ok(Some(row))
    }
}

/// Reads lines as headers, under every delimiter.
pub struct HeaderFinder([Cells; DELIMITERS.len()]);

impl Default for HeaderFinder {
    fn default() -> Self {
        Self(DELIMITERS.map(Cells::new))
    }
}

impl HeaderFinder {
    fn splits(&mut self, line: &[u8]) -> impl DoubleEndedIterator<Item = (u8, Vec<String>)> {
        // The first delimiter also stands for a table of one column.
        let applies = |delimiter: &u8| *delimiter == DELIMITERS[0] || line.contains(delimiter);
        let splitters = DELIMITERS.into_iter().zip(&mut self.0);
        splitters
            .filter(move |(delimiter, _)| applies(delimiter))
            .filter_map(move |(delimiter, cells)| {
                cells.abandon_row();
                Some((delimiter, names(cells.push(line).ok()??)))
            })
    }

    /// Reads the line as a header, with the delimiter that gives the most known column names.
    pub fn header(&mut self, line: &[u8], number: u64, columns: &Columns) -> Option<Header> {
        let (mark, fields) = line.split_at(W3C_HEADER.len().min(line.len()));
        let is_w3c = mark.eq_ignore_ascii_case(W3C_HEADER);
        let line = if is_w3c {
            fields.trim_ascii()
        } else {
            line.strip_prefix(b"#").unwrap_or(line)
        };
        let headers = self.splits(line).rev().filter_map(|(delimiter, names)| {
            // A log's line can have known words too, such as HIT.
            let is_value = |name: &[u8]| is_url(field::request_line(name).1) || is_address(name);
            if names.iter().any(|name| is_value(name.as_bytes())) {
                return None;
            }
            let mut positions = columns.find(&names)?;
            for (at, name) in names.iter().enumerate() {
                let is_chosen = positions.contains(&Some(at));
                if let Some(meaning) = role::meanings(name).first().filter(|_| !is_chosen) {
                    positions[meaning.role as usize].get_or_insert(at);
                }
            }
            let known = positions.iter().flatten().count();
            // A title is made of words too, and one of them may be "key".
            let is_enough =
                known > 1 || (positions[Role::Key as usize].is_some() && delimiter != b' ');
            is_enough.then_some(Header {
                line: number,
                delimiter,
                names,
                is_w3c,
                known,
            })
        });
        // Prefer other delimiters to spaces, which split a name of several words into several known
        // names.
        headers.max_by_key(|header| (header.known > 1, header.delimiter != b' ', header.known))
    }

    /// The first line as a header, when columns are given by number. It may well be a row.
    pub fn numbered(&mut self, line: &[u8], number: u64, positions: Positions) -> Option<Header> {
        let last = *positions.iter().flatten().max()?;
        let splits = self.splits(line).filter(|(_, cells)| cells.len() > last);
        let (delimiter, names) =
            splits.min_by_key(|(delimiter, cells)| (cells.len() == 1, *delimiter == b' '))?;
        Some(Header {
            line: number,
            delimiter,
            names,
            is_w3c: false,
            known: 0,
        })
    }
}

/// The column names. A delimiter inside brackets does not split a name, as in `operation [Put:0,
/// Get:1]`.
fn names(row: Row) -> Vec<String> {
    let cells = row.to_vec();
    let closes = |cell: &Vec<u8>| cell.iter().any(|byte| b")]".contains(byte));
    let opens = |cell: &Vec<u8>| cell.iter().any(|byte| b"([".contains(byte));
    let mut names = Vec::new();
    let mut rest = &cells[..];
    while let [first, later @ ..] = rest {
        let end = later.iter().position(|cell| opens(cell) || closes(cell));
        let joined = end.filter(|end| opens(first) && !closes(first) && !opens(&later[*end]));
        let (name, next) = rest.split_at(joined.map_or(1, |end| end + 2));
        names.push(field::lossy(&name.join(&b' ')));
        rest = next;
    }
    names
}
