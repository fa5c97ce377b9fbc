//! `make auto-tables`: what `auto` earns beside the best fixed policies, as Markdown tables.
//!
//! Arguments name the parts to run. `BENCH_REQUESTS` shortens the generated workloads.

mod generated;
#[path = "../parts/mod.rs"]
mod parts;
mod real;
mod replay;

use anyhow::Result;

type Part = fn() -> Result<()>;

const PARTS: [(&str, Part); 3] = [
    ("traces", real::tables),
    ("generated", generated::auto_table),
    ("aging", generated::aging_table),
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
