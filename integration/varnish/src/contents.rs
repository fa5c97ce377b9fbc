//! What one storage holds, as its governor sees it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use evictd_plugin::{Contents, EntryState, Event, Gauge, Lifetime, Limits, StockLru};
use foldhash::HashMap;

use crate::account::Account;
use crate::catalog::Catalog;
use crate::log::log;
use crate::report::{Handle, Key, Stored, clock};
use crate::shared::SHARED;
use crate::varnish::object::Worker;
use crate::varnish::storage::nuke_limit;
use crate::varnish::walk::{Visited, Walk};

/// Bytes of memory that an object takes outside the storage. Measured with Varnish 7.1 on amd64:
/// 620 for its objcore, objhead and chunk headers in a malloc storage, and 80 in the
/// module's tables.
const OVERHEAD_BYTES: u32 = 700;
/// The most copies of one key that are kept while evictd governs.
const COPY_LIMIT: usize = 4;

pub struct StorageContents<'a> {
    pub account: &'a Account,
    /// The stored objects, except the victims in the account's reserve.
    pub catalog: Catalog,
    /// Copies that no lookup will come to again, as `hash_always_miss` leaves them.
    pub superseded: HashMap<Handle, Key>,
    pub size: u64,
    /// No victims are requested while this is set.
    pub is_paused: bool,
    pub stock: StockLru,
    /// How many objects may be held before their overhead is charged to the storage.
    uncharged_objects: u64,
    worker: &'a Worker,
    listing: Walk,
    sweep: Walk,
}

impl<'a> StorageContents<'a> {
    pub fn new(account: &'a Account, worker: &'a Worker) -> Self {
        let size = account.usage().size;
        Self {
            account,
            catalog: Catalog::default(),
            superseded: HashMap::default(),
            size,
            is_paused: false,
            stock: StockLru::new(size),
            uncharged_objects: 0,
            worker,
            listing: Walk::default(),
            sweep: Walk::default(),
        }
    }

    pub fn target(&self) -> u64 {
        self.size - self.account.reserve_bytes
    }

    /// The bytes charged for the catalog plus `objects` more of `bytes` in all: their sizes, and
    /// [`OVERHEAD_BYTES`] for each object beyond the number that LRU would hold. Varnish then takes
    /// no more memory than under LRU, however small the objects that evictd prefers.
    pub fn cost_with(&self, objects: u64, bytes: u64) -> u64 {
        let charged = (self.catalog.objects() + objects).saturating_sub(self.uncharged_objects);
        self.catalog.bytes() + bytes + charged * u64::from(OVERHEAD_BYTES)
    }

    /// The bytes in use that belong to neither the catalog nor the reserve: replies that are being
    /// fetched, departed objects that clients still read, and objects that were never reported.
    pub fn unlisted_bytes(&self) -> u64 {
        let listed = self.catalog.bytes() + self.account.reserve().bytes();
        self.account.usage().used.saturating_sub(listed)
    }

    /// Updates the estimate of what Varnish's own LRU would hold.
    pub fn compare_with_stock(&mut self, now: Instant) {
        let objects = self.stock.objects(now);
        // A margin of 1/32 for the estimate's error, so that nothing is charged while evictd keeps
        // what LRU would.
        self.uncharged_objects = objects + objects / 32;
        (self.account.stock_free).store(self.stock.free_bytes(), Relaxed);
    }

    /// `copy` was stored, hit or found.
    pub fn note_use(&mut self, copy: &Stored) {
        let left = Duration::try_from_secs_f64((copy.kept_until - clock()).max(0.0));
        let expires_at = left.ok().and_then(|left| Instant::now().checked_add(left));
        self.stock.reference(&copy.key, copy.size, expires_at);
    }

