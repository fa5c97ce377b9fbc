//! Makes a stock, running Squid evict by evictd. `README.md` is the operator's guide.
//!
//! When Squid loads the library, the `squid` module measures Squid's memory [`layout`] and wraps
//! the callbacks of each LRU policy. The wrappers translate Squid's activity into the events of
//! `evictd_plugin`, and have Squid delete the daemon's victims. Squid's LRU list is still
//! maintained, as the fallback.
//!
//! Terms used throughout:
//!
//! - An *entry* is a `StoreEntry`, and a *member* is an entry on a cache's LRU list.
//! - An entry is *idle* when no transaction has it locked.
//! - The *heartbeat* is a timer that fires every 250 ms. A *tick* runs the governors, at each
//!   heartbeat and more often under pressure.
//! - A *loan* is a temporary increase of Squid's memory limit beyond `cache_mem`.
//! - The *forked copy* is the short-lived child process in which the layout is measured.

#![deny(unsafe_code)]

#[cfg(panic = "abort")]
compile_error!("the plugin catches its panics; with panic=abort they would end Squid");

mod hit_check;
mod layout;
mod overhead;
mod quota;
#[allow(unsafe_code)]
mod squid;
mod transit_memory;
