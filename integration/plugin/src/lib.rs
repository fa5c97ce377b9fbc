//! What every integration needs, in safe Rust. It serves this repository and promises nothing to others.
//!
//! A host turns what its proxy does into [`Event`]s. One [`Governor`] a cache sends these in batches
//! through a thread of its own, and holds the victims that come back until the proxy needs room.
//! The host describes the cache as [`Contents`], deletes the victims, and keeps its own LRU to fall
//! back on at any moment. No call waits for the daemon.

mod barrier;
mod event;
mod governor;
mod host;
mod identity;
mod key;
mod link;
mod mode;
mod peer;
mod stock;
mod victims;

pub use barrier::{Barrier, failpoint};
pub use event::{Event, Outbox};
pub use evictd_protocol::{Access, Fetch, Lifetime, Limits, Reason};
pub use governor::{Choice, Governor};
pub use host::{Contents, Gauge, Standing};
pub use identity::{Feeder, Origin};
pub use key::{Digest, Key};
pub use link::Settings;
pub use mode::Mode;
pub use stock::StockLru;
