//! Translates the callbacks of one policy into events, and lists its members for a resync.
//!
//! Nothing is stored for an idle member, so the plugin's memory does not grow with the cache.
//!
//! Some entries are read after their callback has returned: `lookup`, `cursor` and those in
//! `arriving`. That is safe because all are members, and Squid never frees a member before
//! [`Members::left`] is called for it.

use std::fs::File;
use std::path::Path;

use evictd_plugin::{
    Access, Contents, EntryState, Event, Gauge, Limits, Name, NameSource, Outbox, Reason,
    SwapMetadata,
};
use foldhash::{HashMap, HashSet};

use super::abi::Key;
use super::copies::Copies;
use super::log::log;
use super::policy::{Entry, Node};
use super::room::Room;
use super::store::Store;
use crate::transit_memory::TransitMemory;

/// The most hits reported for an object that is still being written. Further hits are dropped.
const MAX_EARLY_HITS: usize = 256;

/// A member as the daemon knows it. While it is locked, a release can change its key, and reading
/// from disk can change its size in memory.
#[derive(Clone, Copy)]
struct Known {
    key: Key,
    size: u64,
}

/// A member that has not been reported yet, because its size is not final or its first client is
/// still reading it.
#[derive(Default)]
struct Arrival {
    /// Its size at the latest survey.
    size: u64,
    hits: Vec<Access>,
}

pub struct Members {
    pub store: Store,
    pub room: Room,
    pub copies: &'static Copies,
    name: String,
    /// The entry of the latest `Referenced` callback. Squid may lock it after the callback.
    lookup: Option<(Entry, Known)>,
    /// Locked members. This map and `arriving` are bounded by the number of Squid's transactions.
    busy: HashMap<Entry, Known>,
    arriving: HashMap<Entry, Arrival>,
    /// The total size of the members in `arriving`.
    arriving_bytes: u64,
    /// The keys reported as admitted in the current heartbeat interval, and in the previous one.
    announced: [HashSet<Key>; 2],
    /// Removed members that a new copy may replace. The daemon then gets only the admission, which
    /// tells it that the object changes. A key stays for one heartbeat, or until the new copy's
    /// fetch ends.
    replaced: HashMap<Key, Reason>,
    /// Present only for the memory cache.
    transit_memory: Option<TransitMemory<Key>>,
    /// The next member to list.
    cursor: Option<Entry>,
}

/// Every unsafe method requires a live member, and must be called before LRU's own callback.
impl Members {
    pub fn new(store: Store, room: Room, copies: &'static Copies, name: String) -> Self {
        Self {
            store,
            room,
            copies,
            name,
            lookup: None,
            busy: HashMap::default(),
            arriving: HashMap::default(),
            arriving_bytes: 0,
            announced: Default::default(),
            replaced: HashMap::default(),
            transit_memory: store.is_memory().then(TransitMemory::new),
            cursor: None,
        }
    }

    /// Checks whether Squid locked or changed the entry of the latest lookup. Every callback and
    /// tick starts with this.
    #[inline]
    pub fn settle(&mut self) {
        let Some((entry, known)) = self.lookup.take() else {
            return;
        };
        let abi = self.store.abi;
        // SAFETY: the entry is still a member.
        let may_change = unsafe {
            abi.is_locked(entry) || abi.key(entry).is_none() || self.store.size(entry) != known.size
        };
        if may_change && !self.arriving.contains_key(&entry) {
            self.busy.entry(entry).or_insert(known);
        }
    }

    /// Updates the sizes of the arriving members. Squid counts a member as soon as its file is
    /// complete.
    pub fn survey(&mut self) {
        self.arriving_bytes = 0;
        for (&entry, arrival) in &mut self.arriving {
            // SAFETY: the entry is still a member.
            arrival.size = unsafe { self.store.size(entry) };
            self.arriving_bytes += arrival.size;
        }
    }

    /// Reports the removal of the member `key`.
    pub fn report_left(&mut self, key: Key, reason: Reason, outbox: &mut Outbox<Key>) {
        if let Some(overhead) = self.room.overhead().filter(|_| reason != Reason::Evicted) {
            overhead.remove(&key);
        }
        if matches!(reason, Reason::Expired | Reason::Purged) {
            self.replaced.insert(key, reason);
        } else {
            outbox.push(Event::Remove { key, reason });
        }
    }

