//! Turns one line of a known format into a record.

pub mod binding;
pub mod cells;
pub mod dialect;
pub mod envelope;
pub mod format;
pub mod json;
pub mod pattern;
pub mod row;
pub mod sample;
mod shortcut;
pub mod table;
