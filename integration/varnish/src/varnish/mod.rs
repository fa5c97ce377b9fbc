//! All code that touches Varnish's memory, and with it all unsafe code.
//!
//! Locks are taken in this order: a storage's LRU list or its reserve; a shard of the [`registry`];
//! then an objhead, Varnish's expiry or the inbox. Varnish holds none of these when it calls a
//! hook.

mod allocator;
pub mod attachment;
mod hooks;
pub mod object;
pub mod registry;
pub mod storage;
mod sys;
pub mod walk;