    /// Adds a copy, and says whether it is its key's primary.
    pub fn insert(&mut self, object: Stored) -> bool {
        if object.size <= self.size {
            self.account.largest_object.fetch_max(object.size, Relaxed);
        }
        let registry = &SHARED.registry;
        let others = self.catalog.copies(&object.key);
        let mut copies: Vec<_> = others.filter(|it| it.handle != object.handle).collect();
        let is_newer = |other: &Stored| registry.hides(other.handle, object.handle);
        let place = copies.iter().position(is_newer).unwrap_or(copies.len());
        copies.insert(place, object);
        if copies.len() > 1 {
            copies = self.drop_superseded(copies);
        }
        let oldest = if copies.is_empty() {
            object
        } else {
            copies.remove(0)
        };
        self.catalog.set(oldest, copies);
        oldest.handle == object.handle
    }

    /// Marks hidden copies as superseded unless they outlast every newer copy, and returns the
    /// rest. Both lists have the oldest first.
    fn drop_superseded(&mut self, copies: Vec<Stored>) -> Vec<Stored> {
        let (mut useful, mut lifetimes) = (Vec::new(), Vec::new());
        for copy in copies.into_iter().rev() {
            let Some(lifetime) = SHARED.registry.lifetime(&copy) else {
                continue;
            };
            if useful.len() == COPY_LIMIT || lifetimes.iter().any(|it| lifetime.ends_within(it)) {
                self.superseded.insert(copy.handle, copy.key);
            } else {
                useful.insert(0, copy);
                lifetimes.push(lifetime);
            }
        }
        useful
    }

    /// Moves a victim into the reserve. Only its newest copy goes there: were an older one left
    /// alone, Varnish would serve it again.
    pub fn move_to_reserve(&mut self, key: &Key) {
        let mut copies: Vec<_> = self.catalog.copies(key).collect();
        self.catalog.remove(key);
        let Some(newest) = copies.pop() else { return };
        for older in copies {
            SHARED.registry.kill(older.handle, older.key);
        }
        self.account.governed_at.store(clock() as u64 + 1, Relaxed);
        self.account.reserve().push(newest);
    }

    /// Moves a victim back from the reserve, and says whether it was there.
    pub fn take_from_reserve(&mut self, key: &Key) -> bool {
        let victim = self.account.reserve().remove(key);
        victim.map(|it| self.catalog.set(it, Vec::new())).is_some()
    }

    pub fn empty_reserve(&mut self) -> Vec<Key> {
        let victims = self.account.reserve().take_all();
        for &victim in &victims {
            self.catalog.set(victim, Vec::new());
        }
        victims.iter().map(|victim| victim.key).collect()
    }

    /// Deletes every copy of `key`, even under its readers.
    pub fn purge(&mut self, key: &Key) {
        // A hidden copy would be served again once the newer one is gone.
        self.evict_superseded();
        let victim = self.account.reserve().remove(key);
        for copy in self.catalog.copies(key).chain(victim) {
            SHARED.registry.kill(copy.handle, copy.key);
        }
        self.catalog.remove(key);
        self.stock.remove(key);
    }

    pub fn evict_superseded(&mut self) {
        for (handle, key) in std::mem::take(&mut self.superseded) {
            SHARED.registry.kill(handle, key);
        }
    }

    /// Visits `count` more objects and adopts those whose store was not reported, because their
    /// fetch began before the module was loaded or ran through another VCL.
    pub fn sweep(&mut self, count: usize) -> Vec<Stored> {
        let (visited, is_complete) =
            self.sweep
                .advance(&self.account.storage, &SHARED.registry, count);
        if is_complete {
            self.sweep = Walk::default();
        }
        let unreported = visited.iter().filter(|visited| !visited.is_identified);
        unreported
            .filter_map(|visited| self.adopt(visited))
            .collect()
    }

    /// The lifetime of a copy whose fetch was not reported.
    pub fn lifetime(copy: &Stored) -> Option<Lifetime> {
        let lifetime = SHARED.registry.lifetime(copy)?;
        Some(lifetime.since(lifetime.born_at, copy.has_validator))
    }

