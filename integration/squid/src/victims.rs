//! Objects that the daemon has named and Squid still holds.
//!
//! Only keys are kept, and each is looked up in Squid at the moment it is used, so a victim can
//! never be a freed entry.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use crate::event::{Event, Key};

/// A victim that Squid had no use for in this time may no longer be the right one.
const SHELF_LIFE: Duration = Duration::from_secs(5);
/// The daemon can take back only its last 16,384 victims. This leaves room for two more answers.
const TAKE_BACK_WITHIN: u64 = 16_384 - 2 * Victims::PER_ANSWER as u64;
const LIMIT: usize = 8192;

/// What Squid says of a key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standing {
    Absent,
    Locked,
    Idle { bytes: u64 },
}

struct Victim {
    /// How many were named before it.
    serial: u64,
    named_at: Instant,
    /// What evicting it would free: nothing while it is locked. A locked victim is not given back
    /// at once, because the daemon would only name it again.
    bytes: u64,
}

#[derive(Default)]
pub struct Victims {
    /// The best first. An element counts only while `held` has its key with the same serial.
    order: VecDeque<(Key, u64)>,
    held: HashMap<Key, Victim>,
    bytes: u64,
    named: u64,
    /// To be given back, ahead of the events that made it necessary.
    keeps: Vec<Key>,
}

impl Victims {
    pub const PER_ANSWER: u32 = 1024;

    /// What evicting all of them would free.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// How many more may be asked for.
    pub fn room(&self) -> u32 {
        LIMIT
            .saturating_sub(self.held.len())
            .min(Self::PER_ANSWER as usize) as u32
    }

    /// Says whether the victim is of use now.
    pub fn add(&mut self, key: Key, standing: Standing, now: Instant) -> bool {
        let serial = self.named;
        self.named += 1;
        let bytes = match standing {
            _ if self.held.contains_key(&key) => return false,
            Standing::Absent => return false,
            Standing::Locked => 0,
            Standing::Idle { bytes } => bytes,
        };
        self.held.insert(
            key,
            Victim {
                serial,
                named_at: now,
                bytes,
            },
        );
        self.order.push_back((key, serial));
        self.bytes += bytes;
        bytes > 0
    }

    /// Takes into account events that the daemon did not know of when it named the victims.
    pub fn revise(&mut self, events: &[Event]) {
        for event in events {
            if self.held.is_empty() {
                return;
            }
            match *event {
                Event::Hit(key) => self.give_back(key),
                // The object that was named is gone, whether or not a new version has come.
                Event::Admit { key, .. } | Event::Remove { key, .. } => {
                    self.forget(key);
                }
                Event::Size { .. } | Event::Resync | Event::Have { .. } | Event::Resynced => {}
            }
        }
    }

    /// Gives back those that were named too long ago.
    pub fn expire(&mut self, now: Instant) {
        while let Some(&(key, serial)) = self.order.front() {
            if let Some(victim) = self.held.get(&key).filter(|victim| victim.serial == serial) {
                if now - victim.named_at < SHELF_LIFE && self.named - serial < TAKE_BACK_WITHIN {
                    return;
                }
                self.give_back(key);
            }
            self.order.pop_front();
        }
    }

    /// Removes and returns the best victim that is idle right now.
    pub fn take(&mut self, standing: impl Fn(Key) -> Standing) -> Option<Key> {
        let mut at = 0;
        while let Some(&(key, serial)) = self.order.get(at) {
            let victim = self
                .held
                .get_mut(&key)
                .filter(|victim| victim.serial == serial);
            let standing = victim.map(|victim| {
                self.bytes -= std::mem::take(&mut victim.bytes);
                standing(key)
            });
            if standing == Some(Standing::Locked) {
                at += 1;
                continue;
            }
            self.order.remove(at);
            if let Some(standing) = standing {
                self.held.remove(&key);
                if standing != Standing::Absent {
                    return Some(key);
                }
            }
        }
        None
    }

    pub fn give_back_all(&mut self) {
        while let Some((key, _)) = self.order.pop_front() {
            self.give_back(key);
        }
    }

    /// Moves the keys that are to be given back into `keeps`.
    pub fn drain_keeps(&mut self, keeps: &mut Vec<Key>) {
        keeps.append(&mut self.keeps);
    }

    fn give_back(&mut self, key: Key) {
        if self.forget(key) {
            self.keeps.push(key);
        }
    }

    fn forget(&mut self, key: Key) -> bool {
        self.held
            .remove(&key)
            .inspect(|victim| self.bytes -= victim.bytes)
            .is_some()
    }
}
