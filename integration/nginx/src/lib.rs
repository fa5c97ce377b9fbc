//! Makes a stock, running nginx evict by evictd. `README.md` is the operator's guide.
//!
//! Each worker writes what it serves and stores into a [`ring`], one for each cache zone. nginx's
//! cache manager process reads it, and so sees the events of all workers in one order. There a
//! [`manager`] passes them to the zone's governor, and deletes the victims that come back.
//! The master only maps memory: no thread runs in it, and none of its hooks is changed.

#![deny(unsafe_code)]

#[cfg(panic = "abort")]
compile_error!("the module catches its panics; with panic=abort they would end nginx's processes");

mod cache;
mod cross_check;
mod deletion;
mod empty_nodes;
mod fetches;
mod folder_lock;
mod leaky_bucket;
mod lost_files;
mod manager;
#[allow(unsafe_code)]
mod nginx;
mod rate_limit;
mod record;
mod report;
mod ring;
mod walk;
