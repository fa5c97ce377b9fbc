//! Makes a stock, running Squid evict by evictd. `README.md` is the operator's guide.
//!
//! When Squid loads the library, `squid` checks the memory [`layout`] and puts its own callbacks in
//! front of those of each LRU policy. They turn what Squid does into [`event`]s. One [`governor`] a
//! cache sends these in batches through a [`link`] thread, and holds the [`victims`] that come back
//! until Squid needs room. Squid's LRU list stays whole underneath, to fall back on at any moment.

#![deny(unsafe_code)]

#[cfg(panic = "abort")]
compile_error!("the plugin catches its panics; with panic=abort they would end Squid");

mod event;
mod governor;
mod layout;
mod link;
mod mode;
#[allow(unsafe_code)]
mod squid;
mod victims;
