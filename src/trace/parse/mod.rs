//! Turns one line of a known format into a record.

pub mod binding;
pub mod cells;
pub mod dialect;
pub mod envelope;
mod fast_path;
pub mod format;
pub mod json;
pub mod pattern;
pub mod row;
pub mod sample;
pub mod table;
