//! Turns the callbacks of one policy into true events, and lists its members for a resync.
//!
//! Nothing is kept for an idle member, so the plugin's memory does not grow with the cache.
//!
//! Some entries are read after their callback has returned: `lookup`, `cursor` and those in `arriving`.
//! All are members, and a member is never freed before [`Members::left`] has heard of it.

use evictd_plugin::{Access, Contents, EntryState, Event, Gauge, Limits, Outbox, Reason};
use foldhash::{HashMap, HashSet};

use super::abi::Key;
use super::copies::Copies;
use super::log::log;
use super::policy::{Entry, Node};
use super::room::Room;
use super::store::Store;
use crate::crowding::Crowding;

/// Hits beyond this many on an object that is still being written are not reported.
const MAX_EARLY_HITS: usize = 256;

/// What the daemon knows of a member. While it is locked, a release can change its key, and reading
/// on from disk its size in memory.
#[derive(Clone, Copy)]
struct Known {
    key: Key,
    size: u64,
}

/// A member that the daemon has not been told of, since its size is not final or its first client is
/// still reading it.
#[derive(Default)]
struct Arrival {
    /// What it took up at the latest survey.
    size: u64,
    hits: Vec<Access>,
}

pub struct Members {
    pub store: Store,
    pub room: Room,
    pub copies: &'static Copies,
    name: String,
    /// The subject of the latest `Referenced` callback, which Squid may lock after it.
    lookup: Option<(Entry, Known)>,
    /// Locked members. There are no more of these, or of the next, than Squid has transactions.
    busy: HashMap<Entry, Known>,
    arriving: HashMap<Entry, Arrival>,
    /// The sum of their sizes.
    arriving_bytes: u64,
    /// The keys that were announced since the latest heartbeat, and since the one before.
    announced: [HashSet<Key>; 2],
    /// Members that have left, and whose place a new copy may take. Then the daemon hears only of that,
    /// and so learns that the object changes. An element stays for a heartbeat, or the new copy's fetch.
    replaced: HashMap<Key, Reason>,
    /// Of the memory cache only.
    crowding: Option<Crowding<Key>>,
    /// The next member to list.
    cursor: Option<Entry>,
}

