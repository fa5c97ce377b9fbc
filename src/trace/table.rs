//! CSV, TSV and their kin: a header, then a request in each row.

use anyhow::{Result, bail};
use evictd_protocol::MAX_LATENCY_MS;

use super::cells::Cells;
use super::columns::{self, Columns, Positions, Role};
use super::field::{self, Malformed};
use super::record::{LeftOut, Record, Version};

const DELIMITERS: [u8; 5] = *b"\t,;| ";

/// How a table is laid out.
#[derive(Clone, Debug, PartialEq)]
pub struct Layout {
    /// The number of the header's line; 0 without one.
    pub header_line: u64,
    delimiter: u8,
    names: Vec<String>,
    positions: Positions,
}

/// Reads lines as headers, under every delimiter. A splitter is slow to make, so each waits for
/// a line that needs it.
#[derive(Default)]
pub struct HeaderFinder([Option<Cells>; DELIMITERS.len()]);

impl HeaderFinder {
    fn splits(&mut self, line: &[u8]) -> impl DoubleEndedIterator<Item = (u8, Vec<String>)> {
        // The first delimiter also stands for a table of one column.
        let applies = |delimiter: &u8| *delimiter == DELIMITERS[0] || line.contains(delimiter);
        let splitters = DELIMITERS.into_iter().zip(&mut self.0);
        splitters
            .filter(move |(delimiter, _)| applies(delimiter))
            .filter_map(move |(delimiter, cells)| {
                let cells = cells.get_or_insert_with(|| Cells::new(delimiter));
                cells.abandon_row();
                cells
                    .push(line)
                    .ok()?
                    .then(|| (delimiter, cells.to_strings()))
            })
    }

    /// The reading of the line in which most columns are known.
    pub fn header(&mut self, line: &[u8], header_line: u64, columns: &Columns) -> Option<Layout> {
        let line = line.strip_prefix(b"#").unwrap_or(line);
        let layouts = self.splits(line).rev().filter_map(|(delimiter, names)| {
            let positions = columns.find(&names)?;
            let layout = Layout {
                header_line,
                delimiter,
                names,
                positions,
            };
            // A title is made of words too, and one of them may be "key".
            (delimiter != b' ' || layout.known_columns() > 1).then_some(layout)
        });
        layouts.max_by_key(Layout::known_columns)
    }

    /// The layout that the first line shows, when columns are given by number.
    pub fn numbered(&mut self, line: &[u8], number: u64, positions: Positions) -> Option<Layout> {
        let last = *positions.iter().flatten().max()?;
        let splits = self.splits(line).filter(|(_, cells)| cells.len() > last);
        let (delimiter, cells) =
            splits.min_by_key(|(delimiter, cells)| (cells.len() == 1, *delimiter == b' '))?;
        let names = (1..=cells.len()).map(|number| number.to_string()).collect();
        let mut layout = Layout {
            header_line: 0,
            delimiter,
            names,
            positions,
        };
        if Table::new(layout.clone()).parse(line).is_err() {
            (layout.header_line, layout.names) = (number, cells);
        }
        Some(layout)
    }
}

impl Layout {
    pub fn known_columns(&self) -> usize {
        self.positions.iter().flatten().count()
    }

    pub fn has_same_columns(&self, other: &Self) -> bool {
        self.delimiter == other.delimiter && self.names == other.names
    }

    pub fn refuse_ambiguity(&self) -> Result<()> {
        let simple: Vec<_> = self
            .names
            .iter()
            .map(|name| columns::simplify(name))
            .collect();
        for &at in self.positions.iter().flatten() {
            if simple.iter().filter(|name| **name == simple[at]).count() > 1 {
                bail!(
                    "line {}: two columns are named {}; choose by number, as in --columns key=2,size=3",
                    self.header_line,
                    field::quote(self.names[at].as_bytes())
                );
            }
        }
        Ok(())
    }

    /// Which column was taken for what, in the syntax of `--columns`.
    pub fn describe(&self) -> String {
        let pairs = columns::role_names()
            .zip(self.positions)
            .filter_map(|(role, at)| Some(format!("{role}={}", self.names[at?].escape_debug())));
        pairs.collect::<Vec<_>>().join(",")
    }

    fn unit_ms(&self, role: Role) -> Option<f64> {
        columns::unit_ms(&self.names[self.positions[role as usize]?])
    }
}

