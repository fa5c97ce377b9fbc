//! One governed cache: what each of Squid's callbacks means for its members and its governor.

use std::time::{Duration, Instant};

use evictd_plugin::{Choice, Contents, Event, Governor};

use super::abi::Key;
use super::members::Members;
use super::policy::{Entry, Slot, Walker, is_member};
use super::store::Store;
use super::transit::Transit;

/// How many of the newest transactions are searched for large replies, between two heartbeats.
const QUICK_DEPTH: usize = 64;

pub struct Cache {
    members: Members,
    governor: Governor<Key>,
    /// Of the memory cache only.
    transit: Option<Transit>,
    /// A member that fell idle in an overflowing memory cache. If Squid removes it next, that is why.
    squeezed: Option<Entry>,
    /// The latest victim. It falls idle once more on its way out of memory.
    leaving: Option<Entry>,
}

/// Each unsafe method takes what Squid has passed to the callback of that name.
impl Cache {
    pub fn new(members: Members, governor: Governor<Key>, transit: Option<Transit>) -> Self {
        Self {
            members,
            governor,
            transit,
            squeezed: None,
            leaving: None,
        }
    }

    pub fn store(&self) -> &Store {
        &self.members.store
    }

    pub unsafe fn add(&mut self, entry: Entry, _: Slot) {
        self.settle();
        if let Some(transit) = &mut self.transit {
            transit.arrived(entry);
            self.members.transit_bytes = transit.bytes;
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

    pub unsafe fn remove(&mut self, entry: Entry, slot: Slot) {
        let evicted = self.squeezed == Some(entry);
        self.settle();
        unsafe {
            if is_member(slot) {
                if evicted {
                    self.governor
                        .note_overflow(self.store().size(entry), self.members.gauge());
                }
                self.report_removal(entry, evicted);
            }
        }
    }

    /// Passes on what came of a visit.
    pub fn report(&mut self, event: Event<Key>) {
        match event {
            Event::Hit { key, access } => {
                self.members
                    .hit(key, access.bytes, &mut self.governor.outbox)
            }
            other => self.governor.outbox.push(other),
        }
    }

    /// Says whether the purge may have victims. Not if pages have just been lent: Squid would find room
    /// for the victim and keep it, off the LRU list, where nothing could evict it any more.
    pub fn purge_init(&mut self, max_scan: i32) -> bool {
        self.settle();
        let (_, lent_before) = self.store().abi.memory_pages();
        self.survey(QUICK_DEPTH);
        if !self.store().is_memory() {
            self.members.note_pass(max_scan);
        }
        let (_, lent) = self.store().abi.memory_pages();
        lent <= lent_before
    }

    /// Finds what takes up room although the daemon has not heard of it.
    pub fn survey(&mut self, depth: usize) {
        self.members.survey();
        if let Some(transit) = &mut self.transit {
            transit.survey(&self.members.store, depth, self.governor.is_in_charge());
            self.members.transit_bytes = transit.bytes;
        }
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
            victim.inspect(|&entry| self.report_removal(entry, true))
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
            (store.abi.lru.remove)(store.policy, entry, slot);
        }
        self.leaving = Some(entry);
        Some(entry)
    }

    pub fn tick(&mut self, now: Instant) {
        self.settle();
        self.survey(QUICK_DEPTH);
        self.governor.tick(&mut self.members, now);
    }

    /// An unlinked victim to drop from memory, until enough of it is free. Disks are Squid's to trim.
    pub fn surplus(&mut self) -> Option<Entry> {
        let key = self
            .store()
            .is_memory()
            .then(|| self.governor.surplus(&self.members, Instant::now()))??;
        self.unlink(key)
    }

    pub fn haste(&self) -> Option<Duration> {
        self.governor.haste(self.members.gauge())
    }

    fn settle(&mut self) {
        self.squeezed = None;
        self.members.settle();
    }

    unsafe fn report_removal(&mut self, entry: Entry, evicted: bool) {
        if let Some(key) = unsafe { self.members.left(entry) } {
            self.governor.outbox.push(Event::remove(key, evicted));
        }
        if evicted {
            self.governor.count_fallback();
        }
    }
}
