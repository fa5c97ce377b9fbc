//! What one storage holds, as its governor sees it.

use std::time::Duration;

use evictd_plugin::{Contents, Event, Gauge, Standing};

use crate::catalog::Catalog;
use crate::log::log;
use crate::report::{Key, Stored};
use crate::shared::{Account, SHARED};
use crate::varnish::object::Worker;
use crate::varnish::walk::{Met, Walk};

pub struct Holdings<'a> {
    pub account: &'a Account,
    pub catalog: Catalog,
    pub size: u64,
    /// No victims are wanted meanwhile.
    pub is_paused: bool,
    worker: &'a Worker,
    listing: Walk,
    sweep: Walk,
}

impl<'a> Holdings<'a> {
    pub fn new(account: &'a Account, worker: &'a Worker) -> Self {
        Self {
            account,
            catalog: Catalog::default(),
            size: account.usage().size,
            is_paused: false,
            worker,
            listing: Walk::default(),
            sweep: Walk::default(),
        }
    }

    pub fn target(&self) -> u64 {
        self.size - self.account.headroom
    }

    /// Says whether `object` is the copy that Varnish serves for its key.
    pub fn insert(&mut self, object: Stored) -> bool {
        let known = self.catalog.handle(&object.key);
        let is_hidden = known.is_some_and(|known| SHARED.registry.hides(known, object.handle));
        if is_hidden {
            self.catalog.insert_superseded(object);
        } else {
            self.catalog.insert(object);
        }
        !is_hidden
    }

    pub fn evict(&mut self, key: &Key) {
        if let Some(handle) = self.catalog.handle(key) {
            SHARED.registry.kill(handle, *key);
        }
        self.catalog.remove(key);
    }

    pub fn evict_superseded(&mut self) {
        for (handle, key) in self.catalog.take_superseded() {
            SHARED.registry.kill(handle, key);
        }
    }

    /// Looks through `count` more objects for those whose store was not reported, because their
    /// fetch began before the module was there or ran through another VCL.
    pub fn sweep(&mut self, count: usize) -> Vec<Stored> {
        let (met, is_complete) = self
            .sweep
            .advance(&self.account.storage, &SHARED.registry, count);
        if is_complete {
            self.sweep = Walk::default();
        }
        let strays = met.iter().filter(|met| met.key.is_none());
        strays.filter_map(|met| self.adopt(met)).collect()
    }

    fn adopt(&mut self, met: &Met) -> Option<Stored> {
        let storage = &self.account.storage;
        let object = SHARED.registry.identify(met.handle, storage, self.worker)?;
        self.insert(object).then_some(object)
    }

    fn have(&mut self, met: &Met) -> Option<Event<Key>> {
        // To identify an object, a file storage has to read it in.
        let known = met
            .key
            .filter(|key| self.catalog.handle(key) == Some(met.handle));
        let key = known.or_else(|| Some(self.adopt(met)?.key))?;
        Some(Event::Have {
            key,
            size: self.catalog.list(&key)?,
            refs: u32::try_from(met.hits + 1).unwrap_or(u32::MAX),
            lifetime: None,
        })
    }
}

impl Contents for Holdings<'_> {
    type Key = Key;

    const HOST: &'static str = "Varnish";
    /// Requests that waited for a fetch are woken at once, but each needs a thread.
    const SETTLING: Duration = Duration::from_millis(20);

    fn gauge(&self) -> Gauge {
        Gauge {
            used: if self.is_paused {
                0
            } else {
                self.catalog.bytes()
            },
            target: self.target(),
            capacity: self.size,
            wait_limit: u64::MAX,
            deletable: u32::MAX,
        }
    }

    /// An object in use is no obstacle: Varnish frees it when the last client is done.
    fn standing(&self, key: &Key) -> Standing {
        (self.catalog.size(key)).map_or(Standing::Absent, |bytes| Standing::Idle { bytes })
    }

    fn start_listing(&mut self) -> bool {
        self.listing = Walk::default();
        self.catalog.start_listing();
        true
    }

    fn list(&mut self, count: usize, events: &mut Vec<Event<Key>>) -> bool {
        let storage = &self.account.storage;
        let (met, is_complete) = self.listing.advance(storage, &SHARED.registry, count);
        events.extend(met.iter().filter_map(|met| self.have(met)));
        if is_complete {
            events.extend(self.catalog.unlisted());
        }
        is_complete
    }

    fn log(&self, message: &str) {
        log(&format!("{}: {message}", self.account.storage.name()));
    }
}
