//! The code that all plugins and adapters share, in safe Rust. It is internal to this repository,
//! and its API is not stable.
//!
//! A host (a plugin or an adapter) translates its proxy's activity into [`Event`]s. Each cache has
//! one [`Governor`], which sends the events in batches through its own thread, and holds the
//! returned victims until the proxy needs room. The host describes the cache as [`Contents`],
//! deletes the victims, and maintains the proxy's LRU as a fallback. No call waits for the daemon.

mod barrier;
mod event;
mod governor;
mod host;
mod identity;
mod key;
mod link;
mod mode;
mod names;
mod peer;
mod reserve;
mod stock;
mod swap_file;
mod victims;

pub use barrier::{Barrier, failpoint};
pub use event::{Event, Outbox};
pub use evictd_protocol::{Access, Fetch, Lifetime, Limits, Reason};
pub use governor::{Choice, Governor};
pub use host::{Contents, EntryState, Gauge};
pub use identity::{Feeder, Origin};
pub use key::{Digest, Key, hex};
pub use link::Settings;
pub use mode::Mode;
pub use names::{Name, NameSource};
pub use reserve::reserve_bytes;
pub use stock::StockLru;
pub use swap_file::SwapMetadata;
