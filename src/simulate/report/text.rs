//! The report for a terminal.

use std::io::{self, Write};

use super::{ADVICE_TITLE, Cell, LEGEND, Measure, Outcome};

const CELL_WIDTH: usize = 16;

pub fn write(outcome: &Outcome, out: &mut impl Write) -> io::Result<()> {
    let mut last_label = "";
    for (label, fact) in super::facts(outcome) {
        writeln!(
            out,
            "{:<9} {fact}",
            if label == last_label { "" } else { label }
        )?;
        last_label = label;
    }
    for measure in outcome.measures() {
        writeln!(out)?;
        write_table(outcome, *measure, out)?;
    }
    writeln!(
        out,
        "\n* leads at that capacity.\n{LEGEND}\n\n{ADVICE_TITLE}:"
    )?;
    for advice in outcome.advice() {
        let [gain, command] = super::advice_words(&advice);
        writeln!(out, "  {:<9} {gain:>22}   {command}", advice.goal)?;
    }
    Ok(())
}

fn write_table(outcome: &Outcome, measure: Measure, out: &mut impl Write) -> io::Result<()> {
    let labels = |part: usize| {
        let label =
            |capacity: &u64| format!("{} ", super::capacity_labels(outcome, *capacity)[part]);
        outcome.capacities.iter().map(label).collect::<Vec<_>>()
    };
    let mut lines = vec![
        (format!("{}, %", measure.title()), labels(0)),
        ("  of unique bytes".into(), labels(1)),
    ];
    for (name, cells) in super::table(outcome, measure) {
        lines.push((name, cells.iter().map(cell).collect()));
    }
    let width = lines.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    for (name, cells) in lines {
        let cells: String = cells
            .iter()
            .map(|cell| format!("{cell:>CELL_WIDTH$}"))
            .collect();
        writeln!(out, "{name:<width$}{}", cells.trim_end())?;
    }
    Ok(())
}

fn cell(cell: &Cell) -> String {
    let gain = cell.points_over_lru.map(|points| format!("({points:+.1})"));
    format!(
        "{:.2} {:>7}{}",
        cell.percent,
        gain.unwrap_or_default(),
        if cell.leads { '*' } else { ' ' }
    )
}
