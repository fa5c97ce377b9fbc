//! `make auto-tables`: what `auto` earns beside the best fixed policies, as Markdown tables.
//!
//! Arguments name the parts to run. `BENCH_REQUESTS` shortens the generated workloads.

mod generated;
mod real;
mod replay;

use std::env;

use anyhow::{Result, ensure};

type Part = fn() -> Result<()>;

const PARTS: [(&str, Part); 3] = [
    ("traces", real::tables),
    ("generated", generated::auto_table),
    ("aging", generated::aging_table),
];

fn main() -> Result<()> {
    let wanted: Vec<_> = env::args()
        .skip(1)
        .filter(|word| word != "--bench")
        .collect();
    let names = PARTS.map(|(name, _)| name);
    ensure!(
        wanted.iter().all(|name| names.contains(&name.as_str())),
        "the parts are {names:?}"
    );
    let mut chosen = PARTS
        .iter()
        .filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|word| word == name));
    chosen.try_for_each(|(_, part)| part())
}

fn header(columns: &[&str]) {
    println!(
        "\n| {} |\n|{}",
        columns.join(" | "),
        "---|".repeat(columns.len())
    );
}
