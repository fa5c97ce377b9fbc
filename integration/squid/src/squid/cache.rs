//! One governed cache: applies Squid's callbacks to its members and its governor.

use std::time::{Duration, Instant};

use evictd_plugin::{Access, Choice, Contents, Event, Governor, Reason};

use super::abi::Key;
use super::members::Members;
use super::policy::{Entry, Slot, Walker, is_member};
use super::store::Store;
use crate::hit_check::HitCheck;

/// The number of newest transactions searched for large replies between two heartbeats.
const QUICK_DEPTH: usize = 64;

pub struct Cache {
    members: Members,
    governor: Governor<Key>,
    hit_check: HitCheck,
    /// The number of members according to the callbacks. It must equal Squid's own count.
    count: u64,
    /// A member that became idle while memory was over its limit. If Squid removes it next, that is
    /// an eviction.
    idle_in_overflow: Option<Entry>,
    /// The latest victim. It becomes idle once more while Squid drops it from memory.
    leaving: Option<Entry>,
}

/// Each unsafe method takes the arguments of Squid's callback of the same name.
impl Cache {
    pub fn new(members: Members, governor: Governor<Key>) -> Self {
        Self {
            count: members.store.count(),
            members,
            governor,
            hit_check: HitCheck::default(),
            idle_in_overflow: None,
            leaving: None,
        }
    }

    pub fn store(&self) -> &Store {
        &self.members.store
    }

    pub fn governor(&mut self) -> &mut Governor<Key> {
        &mut self.governor
    }

    /// See [`Members::unannounced`].
    pub fn unannounced(&self, in_use: impl Iterator<Item = Entry>) -> impl Iterator<Item = Entry> {
        self.members.unannounced(in_use)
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
        // A large reply may have outgrown the loan since the last tick. Renew the loan, or Squid
        // would drop this entry.
        if self.store().is_overflowing() {
            self.survey(QUICK_DEPTH);
        }
    }

    /// The first step of handling `Dereferenced`.
    pub unsafe fn falls_idle(&mut self, entry: Entry, slot: Slot) {
        if !self.is_evicting(entry) {
            unsafe { self.members.note_transit_memory(entry, is_member(slot)) };
        }
    }

    pub unsafe fn dereferenced(&mut self, entry: Entry, slot: Slot) {
        self.settle();
        let is_overflowing = self.store().is_overflowing();
        let is_leaving = self.leaving.take() == Some(entry);
        unsafe {
            if is_member(slot) {
                self.members.fell_idle(entry, &mut self.governor.outbox);
                self.idle_in_overflow = is_overflowing.then_some(entry);
            } else if is_overflowing && !is_leaving {
                self.members
                    .dropped_unstored(entry, &mut self.governor.outbox);
            }
        }
    }

    /// `is_victim` says whether any cache has just evicted the entry.
    pub unsafe fn remove(&mut self, entry: Entry, slot: Slot, is_victim: bool) {
        let is_overflow_drop = self.idle_in_overflow == Some(entry);
        self.settle();
        self.leaving.take_if(|it| *it == entry);
        unsafe {
            if !is_member(slot) {
                return;
            }
            let reason = if is_overflow_drop {
                (self.governor).note_overflow(self.store().size(entry), self.members.gauge());
                Reason::Evicted
            } else if is_victim {
                // Evicting the file also drops the copy in memory.
                Reason::Other
            } else {
                // Squid never deletes by age. It removes a stale copy when a new one arrives, and a
                // fresh copy for a PURGE, a forced reload, or a request that changes the resource.
                match self.members.copies.is_stale(entry) {
                    Some(true) => Reason::Expired,
                    Some(false) => Reason::Purged,
                    None => Reason::Other,
                }
            };
            self.report_removal(entry, reason);
        }
    }

    pub fn is_evicting(&self, entry: Entry) -> bool {
        self.leaving == Some(entry)
    }

    pub fn send(&mut self, event: Event<Key>) {
        self.governor.outbox.push(event);
    }