    /// Reports a completed PURGE. The baseline may hold the object even if this cache does not.
    pub fn purged(&mut self, key: Key, outbox: &mut Outbox<Key>) {
        if self.find_announced(key).is_none() {
            self.replaced.remove(&key);
            let reason = Reason::Purged;
            outbox.push(Event::Remove { key, reason });
        }
    }

    pub fn beat(&mut self, outbox: &mut Outbox<Key>) {
        let abi = self.store.abi;
        // SAFETY: entries in Squid's table are alive.
        let is_coming = |key| {
            abi.lookup(key)
                .is_some_and(|new| unsafe { abi.is_locked(new) })
        };
        for (key, reason) in self.replaced.extract_if(|&key, _| !is_coming(key)) {
            outbox.push(Event::Remove { key, reason });
        }
        self.announced.swap(0, 1);
        self.announced[0].clear();
        self.room.beat();
        // Memory in front of a directory needs no estimate: its members grow as they are read from
        // disk, and its misses do not reach the origin.
        self.transit_memory.take_if(|_| self.room.limits().front);
        self.transit_memory.iter_mut().for_each(TransitMemory::beat);
    }

    /// Whether the member `key` has not been reported yet, or was reported within the last two
    /// heartbeats. In the latter case it may already be gone.
    pub fn is_new(&self, key: Key) -> bool {
        self.announced.iter().any(|keys| keys.contains(&key))
            || !self.arriving.is_empty()
                && (self.store.abi.lookup(key)).is_some_and(|it| self.arriving.contains_key(&it))
    }

    /// The member `key`, if it has been reported to the daemon.
    pub fn find_announced(&self, key: Key) -> Option<Entry> {
        self.find(key)
            .filter(|entry| !self.arriving.contains_key(entry))
    }

    /// Reports that a client was served the member `key`.
    pub fn hit(&mut self, key: Key, access: Access, outbox: &mut Outbox<Key>) {
        if !self.arriving.is_empty()
            && let Some(entry) = self.store.abi.lookup(key)
            && let Some(Arrival { hits, .. }) = self.arriving.get_mut(&entry)
        {
            hits.extend((hits.len() < MAX_EARLY_HITS).then_some(access));
            // SAFETY: the entry is still a member.
            unsafe {
                // Report the member now: one with overlapping readers may never become idle.
                if let size @ 1.. = self.store.size(entry) {
                    self.busy.insert(entry, Known { key, size });
                    self.announce(entry, outbox);
                }
            }
        } else {
            self.report_transit_memory(key, outbox);
            outbox.push(Event::Hit { key, access });
        }
    }

    /// Call it when any entry becomes idle, before its request is reported.
    pub unsafe fn note_transit_memory(&mut self, entry: Entry, is_member: bool) {
        let store = self.store;
        unsafe {
            if let Some(transit_memory) = &mut self.transit_memory
                && let Some(key) = store.abi.key(entry)
                && (is_member || store.suits_memory(entry))
            {
                let own = if is_member { 0 } else { store.size(entry) };
                transit_memory.fell_idle(key, store.gauge().used.saturating_sub(own));
            }
        }
    }

    /// Reports the bytes in transit. Call it before reporting a request for `key`.
    pub fn report_transit_memory(&mut self, key: Key, outbox: &mut Outbox<Key>) {
        if let Some(bytes) = self
            .transit_memory
            .as_mut()
            .and_then(|it| it.changed_bytes(&key))
        {
            outbox.push(Event::InTransit { bytes });
        }
    }

    pub unsafe fn joined(&mut self, entry: Entry, outbox: &mut Outbox<Key>) {
        unsafe {
            if let Some(transit_memory) = &mut self.transit_memory {
                transit_memory.joined(self.store.size(entry));
            }
            if self.store.abi.is_locked(entry) {
                self.arriving.entry(entry).or_default();
            } else {
                self.admit(entry, &[], outbox);
            }
        }
    }

