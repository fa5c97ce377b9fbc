//! An eviction oracle for running caching proxies.
//!
//! This library is the `evictd` program. To talk to a running daemon, use `evictd-protocol`.

mod attach;
mod cache;
mod cli;
mod daemon;
#[cfg(feature = "internals")]
pub mod internals;
mod memory;
mod policy;
mod simulate;
mod throttle;
mod trace;

pub use cli::run;
