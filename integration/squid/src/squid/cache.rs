//! One governed cache: what each of Squid's callbacks means for its members and its governor.

use std::time::{Duration, Instant};

use evictd_plugin::{Access, Choice, Contents, Event, Governor, Reason};

use super::abi::Key;
use super::members::Members;
use super::policy::{Entry, Slot, Walker, is_member};
use super::store::Store;
use crate::hearing::Hearing;

/// How many of the newest transactions are searched for large replies, between two heartbeats.
const QUICK_DEPTH: usize = 64;

pub struct Cache {
    members: Members,
    governor: Governor<Key>,
    hearing: Hearing,
    /// How many members there are by the callbacks. Squid's own count must agree.
    count: u64,
    /// A member that fell idle in an overflowing memory cache. If Squid removes it next, that is why.
    squeezed: Option<Entry>,
    /// The latest victim. It falls idle once more on its way out of memory.
    leaving: Option<Entry>,
}

/// Each unsafe method takes what Squid has passed to the callback of that name.
impl Cache {
    pub fn new(members: Members, governor: Governor<Key>) -> Self {
        Self {
            count: members.store.count(),
            members,
            governor,
            hearing: Hearing::default(),
            squeezed: None,
            leaving: None,
        }
    }

    pub fn store(&self) -> &Store {
        &self.members.store
    }

    pub unsafe fn add(&mut self, entry: Entry, _: Slot) {
        self.settle();
        self.count = self.count.wrapping_add(1);
        if let Some(transit) = self.members.room.transit() {
            transit.arrived(entry);
        }
        unsafe { self.members.joined(entry, &mut self.governor.outbox) }
    }

    pub unsafe fn referenced(&mut self, entry: Entry, slot: Slot) {
        self.settle();
        unsafe {
            if is_member(slot) {
                self.members.looked_up(entry);
            }
        }
        // If a large reply has grown too fast for the ticks, this entry would be dropped for it.
        if self.store().is_overflowing() {
            self.survey(QUICK_DEPTH);
        }
    }

    /// The first thing to be done for `Dereferenced`.
    pub unsafe fn falls_idle(&mut self, entry: Entry, slot: Slot) {
        if !self.is_giving_up(entry) {
            unsafe { self.members.note_crowding(entry, is_member(slot)) };
        }
    }

    pub unsafe fn dereferenced(&mut self, entry: Entry, slot: Slot) {
        self.settle();
        let is_overflowing = self.store().is_overflowing();
        let is_leaving = self.leaving.take() == Some(entry);
        unsafe {
            if is_member(slot) {
                self.members.fell_idle(entry, &mut self.governor.outbox);
                self.squeezed = is_overflowing.then_some(entry);
            } else if is_overflowing && !is_leaving {
                self.members.turned_away(entry, &mut self.governor.outbox);
            }
        }
    }

    /// `is_victim`: some cache has just given up the entry to make room.
    pub unsafe fn remove(&mut self, entry: Entry, slot: Slot, is_victim: bool) {
        let is_squeezed = self.squeezed == Some(entry);
        self.settle();
        self.leaving.take_if(|it| *it == entry);
        unsafe {
            if !is_member(slot) {
                return;
            }
            let reason = if is_squeezed {
                (self.governor).note_overflow(self.store().size(entry), self.members.gauge());
                Reason::Evicted
            } else if is_victim {
                // The copy in memory goes with the file.
                Reason::Other
            } else {
                // Squid deletes nothing for its age. A stale copy goes when a new one comes, and a
                // fresh one for a PURGE, a reload, or a request that changes the resource.
                match self.members.copies.is_stale(entry) {
                    Some(true) => Reason::Expired,
                    Some(false) => Reason::Purged,
                    None => Reason::Other,
                }
            };
            self.report_removal(entry, reason);
        }
    }

    pub fn is_giving_up(&self, entry: Entry) -> bool {
        self.leaving == Some(entry)
    }

    pub fn send(&mut self, event: Event<Key>) {
        self.governor.outbox.push(event);
    }

    pub fn purged(&mut self, key: Key) {
        self.members.purged(key, &mut self.governor.outbox);
    }

    pub fn hit(&mut self, key: Key, access: Access) {
        self.hearing.note(true);
        self.members.hit(key, access, &mut self.governor.outbox);
    }

    /// A client was served the member with that key, after the origin had answered 304.
    pub fn revalidated(&mut self, key: Key, access: Access) {
        let entry = self.members.find_announced(key);
        self.members.state_crowding(key, &mut self.governor.outbox);
        // A renewal counts as a request for the whole body. Any other would cost about as much without
        // the copy, as it did with it.
        let is_miss = access.passes || entry.is_none();
        if is_miss {
            self.send(Event::Miss {
                key,
                size: None,
                access: Access {
                    bytes: Some(0),
                    passes: true,
                    ..access
                },
                uncounted: false,
            });
        }
        if let Some(entry) = entry.filter(|_| self.governor.outbox.is_open()) {
            // SAFETY: it has just been found alive.
            unsafe {
                let size = self.store().size(entry);
                self.send(self.members.copies.renewal(entry, key, size, is_miss));
            }
        }
    }