    pub fn purged(&mut self, key: Key) {
        self.members.purged(key, &mut self.governor.outbox);
    }

    pub fn hit(&mut self, key: Key, access: Access) {
        self.hit_check.note(true);
        self.members.hit(key, access, &mut self.governor.outbox);
    }

    /// Reports that a client was served the member `key` after the origin answered 304.
    pub fn revalidated(&mut self, key: Key, access: Access) {
        let entry = self.members.find_announced(key);
        self.members
            .report_transit_memory(key, &mut self.governor.outbox);
        // A renewal counts as a request for the whole body. A range, HEAD or conditional request
        // would cost about the same without the copy, so it is reported as a miss of no bytes.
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
            // SAFETY: the entry has just been found alive.
            unsafe {
                let size = self.store().size(entry);
                self.send(self.members.copies.renewal(entry, key, size, is_miss));
            }
        }
    }

    /// Handles a client that was served without the origin, and without a `Referenced` callback.
    /// That is expected only if the client shared the fetch of an object that was not yet a member.
    pub fn unvisited(&mut self, key: Key, access: Access) {
        if self.members.find(key).is_none() {
            return;
        }
        if !self.members.is_new(key) {
            self.hit_check.note(false);
        } else if self.store().is_memory() {
            // Stock Squid shares the fetch even if its memory then drops the object, so this is no gain.
            self.send(Event::Touch { key });
        } else {
            self.members.hit(key, access, &mut self.governor.outbox);
        }
    }

    /// Whether the reply just served under `key` has been, or will be, reported as an admission.
    /// `is_whole` says that it was a 200, which replaces any older copy.
    pub fn stores(&self, key: Key, is_whole: bool) -> bool {
        let abi = self.store().abi;
        if self.members.is_new(key) {
            return true;
        }
        // SAFETY: entries in Squid's table are alive.
        abi.lookup(key).is_some_and(|entry| unsafe {
            match self.store().slot(entry) {
                Some(_) => is_whole,
                // Memory adds an entry when it becomes idle, which may be about to happen.
                None if self.store().is_memory() => abi.mem_object(entry).is_some(),
                None => abi.is_being_fetched(entry),
            }
        })
    }

    /// Returns whether this purge may take victims. It may not if the loan has just grown: Squid
    /// would then find room for the victim and keep it, off the LRU list, where nothing could evict
    /// it.
    pub fn purge_init(&mut self, max_scan: i32) -> bool {
        self.settle();
        let (_, lent_before) = self.store().abi.memory_pages();
        self.survey(QUICK_DEPTH);
        self.members.room.note_pass(max_scan);
        let (_, lent) = self.store().abi.memory_pages();
        lent <= lent_before
    }

    /// Measures the space taken by objects that the daemon does not know yet, and adjusts the loan.
    fn survey(&mut self, depth: usize) {
        self.members.survey();
        self.members.room.lend(depth, self.governor.is_in_charge());
    }

    /// The work of a heartbeat, apart from the tick.
    pub fn beat(&mut self, depth: usize) {
        let contradiction = if self.count != self.store().count() {
            Some("objects enter or leave Squid's list unheard by the plugin")
        } else if self.hit_check.is_failing() {
            Some("Squid serves hits that the plugin does not hear")
        } else {
            None
        };
        self.governor.suspend(&self.members, contradiction);
        self.survey(depth);
        self.members.beat(&mut self.governor.outbox);
    }

    /// Chooses a victim for the purge walker. The caller must pass it to [`Self::unlink`].
    pub fn choose(&mut self) -> Choice<Key> {
        self.settle();
        self.governor.choose(&self.members, Instant::now())
    }

    /// Takes the next victim from LRU's own walker. Only that walker may have removed members since
    /// it began.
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
        // SAFETY: the entry is a live member.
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

    /// An unlinked victim to drop from memory, while memory exceeds its target. Squid trims
    /// directories itself.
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
        self.idle_in_overflow = None;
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