    pub unsafe fn looked_up(&mut self, entry: Entry) {
        let abi = self.store.abi;
        unsafe {
            self.step_aside(entry);
            let size = self.store.size(entry);
            self.lookup = abi.key(entry).map(|key| (entry, Known { key, size }));
            if let (Some(overhead), Some((_, known))) = (self.room.overhead(), self.lookup) {
                overhead.reference(&known.key, size);
            }
        }
    }

    pub unsafe fn fell_idle(&mut self, entry: Entry, outbox: &mut Outbox<Key>) {
        unsafe {
            self.step_aside(entry);
            if let Some(Known { key, size: former }) = take(&mut self.busy, entry)
                && let size = self.store.size(entry)
                && size != former
            {
                outbox.push(Event::Size { key, size });
            }
            self.announce(entry, outbox);
        }
    }

    /// Forgets the member. Returns its key, unless the daemon does not know the member or the key
    /// now belongs to another.
    pub unsafe fn left(&mut self, entry: Entry) -> Option<Key> {
        unsafe {
            self.step_past(entry);
            if let Some(transit_memory) = &mut self.transit_memory {
                transit_memory.left(self.store.size(entry));
            }
            let former_key = take(&mut self.busy, entry).map(|known| known.key);
            if self.take_arrival(entry).is_some() {
                return None;
            }
            let is_reused = |key| self.find_announced(key).is_some();
            self.store
                .abi
                .key(entry)
                .or_else(|| former_key.filter(|&key| !is_reused(key)))
        }
    }

    /// Reports a fetched entry that Squid drops for lack of memory without ever adding it.
    pub unsafe fn dropped_unstored(&mut self, entry: Entry, outbox: &mut Outbox<Key>) {
        unsafe {
            if let Some(key) = self.store.abi.key(entry)
                && self.store.suits_memory(entry)
            {
                self.admit(entry, &[], outbox);
                let reason = Reason::Evicted;
                outbox.push(Event::Remove { key, reason });
            }
        }
    }

    /// Repairs the listing's cursor after LRU's own walker has unlinked `victim` from the old end
    /// of the list and, if `rotated`, moved locked members to the new end.
    pub fn walker_moved(&mut self, victim: Option<Entry>, rotated: bool) {
        if self.cursor.is_some() && (rotated || self.cursor == victim) {
            self.cursor = self.oldest();
        }
    }

    /// The live entries that the daemon has not been told of: members, and those of `in_use`.
    pub fn unannounced(&self, in_use: impl Iterator<Item = Entry>) -> impl Iterator<Item = Entry> {
        // SAFETY: an entry that is in use is alive.
        let others = in_use.filter(|&entry| unsafe { self.store.slot(entry).is_none() });
        self.arriving.keys().copied().chain(others)
    }

    pub fn find(&self, key: Key) -> Option<Entry> {
        // SAFETY: entries in Squid's table are alive.
        self.store
            .abi
            .lookup(key)
            .filter(|&entry| unsafe { self.store.slot(entry).is_some() })
    }

    #[inline]
    fn take_arrival(&mut self, entry: Entry) -> Option<Arrival> {
        take(&mut self.arriving, entry).inspect(|arrival| self.arriving_bytes -= arrival.size)
    }

    /// Reports the member's admission, if it has not been reported yet.
    #[inline]
    unsafe fn announce(&mut self, entry: Entry, outbox: &mut Outbox<Key>) {
        if let Some(arrival) = self.take_arrival(entry) {
            unsafe { self.admit(entry, &arrival.hits, outbox) };
        }
    }

    unsafe fn admit(&mut self, entry: Entry, hits: &[Access], outbox: &mut Outbox<Key>) {
        unsafe {
            let Some(key) = self.store.abi.key(entry) else {
                return;
            };
            let size = self.store.size(entry);
            if let Some(overhead) = self.room.overhead() {
                overhead.reference(&key, size);
                if let Some(bytes) = self.copies.head_bytes(entry) {
                    overhead.note_head(bytes);
                }
            }
            self.announced[0].insert(key);
            self.replaced.remove(&key);
            if outbox.names.is_wanted()
                && let Some(name) = self.store.abi.name(entry)
            {
                outbox.names.push(key, name);
            }
            if outbox.is_open() {
                self.report_transit_memory(key, outbox);
                outbox.push(self.copies.admission(entry, key, size));
                for &access in hits {
                    outbox.push(Event::Hit { key, access });
                }
            }
        }
    }

