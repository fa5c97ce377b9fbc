//! The report for a terminal.

use std::io::{self, Write};

use super::headline::{CAUSES_NOTE, Headline};
use super::{ADVICE_TITLE, Cell, Measure, Outcome, facts};

/// Characters per column of figures.
const CELL_WIDTH: usize = 16;

/// `command` is how the user would run this simulation again.
pub fn write(outcome: &Outcome, command: &str, out: &mut impl Write) -> io::Result<()> {
    write_headline(&Headline::new(outcome, command), out)?;
    let mut last_label = "";
    for (label, fact) in facts::of(outcome) {
        writeln!(
            out,
            "{:<9} {fact}",
            if label == last_label { "" } else { label }
        )?;
        last_label = label;
    }
    // At one capacity, the measures fit side by side.
    let together = if outcome.capacities.len() == 1 {
        usize::MAX
    } else {
        1
    };
    for measures in outcome.measures().chunks(together) {
        writeln!(out)?;
        write_table(outcome, measures, out)?;
    }
    writeln!(
        out,
        "\n* leads at that capacity.\n{}",
        super::legend(outcome)
    )?;
    let advice = outcome.advice();
    if !advice.is_empty() {
        writeln!(out, "\n{ADVICE_TITLE}:")?;
    }
    for advice in advice {
        let [gain, command] = super::advice_words(&advice);
        writeln!(out, "  {:<9} {gain:>22}   {command}", advice.goal)?;
    }
    Ok(())
}

/// Repeats the summary's first lines, for a terminal on which the tables have scrolled them away.
pub fn write_reminder(outcome: &Outcome, out: &mut impl Write) -> io::Result<()> {
    let Headline {
        verdict, detail, ..
    } = Headline::new(outcome, "");
    let lines: String = verdict
        .into_iter()
        .chain(detail)
        .map(|line| line + "\n")
        .collect();
    write!(out, "\n{lines}")
}

fn write_headline(headline: &Headline, out: &mut impl Write) -> io::Result<()> {
    let Headline {
        verdict,
        detail,
        table,
        notes,
        causes,
        cautions,
        next,
    } = headline;
    let width = |column: usize| table.iter().map(|row| row[column].chars().count()).max();
    let [first, second, third] = [0, 1, 2].map(|column| width(column).unwrap_or(0));
    let rows = (table.iter())
        .map(|[name, hits, bytes]| format!("  {name:<first$}   {hits:>second$}   {bytes:>third$}"));
    let causes = causes.iter().flat_map(|(whose, causes)| {
        let shares = (causes.iter()).map(|(cause, percent)| format!("{percent:.0}% {cause}"));
        [
            format!("{whose}: {}.", shares.collect::<Vec<_>>().join(", ")),
            CAUSES_NOTE.into(),
        ]
    });
    let cautions = cautions.iter().map(|caution| format!("Caution: {caution}"));
    let next = (next.iter()).map(|(purpose, command)| format!("{purpose}:\n  {command}"));
    let paragraphs: [Vec<String>; 6] = [
        verdict.iter().chain(detail).cloned().collect(),
        rows.collect(),
        notes.clone(),
        causes.collect(),
        cautions.collect(),
        next.collect(),
    ];
    for lines in paragraphs.iter().filter(|lines| !lines.is_empty()) {
        writeln!(out, "{}\n", lines.join("\n"))?;
    }
    Ok(())
}

fn write_table(outcome: &Outcome, measures: &[Measure], out: &mut impl Write) -> io::Result<()> {
    let labels = outcome
        .capacities
        .iter()
        .map(|capacity| super::capacity_labels(outcome, *capacity));
    let (sizes, shares): (Vec<_>, Vec<_>) = labels
        .map(|[size, share]| (size + " ", share + " "))
        .unzip();
    let mut lines = match measures {
        [measure] => vec![
            (format!("{}, %", measure.title()), sizes),
            ("  of unique bytes".into(), shares),
        ],
        _ => {
            let titles = measures
                .iter()
                .map(|measure| format!("{} ", measure.title()));
            vec![(format!("At {}, %", sizes[0].trim_end()), titles.collect())]
        }
    };
    let tables: Vec<_> = measures
        .iter()
        .map(|measure| super::table(outcome, *measure))
        .collect();
    for (at, (name, _)) in tables[0].iter().enumerate() {
        let cells = tables.iter().flat_map(|table| &table[at].1);
        lines.push((name.clone(), cells.map(cell).collect()));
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
