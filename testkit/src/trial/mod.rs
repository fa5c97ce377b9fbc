//! The long runs that every plugin goes through: the demo, the soak and the replay of a real trace.

pub mod demo;
pub mod real;
pub mod soak;
mod subject;

pub use subject::{Subject, send_to_each};
