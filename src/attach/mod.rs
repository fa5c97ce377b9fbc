//! Adapters that govern a proxy's cache from outside, as ordinary clients of the daemon.
//!
//! An adapter implements [`Proxy`]: it writes what it sees into an [`Inventory`], and deletes what
//! it is told to. [`govern`] does the rest, the same for all.

mod follow;
mod inventory;
mod lines;
pub mod nginx;
mod purge;
mod run;
pub mod squid;
pub mod varnish;
mod walk;

use std::time::Duration;

use anyhow::Result;
use evictd_plugin::hex;

use inventory::{Inventory, Part};
pub use run::{Settings, govern};

/// A running proxy, seen from outside.
pub trait Proxy {
    /// What it takes to delete one stored reply.
    type Handle;

    /// The least time that a new reply is kept, so that clients who waited for its fetch can read
    /// it.
    const SETTLING: Duration = Duration::ZERO;

    /// Records a bounded slice of what has happened, without waiting for more. Returns the number
    /// of records read, from which the caller judges how soon to call again.
    fn observe(&mut self, inventory: &mut Inventory<Self::Handle>) -> Result<usize>;

    /// Deletes all variants of one object. That they are already gone is no error. An error means
    /// that the proxy cannot delete anything at present: the object is kept and eviction pauses.
    fn delete(&mut self, parts: &[Part<Self::Handle>]) -> Result<()>;
}

/// A number in a log line.
fn number<T: std::str::FromStr>(word: &[u8]) -> Option<T> {
    str::from_utf8(word).ok()?.parse().ok()
}

/// The words of a log line, however many spaces lie between them.
fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(|&byte| byte == b' ')
        .filter(|word| !word.is_empty())
}

/// What comes before and after the first `separator`.
fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    memchr::memchr(separator, text).map(|at| (&text[..at], &text[at + 1..]))
}

fn md5(bytes: &[u8]) -> u128 {
    use md5::Digest;
    u128::from_be_bytes(md5::Md5::digest(bytes).into())
}