    /// Advances the cursor if it is at `entry`.
    #[inline]
    unsafe fn step_past(&mut self, entry: Entry) {
        if self.cursor == Some(entry) {
            self.cursor = unsafe {
                self.store
                    .slot(entry)
                    .and_then(|slot| entry_of((**slot).next))
            };
        }
    }

    /// Advances the cursor before LRU moves `entry` to the new end of the list, where the listing
    /// will reach it.
    #[inline]
    unsafe fn step_aside(&mut self, entry: Entry) {
        if self.cursor == Some(entry) {
            unsafe { self.step_past(entry) };
            self.cursor.get_or_insert(entry);
        }
    }

    fn oldest(&self) -> Option<Entry> {
        // SAFETY: the policy is LRU, whose list has been checked.
        unsafe { entry_of((*(*self.store.policy).data).oldest) }
    }

    unsafe fn describe(&mut self, entry: Entry) -> Option<Event<Key>> {
        let abi = self.store.abi;
        unsafe {
            let (key, size) = (abi.key(entry)?, self.store.size(entry));
            // This check and the one for a lock pick up transactions that began before the plugin
            // was loaded.
            if size == 0 {
                self.arriving.entry(entry).or_default();
            }
            if self.arriving.contains_key(&entry) {
                return None;
            }
            if abi.is_locked(entry) {
                self.busy.insert(entry, Known { key, size });
            }
            Some(Event::Have {
                key,
                size,
                refs: abi.refcount(entry).max(1).into(),
                lifetime: self.copies.listed_lifetime(entry),
            })
        }
    }
}

impl Contents for Members {
    type Key = Key;
    const HOST: &str = "Squid";
    const CAN_PURGE: bool = true;
    const CAN_FIND_NAMES: bool = true;

    fn gauge(&self) -> Gauge {
        self.room.gauge(self.arriving_bytes)
    }

    fn limits(&self) -> Limits {
        self.room.limits()
    }

    fn entry_state(&self, &key: &Key) -> EntryState {
        // SAFETY: what `find` returns is alive.
        self.find(key).map_or(EntryState::Absent, |entry| unsafe {
            if self.store.abi.is_locked(entry) {
                EntryState::Locked
            } else {
                EntryState::Idle {
                    bytes: self.store.size(entry),
                }
            }
        })
    }

    fn start_listing(&mut self) -> bool {
        // A listing of a half-loaded cache would make the daemon forget the history of the other
        // half.
        let is_ready = !self.store.is_loading();
        self.cursor = self.oldest().filter(|_| is_ready);
        is_ready
    }

    fn list(&mut self, count: usize, events: &mut Vec<Event<Key>>) -> bool {
        for _ in 0..count {
            let Some(entry) = self.cursor else { break };
            // SAFETY: the cursor is a member.
            unsafe {
                events.extend(self.describe(entry));
                self.step_past(entry);
            }
        }
        self.cursor.is_none()
    }

    fn name_source(&self, &key: &Key) -> Option<NameSource<Key>> {
        let entry = self.find(key)?;
        // SAFETY: what `find` returns is alive.
        unsafe {
            let known = self.store.abi.name(entry).map(NameSource::Known);
            known.or_else(|| Some(NameSource::File(self.store.file(entry)?, read_name)))
        }
    }

    fn log(&self, message: &str) {
        log(&format!("{}: {message}", self.name));
    }
}

/// Squid reuses the numbers of files, so the file must prove to be that of `key`.
fn read_name(file: &Path, key: &Key) -> Option<Name> {
    let metadata = SwapMetadata::read(File::open(file).ok()?)?;
    (metadata.key.to_be_bytes() == key.0).then(|| Name::new(&metadata.url))
}

unsafe fn entry_of(node: *mut Node<Entry>) -> Option<Entry> {
    unsafe { node.as_ref().map(|node| node.item) }
}

/// `remove`, without the hashing when the map is empty.
#[inline]
fn take<T>(map: &mut HashMap<Entry, T>, entry: Entry) -> Option<T> {
    if map.is_empty() {
        None
    } else {
        map.remove(&entry)
    }
}
