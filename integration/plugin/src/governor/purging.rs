//! The plugin's side of `evictd purge`.
//!
//! When a purge begins, the host reports all that it has stored so far, and then confirms the purge
//! with the list of its fetches under way. From then on it deletes the keys that the daemon sends.

use std::collections::VecDeque;

use super::{Governor, Phase};
use crate::event::Event;
use crate::key::Key;
use crate::names::Name;

/// The most keys that wait for the host to delete them.
const MAX_WAITING: usize = 1024;

/// A purge that the host has confirmed, and the fetches that were under way then.
#[derive(Debug)]
pub struct Ready<K> {
    pub purge: u64,
    pub fetches: Vec<(K, Name)>,
}

pub struct Purging<K> {
    /// The number of the latest purge that the host has confirmed in this listing of the contents.
    confirmed: Option<u64>,
    /// For the next batch.
    pub ready: Option<Ready<K>>,
    pub keys: VecDeque<K>,
    /// Keys that could not be deleted yet. They are tried again after the next tick.
    postponed: Vec<K>,
}

impl<K> Default for Purging<K> {
    fn default() -> Self {
        Self {
            confirmed: None,
            ready: None,
            keys: VecDeque::new(),
            postponed: Vec::new(),
        }
    }
}

impl<K> Purging<K> {
    /// How many more keys to ask for. Ask before [`Self::retry_postponed`], or postponed keys could
    /// block all others.
    pub fn room(&self) -> u32 {
        MAX_WAITING.saturating_sub(self.keys.len()) as u32
    }

    pub fn retry_postponed(&mut self) {
        self.keys.extend(self.postponed.drain(..));
    }
}

impl<K: Key> Governor<K> {
    /// Whether the daemon is purging this cache.
    pub fn is_purging(&self) -> bool {
        self.wanted().purge.is_some()
    }

    /// The number of a purge that awaits [`Self::confirm_purge`]. Ask after the proxy's latest events
    /// are in the outbox, and before the tick.
    pub fn unconfirmed_purge(&self) -> Option<u64> {
        let is_new = |&purge: &u64| Some(purge) > self.purging.confirmed;
        let is_possible = self.phase() == Some(Phase::Synced) && self.purging.ready.is_none();
        self.wanted().purge.filter(|it| is_possible && is_new(it))
    }

    /// Tells the daemon that it has heard of every object, except for `fetches`. Victims that the
    /// host holds must have been passed to [`Self::keep`], since the proxy could still serve them.
    pub fn confirm_purge(&mut self, purge: u64, fetches: Vec<(K, Name)>) {
        self.victims.give_back_all();
        self.purging.confirmed = Some(purge);
        self.purging.ready = Some(Ready { purge, fetches });
    }

    /// The next key to delete. Pass it to [`Self::purged`] or to [`Self::postpone_purge`].
    pub fn next_purge(&mut self) -> Option<K> {
        self.purging.keys.pop_front()
    }

    /// The proxy can no longer serve the object. Its removal must not be reported besides.
    pub fn purged(&mut self, key: K) {
        self.outbox.push(Event::Purged { key });
    }

    /// The object is still being fetched.
    pub fn postpone_purge(&mut self, key: K) {
        self.purging.postponed.push(key);
    }
}
