//! Turns the callbacks of one policy into true events, and lists its members for a resync.
//!
//! Nothing is kept for an idle member, so the plugin's memory does not grow with the cache.
//!
//! Some entries are read after their callback has returned: `lookup`, `cursor` and those in `arriving`.
//! All are members, and a member is never freed before [`Members::left`] has heard of it.

use evictd_plugin::{Contents, Event, Gauge, Outbox, Standing};
use foldhash::HashMap;

use super::abi::Key;
use super::log::log;
use super::policy::{Entry, Node};
use super::stopwatch::Stopwatch;
use super::store::Store;
use crate::quota::Quota;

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
    /// The bytes of each hit so far.
    hits: Vec<Option<u64>>,
}

pub struct Members {
    pub store: Store,
    name: String,
    stopwatch: Option<&'static Stopwatch>,
    /// The subject of the latest `Referenced` callback, which Squid may lock after it.
    lookup: Option<(Entry, Known)>,
    /// Locked members. There are no more of these, or of the next, than Squid has transactions.
    busy: HashMap<Entry, Known>,
    arriving: HashMap<Entry, Arrival>,
    /// The sum of their sizes.
    arriving_bytes: u64,
    /// What large replies take up that are no members yet.
    pub transit_bytes: u64,
    quota: Quota,
    /// The next member to list.
    cursor: Option<Entry>,
}

/// Each unsafe method takes a live member, and is called before LRU's own callback.
impl Members {
    pub fn new(store: Store, name: String, stopwatch: Option<&'static Stopwatch>) -> Self {
        Self {
            store,
            name,
            stopwatch,
            lookup: None,
            busy: HashMap::default(),
            arriving: HashMap::default(),
            arriving_bytes: 0,
            transit_bytes: 0,
            quota: Quota::default(),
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

    /// Squid begins to trim a directory, and would have LRU look at `max_scan` members.
    pub fn note_pass(&mut self, max_scan: i32) {
        self.quota.note_pass(max_scan, excess(self.store.gauge()));
    }

    /// A client has had `bytes` of the member with that key.
    pub fn hit(&mut self, key: Key, bytes: Option<u64>, outbox: &mut Outbox<Key>) {
        if !self.arriving.is_empty()
            && let Some(entry) = self.store.abi.lookup(key)
            && let Some(Arrival { hits, .. }) = self.arriving.get_mut(&entry)
        {
            hits.extend((hits.len() < MAX_EARLY_HITS).then_some(bytes));
            // SAFETY: it is still a member.
            unsafe {
                // One that is in such demand may never fall idle.
                if let size @ 1.. = self.store.size(entry) {
                    self.busy.insert(entry, Known { key, size });
                    self.announce(entry, outbox);
                }
            }
        } else {
            outbox.push(Event::hit(key, bytes));
        }
    }

    pub unsafe fn joined(&mut self, entry: Entry, outbox: &mut Outbox<Key>) {
        unsafe {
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
            let former_key = take(&mut self.busy, entry).map(|known| known.key);
            if self.take_arrival(entry).is_some() {
                return None;
            }
            let is_reused = |key| {
                self.find(key)
                    .is_some_and(|new| !self.arriving.contains_key(&new))
            };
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
                && (1..=self.store.gauge().capacity).contains(&self.store.size(entry))
            {
                self.admit(entry, &[], outbox);
                outbox.push(Event::remove(key, true));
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

    unsafe fn admit(&self, entry: Entry, hits: &[Option<u64>], outbox: &mut Outbox<Key>) {
        let abi = self.store.abi;
        unsafe {
            if let Some(key) = abi.key(entry) {
                outbox.push(Event::Admit {
                    key,
                    size: self.store.size(entry),
                    latency_ms: self.stopwatch.and_then(|it| it.latency_ms(entry)),
                    origin: abi.origin(entry),
                    fetch: Default::default(),
                });
                for &bytes in hits {
                    outbox.push(Event::hit(key, bytes));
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
                lifetime: None,
            })
        }
    }
}

impl Contents for Members {
    type Key = Key;
    const HOST: &str = "Squid";

    fn gauge(&self) -> Gauge {
        let gauge = self.store.gauge();
        // Memory is also used by replies in transit, which no eviction can free.
        let used = self.oldest().map_or(0, |_| gauge.used);
        Gauge {
            used: used.saturating_sub(self.arriving_bytes + self.transit_bytes),
            deletable: match self.store.is_memory() {
                true => gauge.deletable,
                false => self.quota.deletable(excess(gauge)),
            },
            ..gauge
        }
    }

    fn standing(&self, &key: &Key) -> Standing {
        // SAFETY: what `find` returns is alive.
        self.find(key).map_or(Standing::Absent, |entry| unsafe {
            if self.store.abi.is_locked(entry) {
                Standing::Locked
            } else {
                Standing::Idle {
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

fn excess(gauge: Gauge) -> u64 {
    gauge.used.saturating_sub(gauge.target)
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