    /// A client was served without the origin, and without a lookup that the policy told of. That is
    /// right only if it shared the fetch of an object that was no member yet.
    pub fn unvisited(&mut self, key: Key, access: Access) {
        if self.members.find(key).is_none() {
            return;
        }
        if !self.members.is_new(key) {
            self.hearing.note(false);
        } else if self.store().is_memory() {
            // Stock Squid shares the fetch even if its memory then drops the object, so this is no gain.
            self.send(Event::Touch { key });
        } else {
            self.members.hit(key, access, &mut self.governor.outbox);
        }
    }

    /// Whether the reply that a client has just had under `key` is reported as a store, or will be.
    /// `is_whole`: it was a 200, which takes the place of any older copy.
    pub fn stores(&self, key: Key, is_whole: bool) -> bool {
        let abi = self.store().abi;
        if self.members.is_new(key) {
            return true;
        }
        // SAFETY: what Squid's table holds is alive.
        abi.lookup(key).is_some_and(|entry| unsafe {
            match self.store().slot(entry) {
                Some(_) => is_whole,
                // Memory takes an entry in when it falls idle, which may be just now.
                None if self.store().is_memory() => abi.mem_object(entry).is_some(),
                None => abi.is_being_fetched(entry),
            }
        })
    }

    /// Says whether the purge may have victims. Not if pages have just been lent: Squid would find room
    /// for the victim and keep it, off the LRU list, where nothing could evict it any more.
    pub fn purge_init(&mut self, max_scan: i32) -> bool {
        self.settle();
        let (_, lent_before) = self.store().abi.memory_pages();
        self.survey(QUICK_DEPTH);
        self.members.room.note_pass(max_scan);
        let (_, lent) = self.store().abi.memory_pages();
        lent <= lent_before
    }

    /// Finds what takes up room although the daemon has not heard of it.
    fn survey(&mut self, depth: usize) {
        self.members.survey();
        self.members.room.lend(depth, self.governor.is_in_charge());
    }

    /// The work of a heartbeat, besides the tick.
    pub fn beat(&mut self, depth: usize) {
        let contradiction = if self.count != self.store().count() {
            Some("objects enter or leave Squid's list unheard by the plugin")
        } else if self.hearing.is_failing() {
            Some("Squid serves hits that the plugin does not hear")
        } else {
            None
        };
        self.governor.suspend(&self.members, contradiction);
        self.survey(depth);
        self.members.beat(&mut self.governor.outbox);
    }

    /// The daemon's answer to the purge walker. A victim is still to be passed to [`Self::unlink`].
    pub fn choose(&mut self) -> Choice<Key> {
        self.settle();
        self.governor.choose(&self.members, Instant::now())
    }

    /// Takes the next victim from LRU's own walker, with nothing but its victims removed since it began.
    pub unsafe fn fall_back(&mut self, walker: *mut Walker) -> Option<Entry> {
        self.settle();
        unsafe {
            let locked = (*walker).locked;
            let victim = ((*walker).next)(walker);
            self.members
                .walker_moved(victim, (*walker).locked != locked);
            self.leaving = victim;
            victim.inspect(|&entry| self.report_removal(entry, Reason::Evicted))
        }
    }

    /// Takes one of the daemon's victims off the LRU list, as a purge walker must.
    pub fn unlink(&mut self, key: Key) -> Option<Entry> {
        let store = *self.store();
        let entry = self.members.find(key)?;
        // SAFETY: it is a live member.
        unsafe {
            let slot = store.slot(entry)?;
            self.members.left(entry);
            self.count = self.count.wrapping_sub(1);
            (store.abi.lru.remove)(store.policy, entry, slot);
        }
        self.leaving = Some(entry);
        Some(entry)
    }

    pub fn tick(&mut self, now: Instant) {
        self.settle();
        self.survey(QUICK_DEPTH);
        let was_in_charge = self.governor.is_in_charge();
        self.governor.tick(&mut self.members, now);
        if self.governor.is_in_charge() != was_in_charge {
            self.survey(QUICK_DEPTH);
        }
    }

    /// An unlinked victim to drop from memory, until enough of it is free. Disks are Squid's to trim.
    pub fn take_excess_victim(&mut self) -> Option<Entry> {
        let key = self.store().is_memory().then(|| {
            self.governor
                .take_excess_victim(&self.members, Instant::now())
        })??;
        self.unlink(key)
    }

    pub fn next_tick_delay(&self) -> Option<Duration> {
        self.governor.next_tick_delay(self.members.gauge())
    }

    fn settle(&mut self) {
        self.squeezed = None;
        self.members.settle();
    }

    unsafe fn report_removal(&mut self, entry: Entry, reason: Reason) {
        self.count = self.count.wrapping_sub(1);
        if let Some(key) = unsafe { self.members.left(entry) } {
            (self.members).report_left(key, reason, &mut self.governor.outbox);
        }
        if reason == Reason::Evicted {
            self.governor.count_fallback();
        }
    }
}
