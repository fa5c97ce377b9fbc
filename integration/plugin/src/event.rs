//! A proxy's events as plain values, so that the proxy's thread does no formatting.

use evictd_protocol::{Access, Fetch, Lifetime, Reason};

use crate::identity::Origin;
use crate::names::NameQueue;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event<K> {
    /// An origin reply was stored, or renewed the stored copy. `size` is the space that the object
    /// takes.
    Admit {
        key: K,
        size: u64,
        latency_ms: Option<f32>,
        origin: Option<Origin>,
        fetch: Fetch,
    },
    Hit {
        key: K,
        access: Access,
    },
    /// A miss that was not stored. `size` is the space that the object would take.
    Miss {
        key: K,
        size: Option<u64>,
        access: Access,
        /// The miss belongs to another cache. This cache would have served it, had it kept the
        /// object.
        uncounted: bool,
    },
    /// Updates the object's rank as a hit does, but is in no counter.
    Touch {
        key: K,
    },
    Size {
        key: K,
        size: u64,
    },
    Latency {
        key: K,
        latency_ms: f32,
    },
    Remove {
        key: K,
        reason: Reason,
    },
    /// Replies in transit occupy `bytes` of the cache while the following requests complete.
    InTransit {
        bytes: u64,
    },
    Resync,
    Have {
        key: K,
        size: u64,
        refs: u32,
        lifetime: Option<Lifetime>,
    },
    Resynced,
    /// An object was deleted for `evictd purge`.
    Purged {
        key: K,
    },
}

impl<K> Event<K> {
    /// A hit with no details except, optionally, the bytes that it saved.
    pub fn hit(key: K, bytes: Option<u64>) -> Self {
        let access = Access {
            bytes,
            ..Access::default()
        };
        Self::Hit { key, access }
    }

    /// A removal whose reason is either eviction or unknown.
    pub fn remove(key: K, evicted: bool) -> Self {
        let reason = if evicted {
            Reason::Evicted
        } else {
            Reason::Other
        };
        Self::Remove { key, reason }
    }

    /// The object that the event is about, if it is about one.
    pub fn key(&self) -> Option<&K> {
        match self {
            Self::Admit { key, .. }
            | Self::Hit { key, .. }
            | Self::Miss { key, .. }
            | Self::Touch { key }
            | Self::Purged { key }
            | Self::Size { key, .. }
            | Self::Latency { key, .. }
            | Self::Remove { key, .. }
            | Self::Have { key, .. } => Some(key),
            Self::InTransit { .. } | Self::Resync | Self::Resynced => None,
        }
    }
}

/// A bounded queue of events for the next batch.
pub struct Outbox<K> {
    events: Vec<Event<K>>,
    is_open: bool,
    pub names: NameQueue<K>,
}

impl<K> Default for Outbox<K> {
    fn default() -> Self {
        Self {
            events: Vec::new(),
            is_open: false,
            names: NameQueue::default(),
        }
    }
}

impl<K> Outbox<K> {
    /// The most events queued. One more closes the outbox, which forces a resync.
    pub const LIMIT: usize = 32_768;

    /// Drops the event if the outbox is closed. Never allocates.
    #[inline]
    pub fn push(&mut self, event: Event<K>) {
        self.is_open &= self.events.len() < Self::LIMIT;
        if self.is_open {
            self.events.push(event);
        }
    }

    pub fn events(&self) -> &[Event<K>] {
        &self.events
    }

    pub fn is_open(&self) -> bool {
        self.is_open
    }

    /// Empties the outbox and starts accepting events.
    pub(crate) fn open(&mut self) {
        self.events.clear();
        self.events.reserve(Self::LIMIT);
        self.is_open = true;
    }

    /// Discards the queue and forces a resync. Call it when events were lost before reaching the
    /// outbox.
    pub fn close(&mut self) {
        self.events.clear();
        self.is_open = false;
    }

    /// Swaps the queued events into `buffer`, and reuses the buffer's allocation.
    pub(crate) fn exchange(&mut self, buffer: &mut Vec<Event<K>>) {
        std::mem::swap(&mut self.events, buffer);
        self.open();
    }
}
