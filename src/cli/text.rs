//! Formats figures and tables for people.

use std::time::Duration;

use crate::daemon::report::{Estimate, Gain, LruMatch};

/// Rows in left-aligned columns. The last cell of a row may run on without widening its column.
pub fn table(indent: &str, rows: &[Vec<String>]) -> String {
    let width = |column: usize| {
        let padded = rows.iter().filter(|row| column + 1 < row.len());
        padded
            .map(|row| row[column].chars().count() + 2)
            .max()
            .unwrap_or(0)
    };
    let widths: Vec<_> = (0..rows.iter().map(Vec::len).max().unwrap_or(0))
        .map(width)
        .collect();
    let line = |row: &Vec<String>| {
        let cells: String = row
            .iter()
            .zip(&widths)
            .map(|(cell, width)| format!("{cell:width$}"))
            .collect();
        format!("{indent}{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}

pub fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// A count followed by its noun, in the plural unless the count is 1.
pub fn counted(number: u64, noun: &str) -> String {
    format!(
        "{} {noun}{}",
        count(number),
        if number == 1 { "" } else { "s" }
    )
}

pub fn bytes(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

/// The two largest units of a duration.
pub fn duration(seconds: f64) -> String {
    if (0.001..1.0).contains(&seconds) {
        return format!("{}ms", (seconds * 1e3) as u32);
    }
    let whole = Duration::from_secs(seconds as u64);
    let text = humantime::format_duration(whole).to_string();
    text.split(' ').take(2).collect::<Vec<_>>().join(" ")
}

pub fn percent(ratio: Option<f64>) -> String {
    ratio.map_or("-".into(), |ratio| format!("{:.1}%", ratio * 100.0))
}

/// A gain in percentage points, with the sampling error where there is one.
pub fn points(Gain { value, error }: Gain) -> String {
    // Round first and add 0.0, so that a loss too small to show is not printed as "-0.0".
    let points = (value * 1000.0).round() / 10.0 + 0.0;
    let error = if error > 0.0 {
        format!(" ±{:.1}", error * 100.0)
    } else {
        String::new()
    };
    format!("{points:+.1}{error}")
}

/// A shadow's ratio, and its difference from the live cache's.
pub fn estimate(estimate: Option<Estimate>) -> String {
    estimate.map_or("-".into(), |Estimate { value, error, live }| {
        format!(
            "{} ({})",
            percent(Some(value)),
            points(Gain {
                value: value - live,
                error
            })
        )
    })
}

/// The capacity at which LRU would match the policy.
pub fn lru_match(found: Option<LruMatch>) -> String {
    match found {
        None => "-".into(),
        Some(found) if found.at_least => format!("over {}", bytes(found.bytes)),
        Some(found) if found.error_bytes == 0 => bytes(found.bytes),
        Some(found) => {
            let percent = 100.0 * found.error_bytes as f64 / found.bytes as f64;
            format!("{} ±{percent:.0}%", bytes(found.bytes))
        }
    }
}
