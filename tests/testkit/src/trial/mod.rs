//! The long runs that every plugin goes through: the demo and the replay of a real trace.

pub mod demo;
pub mod real;

mod subject;

pub use subject::{Subject, send_to_each};
