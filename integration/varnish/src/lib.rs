//! Makes a stock, running Varnish evict by evictd. `README.md` is the operator's guide.
//!
//! Hooks in `varnish` run on Varnish's threads, and put each store, hit and departure into the
//! [`inbox`] as a [`report`]. One thread, the `controller`, reads them. For each storage it has a
//! [`catalog`] and a governor, and keeps a [`reserve`] of victims that fetches delete when they
//! need room. Varnish's LRU list stays intact as the fallback, but seldom has to evict.

#![deny(unsafe_code)]
// Unit tests run outside Varnish, so they leave out all code that calls it.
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
mod contents;
#[cfg(not(test))]
mod controller;
mod cross_check;
mod inbox;
mod log;
mod naming;
#[cfg(not(test))]
mod purger;
mod records;
mod report;
#[cfg(not(test))]
mod reporter;
mod reserve;
#[cfg(not(test))]
mod shared;
#[cfg(not(test))]
#[allow(unsafe_code)]
mod varnish;
mod vcls;
