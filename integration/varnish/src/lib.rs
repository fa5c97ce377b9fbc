//! Makes a stock, running Varnish evict by evictd. `README.md` is the operator's guide.
//!
//! Hooks in `varnish` run on Varnish's threads, and put each store, hit and departure into the
//! [`inbox`] as a [`report`]. One thread, the `keeper`, reads them. For each storage it has a
//! [`catalog`] and a governor, and keeps a [`reserve`] of victims that fetches delete when they
//! need room. Varnish's LRU, which stays whole underneath, so finds nothing to do.

#![deny(unsafe_code)]
// Unit tests run outside Varnish, and so without all that calls it.
#![cfg_attr(test, allow(dead_code))]

#[cfg(panic = "abort")]
compile_error!("the module catches its panics; with panic=abort they would end Varnish");

#[cfg(not(test))]
mod account;
mod barrier;
#[cfg(not(test))]
mod cache;
mod catalog;
#[cfg(not(test))]
mod holdings;
mod inbox;
#[cfg(not(test))]
mod keeper;
mod log;
mod report;
#[cfg(not(test))]
mod reporter;
mod reserve;
#[cfg(not(test))]
mod shared;
mod traffic;
#[cfg(not(test))]
#[allow(unsafe_code)]
mod varnish;
mod vcls;