/// Each unsafe method takes a live member, and is called before LRU's own callback.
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
            crowding: store.is_memory().then(Crowding::new),
            cursor: None,
        }
    }

    /// Sees what became of the latest lookup. Every callback and tick starts with this.
    #[inline]
    pub fn settle(&mut self) {
        let Some((entry, known)) = self.lookup.take() else {
            return;
        };
        let abi = self.store.abi;
        // SAFETY: it is still a member.
        let may_change = unsafe {
            abi.is_locked(entry) || abi.key(entry).is_none() || self.store.size(entry) != known.size
        };
        if may_change && !self.arriving.contains_key(&entry) {
            self.busy.entry(entry).or_insert(known);
        }
    }

    /// Weighs the arriving members, for Squid counts one as soon as its file is complete.
    pub fn survey(&mut self) {
        self.arriving_bytes = 0;
        for (&entry, arrival) in &mut self.arriving {
            // SAFETY: it is still a member.
            arrival.size = unsafe { self.store.size(entry) };
            self.arriving_bytes += arrival.size;
        }
    }

    /// Reports that the member with that key has left.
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

    /// A PURGE has ended. LRU may have had the object even if this cache did not.
    pub fn purged(&mut self, key: Key, outbox: &mut Outbox<Key>) {
        if self.find_announced(key).is_none() {
            self.replaced.remove(&key);
            let reason = Reason::Purged;
            outbox.push(Event::Remove { key, reason });
        }
    }

    pub fn beat(&mut self, outbox: &mut Outbox<Key>) {
        let abi = self.store.abi;
        // SAFETY: what Squid's table holds is alive.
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
        // Before a directory, members grow as they are read from it, and the origin is not affected.
        self.crowding.take_if(|_| self.room.limits().front);
        self.crowding.iter_mut().for_each(Crowding::beat);
    }

    /// Whether the daemon is yet to hear of a member with that key, or has just heard of one. That one
    /// may be gone again.
    pub fn is_new(&self, key: Key) -> bool {
        self.announced.iter().any(|keys| keys.contains(&key))
            || !self.arriving.is_empty()
                && (self.store.abi.lookup(key)).is_some_and(|it| self.arriving.contains_key(&it))
    }

    /// The member with that key, if the daemon has been told of it.
    pub fn find_announced(&self, key: Key) -> Option<Entry> {
        self.find(key)
            .filter(|entry| !self.arriving.contains_key(entry))
    }

    /// A client has been served the member with that key.
    pub fn hit(&mut self, key: Key, access: Access, outbox: &mut Outbox<Key>) {
        if !self.arriving.is_empty()
            && let Some(entry) = self.store.abi.lookup(key)
            && let Some(Arrival { hits, .. }) = self.arriving.get_mut(&entry)
        {
            hits.extend((hits.len() < MAX_EARLY_HITS).then_some(access));
            // SAFETY: it is still a member.
            unsafe {
                // One that is in such demand may never fall idle.
                if let size @ 1.. = self.store.size(entry) {
                    self.busy.insert(entry, Known { key, size });
                    self.announce(entry, outbox);
                }
            }
        } else {
            self.state_crowding(key, outbox);
            outbox.push(Event::Hit { key, access });
        }
    }

    /// Call it as any entry falls idle, before its request is reported.
    pub unsafe fn note_crowding(&mut self, entry: Entry, is_member: bool) {
        let store = self.store;
        unsafe {
            if let Some(crowding) = &mut self.crowding
                && let Some(key) = store.abi.key(entry)
                && (is_member || store.suits_memory(entry))
            {
                let own = if is_member { 0 } else { store.size(entry) };
                crowding.fell_idle(key, store.gauge().used.saturating_sub(own));
            }
        }
    }

    /// Call it before a request for `key` is reported.
    pub fn state_crowding(&mut self, key: Key, outbox: &mut Outbox<Key>) {
        if let Some(bytes) = self.crowding.as_mut().and_then(|it| it.news(&key)) {
            outbox.push(Event::InTransit { bytes });
        }
    }

    pub unsafe fn joined(&mut self, entry: Entry, outbox: &mut Outbox<Key>) {
        unsafe {
            if let Some(crowding) = &mut self.crowding {
                crowding.joined(self.store.size(entry));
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

    /// Forgets the member. Returns its key, if the daemon takes that key for this member.
    pub unsafe fn left(&mut self, entry: Entry) -> Option<Key> {
        unsafe {
            self.step_past(entry);
            if let Some(crowding) = &mut self.crowding {
                crowding.left(self.store.size(entry));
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

    /// Reports a fetched entry that Squid drops without ever adding it, for want of memory.
    pub unsafe fn turned_away(&mut self, entry: Entry, outbox: &mut Outbox<Key>) {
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

    /// LRU's own walker has unlinked `victim` from the old end of the list and, if `rotated`, moved
    /// locked members from there to the other end. Either may have been where the listing stood.
    pub fn walker_moved(&mut self, victim: Option<Entry>, rotated: bool) {
        if self.cursor.is_some() && (rotated || self.cursor == victim) {
            self.cursor = self.oldest();
        }
    }

    pub fn find(&self, key: Key) -> Option<Entry> {
        // SAFETY: what Squid's table holds is alive.
        self.store
            .abi
            .lookup(key)
            .filter(|&entry| unsafe { self.store.slot(entry).is_some() })
    }

    #[inline]
    fn take_arrival(&mut self, entry: Entry) -> Option<Arrival> {
        take(&mut self.arriving, entry).inspect(|arrival| self.arriving_bytes -= arrival.size)
    }

    /// Tells the daemon of the member, if it has not heard of it.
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
            if outbox.is_open() {
                self.state_crowding(key, outbox);
                outbox.push(self.copies.admission(entry, key, size));
                for &access in hits {
                    outbox.push(Event::Hit { key, access });
                }
            }
        }
    }

    /// Moves the cursor on if it is at `entry`.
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

    /// LRU is about to move `entry` to the new end of the list, where the cursor will meet it again.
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
            // These two catch up with transactions that began before the plugin was loaded.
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
        // A listing of half a cache would make the daemon forget the history of the other half.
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

    fn log(&self, message: &str) {
        log(&format!("{}: {message}", self.name));
    }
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