    /// Adds an object that a walk has found. Returns its key's primary copy.
    fn adopt(&mut self, visited: &Visited) -> Option<Stored> {
        let storage = &self.account.storage;
        let object = SHARED
            .registry
            .identify(visited.handle, storage, self.worker)?;
        self.note_use(&object);
        self.take_from_reserve(&object.key);
        self.insert(object);
        self.catalog.get(&object.key)
    }

    fn list_visited(&mut self, visited: &Visited) -> Option<Event<Key>> {
        // Use the key that is known, since a file storage has to page an object in to identify it.
        let known = (SHARED.registry.key(visited.handle))
            .filter(|key| self.catalog.find(key, visited.handle).is_some());
        let key = known.or_else(|| Some(self.adopt(visited)?.key))?;
        Some(have(&self.catalog.list(&key)?, visited.hits))
    }
}

fn have(copy: &Stored, hits: u64) -> Event<Key> {
    Event::Have {
        key: copy.key,
        size: copy.size,
        refs: u32::try_from(hits + 1).unwrap_or(u32::MAX),
        lifetime: StorageContents::lifetime(copy),
    }
}

impl Contents for StorageContents<'_> {
    type Key = Key;

    const HOST: &'static str = "Varnish";
    /// Requests that waited for a fetch are woken at once, but each has to wait for a thread.
    const SETTLING: Duration = Duration::from_millis(20);
    const CAN_PURGE: bool = true;

    fn gauge(&self) -> Gauge {
        let used = if self.is_paused {
            0
        } else if self.account.storage.can_resize() {
            self.cost_with(0, 0)
        } else {
            // Without an overdraft, unlisted bytes would use up the reserve, and LRU would take over.
            self.cost_with(0, self.unlisted_bytes())
        };
        // The daemon picks victims until their sizes cover the excess, but each victim also frees
        // its overhead. Without a limit on their number it would name several times too many small
        // objects.
        let deletable = match self.catalog.objects() > self.uncharged_objects {
            true => used.saturating_sub(self.target()) / u64::from(OVERHEAD_BYTES) + 1,
            false => u64::MAX,
        };
        Gauge {
            used,
            target: self.target(),
            capacity: self.size,
            wait_limit: u64::MAX,
            deletable: deletable.try_into().unwrap_or(u32::MAX),
        }
    }

    fn limits(&self) -> Limits {
        let mut limits = Limits::new(self.size, self.target());
        limits.overhead = Some(OVERHEAD_BYTES);
        limits.drops_expired = true;
        limits.evictions_per_store = Some(nuke_limit());
        limits
    }

    /// A victim that is being read is busy, so the governor soon picks others in its place: slow
    /// clients must not keep the storage over its size. The exception is a victim of more than half
    /// the storage, which stays on the overdraft rather than displace most of the cache.
    fn entry_state(&self, key: &Key) -> EntryState {
        let Some(copy) = self.catalog.get(key) else {
            return EntryState::Absent;
        };
        let bytes = copy.size;
        let stays_on_overdraft = bytes > self.size / 2 && self.account.debt() > 0;
        match !stays_on_overdraft && SHARED.registry.is_in_use(copy.handle) {
            true => EntryState::Busy { bytes },
            false => EntryState::Idle { bytes },
        }
    }

    fn start_listing(&mut self) -> bool {
        self.empty_reserve();
        self.listing = Walk::default();
        self.catalog.start_listing();
        true
    }

    fn list(&mut self, count: usize, events: &mut Vec<Event<Key>>) -> bool {
        let storage = &self.account.storage;
        let (visited, is_complete) = self.listing.advance(storage, &SHARED.registry, count);
        events.extend(
            visited
                .iter()
                .filter_map(|visited| self.list_visited(visited)),
        );
        if is_complete {
            events.extend(self.catalog.unlisted().map(|copy| have(&copy, 0)));
        }
        is_complete
    }

    fn log(&self, message: &str) {
        log(&format!("{}: {message}", self.account.storage.name()));
    }
}
