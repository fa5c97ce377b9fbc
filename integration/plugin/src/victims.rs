//! Victims that the daemon has named and the proxy has not deleted yet.
//!
//! Only keys are stored. Each is looked up in the proxy when it is used, so a victim never refers
//! to a freed entry.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use crate::event::Event;
use crate::host::EntryState;
use crate::key::Key;

/// How long a victim is held. After that its rank may be outdated, and it is returned to the
/// daemon.
const MAX_HOLD_TIME: Duration = Duration::from_secs(5);
/// How long a busy victim still counts as freed space, so that no replacement is requested.
const BUSY_WAIT: Duration = Duration::from_secs(1);
/// The most victims requested in one `EVICT`.
const MAX_PER_REPLY: usize = 1024;
/// A victim is returned once this number of later victims has been named. `KEEP` works only for the
/// daemon's last 16,384 victims, and two more replies may arrive before it is sent.
const KEEP_WINDOW: u64 = 16_384 - 2 * MAX_PER_REPLY as u64;
/// The most victims held at once.
const MAX_HELD: usize = 8192;

struct Victim {
    /// The number of victims named before this one.
    serial: u64,
    named_at: Instant,
    /// Until this time, clients that waited for the object's fetch may not have read it.
    settles_at: Option<Instant>,
    /// The bytes that evicting the object would free; zero while it is locked. A locked victim is
    /// not returned at once, because the daemon would name it again.
    bytes: u64,
    /// The object's size when it was named, or zero if it was locked.
    size: u64,
}

pub struct Victims<K> {
    /// Keys and serials in eviction order. An element is stale unless `held` has the same serial
    /// for its key.
    order: VecDeque<(K, u64)>,
    held: HashMap<K, Victim>,
    bytes: u64,
    named: u64,
    /// Keys to send as `KEEP`, ahead of the hits that caused their return.
    keeps: Vec<K>,
}

impl<K: Key> Victims<K> {
    pub fn new() -> Self {
        Self {
            order: VecDeque::new(),
            held: HashMap::default(),
            bytes: 0,
            named: 0,
            keeps: Vec::new(),
        }
    }

    /// The bytes that evicting all victims would free.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The victims' total size, whether they are idle or busy.
    pub fn size(&self) -> u64 {
        self.held.values().map(|victim| victim.size).sum()
    }

    /// How many more victims may be requested, if the proxy can delete `deletable` in its next
    /// pass.
    pub fn room(&self, deletable: u32) -> u32 {
        let limit = MAX_HELD.min(deletable as usize);
        limit.saturating_sub(self.held.len()).min(MAX_PER_REPLY) as u32
    }

    /// Holds a newly named victim, and returns whether evicting it would free any space.
    pub fn add(
        &mut self,
        key: K,
        entry_state: EntryState,
        settles_at: Option<Instant>,
        now: Instant,
    ) -> bool {
        let serial = self.named;
        self.named += 1;
        let bytes = match entry_state {
            _ if self.held.contains_key(&key) => return false,
            EntryState::Absent => return false,
            EntryState::Locked => 0,
            EntryState::Busy { bytes } | EntryState::Idle { bytes } => bytes,
        };
        self.held.insert(
            key.clone(),
            Victim {
                serial,
                named_at: now,
                settles_at,
                bytes,
                size: bytes,
            },
        );
        self.order.push_back((key, serial));
        self.bytes += bytes;
        bytes > 0
    }

    /// Applies events that the daemon had not received when it named the victims.
    pub fn revise(&mut self, events: &[Event<K>]) {
        for event in events {
            if self.held.is_empty() {
                return;
            }
            match event {
                Event::Hit { key, .. } | Event::Touch { key } => self.give_back(key),
                // The named version is gone, whether or not a new one has replaced it.
                Event::Admit { key, .. } | Event::Remove { key, .. } | Event::Purged { key } => {
                    self.forget(key);
                }
                _ => {}
            }
        }
    }

    /// Returns victims that were named too long ago to the daemon.
    pub fn expire(&mut self, now: Instant) {
        while let Some((key, serial)) = self.order.front().cloned() {
            if let Some(victim) = self.held.get(&key).filter(|victim| victim.serial == serial) {
                if now - victim.named_at < MAX_HOLD_TIME && self.named - serial < KEEP_WINDOW {
                    return;
                }
                self.give_back(&key);
            }
            self.order.pop_front();
        }
    }

    /// Removes and returns the first victim that is idle now. With `settled_by`, skips victims that
    /// are still settling at that time. Returns none if the skipped victims, which will soon be
    /// deleted, free `needed_bytes` by themselves.
    pub fn take(
        &mut self,
        mut needed_bytes: u64,
        settled_by: Option<Instant>,
        entry_state: impl Fn(&K) -> EntryState,
    ) -> Option<K> {
        let mut at = 0;
        while let Some((key, serial)) = self.order.get(at).filter(|_| needed_bytes > 0) {
            let Some(victim) = (self.held.get_mut(key)).filter(|victim| victim.serial == *serial)
            else {
                self.order.remove(at);
                continue;
            };
            if settled_by.is_some_and(|now| victim.settles_at > Some(now)) {
                needed_bytes = needed_bytes.saturating_sub(victim.bytes);
                at += 1;
                continue;
            }
            let entry_state = entry_state(key);
            let is_busy = matches!(entry_state, EntryState::Busy { .. });
            if !(is_busy && settled_by.is_some_and(|now| now - victim.named_at < BUSY_WAIT)) {
                self.bytes -= std::mem::take(&mut victim.bytes);
            }
            if is_busy || entry_state == EntryState::Locked {
                needed_bytes = needed_bytes.saturating_sub(victim.bytes);
                at += 1;
                continue;
            }
            let (key, _) = self.order.remove(at)?;
            self.held.remove(&key);
            if entry_state != EntryState::Absent {
                return Some(key);
            }
        }
        None
    }

    pub fn give_back_all(&mut self) {
        while let Some((key, _)) = self.order.pop_front() {
            self.give_back(&key);
        }
    }

    /// Returns a victim that was taken but could not be deleted to the daemon.
    pub fn keep(&mut self, key: K) {
        self.keeps.push(key);
    }

    /// Moves the keys that are to be sent as `KEEP` into `keeps`.
    pub fn drain_keeps(&mut self, keeps: &mut Vec<K>) {
        keeps.append(&mut self.keeps);
    }

    fn give_back(&mut self, key: &K) {
        if self.forget(key) {
            self.keeps.push(key.clone());
        }
    }

    fn forget(&mut self, key: &K) -> bool {
        self.held
            .remove(key)
            .inspect(|victim| self.bytes -= victim.bytes)
            .is_some()
    }
}
