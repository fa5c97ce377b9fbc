//! Recognises a file's format from its first lines.

use std::io::Read;

use anyhow::{Result, bail};

use super::columns::Columns;
use super::record::Record;
use super::table::{HeaderFinder, Layout};
use super::{common, field, lines, oracle, plain, squid};

/// How far down a header or the first readable line may be.
const SEARCHED_LINES: usize = 50;

#[derive(Clone, Debug, PartialEq)]
pub enum Format {
    Squid,
    Common,
    Plain,
    Table(Layout),
    Oracle,
}

impl Format {
    /// The format of a text, or None if it is blank.
    pub fn of_text(head: &[u8], columns: &Columns) -> Result<Option<Self>> {
        let lines = (1..).zip(head.split(|byte| *byte == b'\n').map(lines::trim));
        let lines = lines
            .filter(|(_, line)| !line.trim_ascii().is_empty())
            .take(SEARCHED_LINES);
        let Some((first_number, first)) = lines.clone().next() else {
            return Ok(None);
        };
        if first.starts_with(b"{") || first.starts_with(b"[{") || first == b"[" {
            bail!("this looks like JSON, which is not read; convert it to CSV with a header");
        }
        let mut finder = HeaderFinder::default();
        if let Some(positions) = columns.numbered() {
            let Some(layout) = finder.numbered(first, first_number, positions) else {
                bail!(
                    "line {first_number} has fewer columns than --columns counts: {}",
                    field::quote(first)
                );
            };
            return Ok(Some(Self::Table(layout)));
        }

        let mut header: Option<Layout> = None;
        for (number, line) in lines {
            if squid::is_store_log(line) {
                bail!("this is Squid's store log, which has no hits; give its access log");
            }
            let known = header.as_ref().map_or(0, Layout::known_columns);
            if let Some(format) = Self::of_line(line).filter(|_| columns.is_empty()) {
                return Ok(Some(format));
            }
            // A title may hold a column's name by chance, but hardly two.
            let better = finder
                .header(line, number, columns)
                .filter(|new| new.known_columns() > known);
            header = better.or(header);
            if header
                .as_ref()
                .is_some_and(|layout| layout.known_columns() > 1)
            {
                break;
            }
        }
        if let Some(layout) = header {
            layout.refuse_ambiguity()?;
            return Ok(Some(Self::Table(layout)));
        }

        let found = format!("line {first_number} is {}", field::quote(first));
        if head.contains(&0) {
            bail!("this is a binary file, and not oracleGeneral");
        } else if !columns.is_empty() {
            bail!("no header has a key column and all the columns that --columns names; {found}");
        }
        bail!(
            "this is not a Squid, common or combined access log, `time id size` text, or a table \
             whose header names a key; {found}. For a table, name the columns, as in \
             --columns key=link,size=octets or --columns time=1,key=2,size=3"
        )
    }

    /// The format that a single line is enough to show.
    pub fn of_line(line: &[u8]) -> Option<Self> {
        if squid::parse(line).is_ok() {
            Some(Self::Squid)
        } else if common::parse(line).is_ok() {
            Some(Self::Common)
        } else {
            plain::parse(line).is_ok().then_some(Self::Plain)
        }
    }

    /// Hands each record to `accept`, and returns remarks on the file.
    pub fn read(
        &self,
        stream: impl Read,
        skip_unreadable: bool,
        accept: impl FnMut(Record) -> Result<()>,
    ) -> Result<Vec<String>> {
        match self {
            Self::Oracle => oracle::read(stream, accept),
            _ => lines::read(self, stream, skip_unreadable, accept),
        }
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Squid => "squid",
            Self::Common => "common",
            Self::Plain => "text",
            Self::Table(_) => "table",
            Self::Oracle => "oracleGeneral",
        }
    }

    pub fn describe(&self) -> String {
        match self {
            Self::Squid => "Squid access log".into(),
            Self::Common => "common or combined log".into(),
            Self::Plain => "`time id size` text".into(),
            Self::Table(layout) => format!("table with {}", layout.describe()),
            Self::Oracle => "oracleGeneral trace".into(),
        }
    }
}
