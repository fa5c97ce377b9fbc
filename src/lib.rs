//! An eviction oracle for running caching proxies.
//!
//! This library is the `evictd` program. To talk to a running daemon, use `evictd-protocol`.

mod cli;

pub use cli::run;
