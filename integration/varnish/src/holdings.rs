//! What one storage holds, as its governor sees it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use evictd_plugin::{Contents, Event, Gauge, Lifetime, Limits, Standing, StockLru};
use foldhash::HashMap;

use crate::account::Account;
use crate::catalog::Catalog;
use crate::log::log;
use crate::report::{Handle, Key, Stored, clock};
use crate::shared::SHARED;
use crate::varnish::object::Worker;
use crate::varnish::storage::nuke_limit;
use crate::varnish::walk::{Met, Walk};

/// The memory that an object takes outside the storage. Measured with Varnish 7.1 on amd64: 620 bytes
/// for its core, hash entry and chunk headers in a malloc storage, and 190 to 300 in the module's tables.
const OVERHEAD_BYTES: u32 = 900;
/// The most copies of one key that are kept while evictd governs.
const COPY_LIMIT: usize = 4;

pub struct Holdings<'a> {
    pub account: &'a Account,
    /// All but the victims in the account's reserve.
    pub catalog: Catalog,
    /// Copies that no lookup will come to again, as `hash_always_miss` leaves them.
    pub superseded: HashMap<Handle, Key>,
    pub size: u64,
    /// No victims are wanted meanwhile.
    pub is_paused: bool,
    pub stock: StockLru,
    /// How many objects may be held before their overhead is charged to the storage.
    uncharged_objects: u64,
    worker: &'a Worker,
    listing: Walk,
    sweep: Walk,
}

impl<'a> Holdings<'a> {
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

    /// What the catalog's objects, and `objects` more of `bytes`, are charged. Varnish then takes no
    /// more memory than it would under its own LRU, however small the objects that evictd prefers.
    pub fn cost_with(&self, objects: u64, bytes: u64) -> u64 {
        let charged = (self.catalog.objects() + objects).saturating_sub(self.uncharged_objects);
        self.catalog.bytes() + bytes + charged * u64::from(OVERHEAD_BYTES)
    }

    /// Takes up what Varnish's own LRU would hold by now.
    pub fn compare_with_stock(&mut self, now: Instant) {
        let objects = self.stock.objects(now);
        // The estimate's error must not cost room where evictd keeps what LRU would.
        self.uncharged_objects = objects + objects / 32;
        (self.account.stock_free).store(self.stock.free_bytes(), Relaxed);
    }

    /// `copy` was stored, hit or found.
    pub fn note_use(&mut self, copy: &Stored) {
        let left = Duration::try_from_secs_f64((copy.kept_until - clock()).max(0.0));
        let expires_at = left.ok().and_then(|left| Instant::now().checked_add(left));
        self.stock.reference(&copy.key, copy.size, expires_at);
    }

    /// Adds a copy, and says whether it is the one that stands for its key.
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
            copies = self.set_aside_superseded(copies);
        }
        let oldest = if copies.is_empty() {
            object
        } else {
            copies.remove(0)
        };
        self.catalog.set(oldest, copies);
        oldest.handle == object.handle
    }

    /// Returns those of `copies` that are still of use: a hidden one is, if it outlasts the newer.
    /// Both lists have the oldest first.
    fn set_aside_superseded(&mut self, copies: Vec<Stored>) -> Vec<Stored> {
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

    pub fn evict_superseded(&mut self) {
        for (handle, key) in std::mem::take(&mut self.superseded) {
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

    /// Of a copy whose fetch was not reported.
    pub fn lifetime(copy: &Stored) -> Option<Lifetime> {
        let lifetime = SHARED.registry.lifetime(copy)?;
        Some(lifetime.since(lifetime.born_at, copy.has_validator))
    }

    /// Returns the copy that then stands for the key.
    fn adopt(&mut self, met: &Met) -> Option<Stored> {
        let storage = &self.account.storage;
        let object = SHARED.registry.identify(met.handle, storage, self.worker)?;
        self.note_use(&object);
        self.take_from_reserve(&object.key);
        self.insert(object);
        self.catalog.get(&object.key)
    }

    fn list_met(&mut self, met: &Met) -> Option<Event<Key>> {
        // To identify an object, a file storage has to read it in.
        let known = met
            .key
            .filter(|key| self.catalog.find(key, met.handle).is_some());
        let key = known.or_else(|| Some(self.adopt(met)?.key))?;
        Some(have(&self.catalog.list(&key)?, met.hits))
    }
}

fn have(copy: &Stored, hits: u64) -> Event<Key> {
    Event::Have {
        key: copy.key,
        size: copy.size,
        refs: u32::try_from(hits + 1).unwrap_or(u32::MAX),
        lifetime: Holdings::lifetime(copy),
    }
}

impl Contents for Holdings<'_> {
    type Key = Key;

    const HOST: &'static str = "Varnish";
    /// Requests that waited for a fetch are woken at once, but each needs a thread.
    const SETTLING: Duration = Duration::from_millis(20);

    fn gauge(&self) -> Gauge {
        let used = if self.is_paused {
            0
        } else {
            self.cost_with(0, 0)
        };
        // The daemon covers the excess with sizes alone, but each victim also frees its charge. Without a
        // limit on their number, it would name several times too many small objects.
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

    /// A victim that is being read keeps its room, so others are soon named in its place: slow clients
    /// must not keep the storage over its size. But one that most of the cache would have to pay for
    /// stays on its loan.
    fn standing(&self, key: &Key) -> Standing {
        let Some(copy) = self.catalog.get(key) else {
            return Standing::Absent;
        };
        let bytes = copy.size;
        let stays_on_loan = bytes > self.size / 2 && self.account.debt() > 0;
        match !stays_on_loan && SHARED.registry.is_in_use(copy.handle) {
            true => Standing::Busy { bytes },
            false => Standing::Idle { bytes },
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
        let (met, is_complete) = self.listing.advance(storage, &SHARED.registry, count);
        events.extend(met.iter().filter_map(|met| self.list_met(met)));
        if is_complete {
            events.extend(self.catalog.unlisted().map(|copy| have(&copy, 0)));
        }
        is_complete
    }

    fn log(&self, message: &str) {
        log(&format!("{}: {message}", self.account.storage.name()));
    }
}
