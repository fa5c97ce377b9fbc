//! An eviction oracle for running caching proxies.
//!
//! This library is the `evictd` program. To talk to a running daemon, use `evictd-protocol`.

mod attach;
#[allow(dead_code, unused_imports)]
mod cache;
mod cli;
mod daemon;
#[allow(dead_code, unused_imports)]
mod policy;

pub use cli::run;
