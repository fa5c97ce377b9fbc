//! Makes a stock, running Squid evict by evictd. `README.md` is the operator's guide.
//!
//! When Squid loads the library, `squid` measures its memory [`layout`] and puts its own callbacks in
//! front of those of each LRU policy. They turn what Squid does into the events of `evictd_plugin`,
//! and have Squid delete its victims. Squid's LRU list stays whole underneath, to fall back on.

#![deny(unsafe_code)]

#[cfg(panic = "abort")]
compile_error!("the plugin catches its panics; with panic=abort they would end Squid");

mod crowding;
mod hearing;
mod layout;
mod overhead;
mod quota;
#[allow(unsafe_code)]
mod squid;
