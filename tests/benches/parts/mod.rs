//! Lets a benchmark's arguments choose among its parts.

use std::env;

use anyhow::{Result, ensure};

/// The parts that the command line names, or all where it names none.
pub fn chosen<T: Copy>(parts: &[(&'static str, T)]) -> Result<Vec<(&'static str, T)>> {
    let wanted: Vec<_> = env::args()
        .skip(1)
        .filter(|word| word != "--bench")
        .collect();
    let names: Vec<_> = parts.iter().map(|(name, _)| *name).collect();
    ensure!(
        wanted.iter().all(|name| names.contains(&name.as_str())),
        "the parts are {names:?}"
    );
    let is_wanted = |name| wanted.is_empty() || wanted.iter().any(|word| word == name);
    Ok(parts
        .iter()
        .copied()
        .filter(|(name, _)| is_wanted(*name))
        .collect())
}
