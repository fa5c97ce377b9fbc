//! A named cache, and what the daemon knows about it besides its contents.

use std::cell::{Cell, RefCell};

use tokio::task::{spawn_blocking, yield_now};

use super::tuning::{Change, Tuning};
use crate::cache::Cache;
use crate::memory::drop_giving_way;

pub struct Slot {
    pub name: String,
    /// Never borrowed across an `await`, which is all the locking that one thread needs.
    pub cache: RefCell<Cache>,
    /// What the configuration last said. Only a change to that overrules a choice made at run time.
    pub configured: RefCell<Tuning>,
    pub rejected: Cell<u64>,
    /// Those that feed it, not those that only look.
    pub connections: Cell<u32>,
    /// The proxy that it belongs to, if one has said who it is.
    pub feeder: RefCell<Option<String>>,
    /// Why its client has stopped governing it, if it has.
    pub suspended: RefCell<Option<String>>,
    /// Gone from the daemon, though a connection that only looks may still have it selected.
    pub is_forgotten: Cell<bool>,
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
        }
    }

    /// Whether the proxy that it belongs to is connected.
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

    /// Completes whatever was started on the cache. Others have their turn after every slice.
    pub async fn finish_work(&self) {
        loop {
            let is_more = self.cache.borrow_mut().work();
            self.take_out_garbage();
            if !is_more {
                return;
            }
            yield_now().await;
        }
    }

    /// Frees the contents on another thread. A job that is still at them finds nothing left to do.
    pub fn discard(&self) {
        let contents = self.cache.replace_with(|cache| Cache::new(cache.spec(), 1));
        spawn_blocking(|| drop_giving_way(contents));
    }

    /// Freeing the ordering of millions of objects would hold up the loop.
    pub fn take_out_garbage(&self) {
        if let Some(garbage) = self.cache.borrow_mut().take_garbage() {
            spawn_blocking(|| drop_giving_way(garbage));
        }
    }
}