pub struct Table {
    layout: Layout,
    cells: Cells,
    time_unit_ms: Option<f64>,
    latency_unit_ms: f64,
}

impl Table {
    pub fn new(layout: Layout) -> Self {
        Self {
            cells: Cells::new(layout.delimiter),
            time_unit_ms: layout.unit_ms(Role::Time),
            latency_unit_ms: layout.unit_ms(Role::Latency).unwrap_or(1.0),
            layout,
        }
    }

    pub fn is_inside_quotes(&self) -> bool {
        self.cells.is_open()
    }

    /// None for an empty row, and for a line that a quoted cell goes on from.
    pub fn parse(&mut self, line: &[u8]) -> Result<Option<Record>, Malformed> {
        if !self.cells.push(line)? {
            return Ok(None);
        }
        let Some(last) = (0..self.cells.count()).rfind(|at| !self.cells.get(*at).is_empty()) else {
            return Ok(None);
        };
        // Some writers drop empty cells from the end of a row, and latencies are often empty.
        let needed = [
            Role::Key,
            Role::Size,
            Role::Time,
            Role::Method,
            Role::Status,
        ];
        let needed = needed
            .iter()
            .filter_map(|role| self.layout.positions[*role as usize])
            .max();
        let (count, width) = (self.cells.count(), self.layout.names.len());
        if last >= width || needed.is_some_and(|at| at >= count) {
            return Err(Malformed(format!(
                "the row has {count} cells and the header has {width}"
            )));
        }
        self.record().map(Some)
    }

    fn cell(&self, role: Role) -> Option<&[u8]> {
        Some(self.cells.get(self.layout.positions[role as usize]?))
    }

    fn record(&self) -> Result<Record, Malformed> {
        let key = self.cell(Role::Key).unwrap_or_default();
        if key.is_empty() || key.contains(&b'\n') {
            return Err(Malformed::expected("a key", key));
        }
        let size = self.cell(Role::Size).map_or(Ok(0), field::size)?;
        let time_ms = self.optional(
            Role::Time,
            "a time as a number or in ISO 8601 (--columns time=none ignores times)",
            Self::time_ms,
        )?;
        let mut record = Record::new(key, size, time_ms);
        record.latency_ms = self.optional(
            Role::Latency,
            "a latency as a plain number",
            Self::latency_ms,
        )?;

        let status = self.cell(Role::Status).map(field::status).transpose()?;
        let method = self.cell(Role::Method).unwrap_or(b"GET");
        if method.is_empty()
            || !method
                .iter()
                .all(|byte| byte.is_ascii_alphabetic() || b"-_".contains(byte))
        {
            return Err(Malformed::expected("an HTTP method", method));
        }
        record.left_out = LeftOut::by_http_rules(method, status.unwrap_or(200), false);
        record.query_stripped = key.ends_with(b"?");
        if status.is_some() {
            record.version = Version::Unknown;
        }
        Ok(record)
    }

    fn optional<T>(
        &self,
        role: Role,
        what: &str,
        parse: impl Fn(&Self, &[u8]) -> Option<T>,
    ) -> Result<Option<T>, Malformed> {
        match self.cell(role).filter(|text| !field::is_absent(text)) {
            Some(text) => parse(self, text)
                .map(Some)
                .ok_or_else(|| Malformed::expected(what, text)),
            None => Ok(None),
        }
    }

    /// Where semicolons part the cells, a comma is the decimal mark.
    fn decimal(&self, text: &[u8]) -> Option<f64> {
        match field::split_once(text, b',') {
            Some((whole, fraction)) if self.layout.delimiter == b';' => {
                field::decimal(&[whole, fraction].join(&b'.'))
            }
            _ => field::decimal(text),
        }
    }

    fn time_ms(&self, text: &[u8]) -> Option<u64> {
        match (self.decimal(text), self.time_unit_ms) {
            (Some(time), Some(unit_ms)) => Some((time * unit_ms) as u64),
            (Some(time), None) => Some(field::number_to_ms(time)),
            (None, _) => field::iso_time_ms(text).or_else(|| {
                let (local, zone) = field::split_once(text, b' ')?;
                field::common_time_ms(local, zone)
            }),
        }
    }

    fn latency_ms(&self, text: &[u8]) -> Option<f32> {
        Some((self.decimal(text)? * self.latency_unit_ms) as f32).filter(|ms| *ms <= MAX_LATENCY_MS)
    }
}
