//! The evictd line protocol, version 1. `README.md` beside this crate is the specification.
//!
//! [`Request`] and [`Reply`] borrow from the line they were parsed from, and neither parsing nor
//! writing does any I/O. [`Client`] is a blocking connection, and [`socket`] finds the daemon's
//! socket.
//!
//! ```no_run
//! use evictd_protocol::{Client, Event, Mode, socket};
//! use std::time::Duration;
//!
//! let mut client = Client::connect(&socket::find(None)?, Duration::from_secs(5))?;
//! client.hello("images", Mode::Govern)?;
//! client.send(Event::Admit { key: b"/logo.png", size: 5120, latency_ms: Some(31.5) })?;
//! for victim in client.evict(4096, 100, true)?.keys() {
//!     println!("delete {}", victim.escape_ascii());
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![warn(missing_docs)]

mod client;
mod detail;
mod error;
mod name;
mod parse;
mod reply;
mod request;
pub mod socket;
mod words;
mod write;

pub use client::{Client, ClientError};
pub use detail::{Access, Fetch, Lifetime, Limits, Reason};
pub use error::{Code, Malformed};
pub use name::{cut_prefix, escape_name};
pub use reply::{Reply, Victims, field};
pub use request::{Event, Mode, Query, Request, Specs};
pub use words::{is_valid_cache_name, is_valid_key};

/// The version of the protocol that this crate speaks.
pub const VERSION: u64 = 1;
/// The cache that a connection uses until it sends `HELLO`.
pub const DEFAULT_CACHE: &str = "default";
/// The longest request, not counting its line ending.
pub const MAX_LINE_BYTES: usize = 16 * 1024;
/// The longest key.
pub const MAX_KEY_BYTES: usize = 8192;
/// The length at which an object's name is cut, after escaping.
pub const MAX_NAME_BYTES: usize = 2048;
/// The longest name of a cache.
pub const MAX_CACHE_NAME_BYTES: usize = 128;
/// The largest object: one byte short of 256 TiB.
pub const MAX_SIZE_BYTES: u64 = (1 << 48) - 1;
/// The longest fetch latency: over eleven days.
pub const MAX_LATENCY_MS: f32 = 1e9;
/// The longest reason that `SUSPEND` may give.
pub const MAX_REASON_BYTES: usize = 512;
/// The default of `EVICT`'s `max` field.
pub const DEFAULT_VICTIMS: u32 = 1024;
/// The upper limit of `EVICT`'s `max` field. Larger values are reduced to it.
pub const MAX_VICTIMS: u32 = 1 << 20;
