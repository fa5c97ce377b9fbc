//! `make auto-tables` and `make paper-tables`: the policies' hit ratios, as Markdown tables.
//!
//! Arguments name the parts to run. `BENCH_REQUESTS` shortens the generated workloads.

mod aging;
mod generated;
mod margins;
mod papers;
#[path = "../parts/mod.rs"]
mod parts;
mod real;
mod replay;

use anyhow::Result;

type Part = fn() -> Result<()>;

const PARTS: [(&str, Part); 7] = [
    ("traces", real::tables),
    ("margins", margins::table),
    ("generated", generated::auto_table),
    ("aging", aging::default_table),
    ("recovery", aging::recovery_table),
    ("origins", aging::origin_table),
    ("papers", papers::table),
];

fn main() -> Result<()> {
    parts::chosen(&PARTS)?
        .iter()
        .try_for_each(|(_, part)| part())
}

fn header(columns: &[&str]) {
    println!(
        "\n| {} |\n|{}",
        columns.join(" | "),
        "---|".repeat(columns.len())
    );
}

fn row(case: &str, figures: &[f64]) {
    let cells: Vec<_> = figures.iter().map(|it| format!("{it:.2}")).collect();
    println!("| {case} | {} |", cells.join(" | "));
}
