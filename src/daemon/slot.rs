//! A named cache, and what the daemon knows about it besides its contents.

use std::cell::{Cell, RefCell};

use tokio::task::{spawn_blocking, yield_now};

use super::purge::Purges;
use super::tuning::{Change, Tuning};
use crate::cache::Cache;
use crate::memory::drop_slowly;

pub struct Slot {
    pub name: String,
    /// Never borrowed across an `await`. On a single thread, no other locking is needed.
    pub cache: RefCell<Cache>,
    /// The settings last read from the configuration. A setting made at run time stays until these
    /// change.
    pub configured: RefCell<Tuning>,
    pub rejected: Cell<u64>,
    /// The connections that feed the cache. Those that only inspect it are not counted.
    pub connections: Cell<u32>,
    /// The proxy that owns the cache, if one has identified itself.
    pub feeder: RefCell<Option<String>>,
    /// Why the cache's client has stopped governing it, if it has.
    pub suspended: RefCell<Option<String>>,
    /// The cache was removed by `FORGET`, though an inspecting connection may still have it
    /// selected.
    pub is_forgotten: Cell<bool>,
    pub purges: RefCell<Purges>,
}

impl Slot {
    pub fn new(name: String, cache: Cache, configured: Tuning) -> Self {
        let (cache, configured) = (RefCell::new(cache), RefCell::new(configured));
        Self {
            name,
            cache,
            configured,
            rejected: Cell::new(0),
            connections: Cell::new(0),
            feeder: RefCell::default(),
            suspended: RefCell::default(),
            is_forgotten: Cell::new(false),
            purges: RefCell::default(),
        }
    }

    /// Whether the proxy that owns the cache is connected.
    pub fn is_taken(&self) -> bool {
        self.connections.get() > 0 && self.feeder.borrow().is_some()
    }

    /// Returns when the change is in force.
    pub async fn change(&self, change: &Change) {
        if let Some(policy) = &change.policy {
            self.cache.borrow_mut().swap(policy);
            self.finish_work().await;
            tracing::info!("cache {}: the policy is now {policy}", self.name);
        }
        if let Some(shadows) = &change.shadows {
            self.cache.borrow_mut().set_shadows(shadows.specs());
            self.finish_work().await;
        }
    }

    /// Completes the cache's pending jobs, yielding to other tasks after each time slice.
    pub async fn finish_work(&self) {
        loop {
            let is_more = self.cache.borrow_mut().work();
            self.free_garbage();
            if !is_more {
                return;
            }
            yield_now().await;
        }
    }

    /// Frees the contents on another thread. A job still running on the cache then finds it empty.
    pub fn discard(&self) {
        let contents = self.cache.replace_with(|cache| Cache::new(cache.spec(), 1));
        spawn_blocking(|| drop_slowly(contents));
    }

    /// Frees discarded orderings on another thread. Freeing millions of objects would stall the
    /// event loop.
    pub fn free_garbage(&self) {
        if let Some(garbage) = self.cache.borrow_mut().take_garbage() {
            spawn_blocking(|| drop_slowly(garbage));
        }
    }

    /// Starts or stops keeping names, and returns whether any were dropped.
    pub fn set_keeps_names(&self, keeps_names: bool) -> bool {
        let dropped = self.cache.borrow_mut().set_keeps_names(keeps_names);
        let has_dropped = dropped.is_some();
        if has_dropped {
            spawn_blocking(|| drop(dropped));
        }
        has_dropped
    }
}
