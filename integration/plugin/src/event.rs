//! What a proxy has to tell the daemon, as plain values that cost no formatting.

use evictd_protocol::{Access, Fetch, Lifetime, Reason};

use crate::identity::Origin;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event<K> {
    /// A reply of the origin was stored, or renewed the copy. `size` is the room that the object takes.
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
    /// A miss that was not stored. `size` is the room that the object would take.
    Miss {
        key: K,
        size: Option<u64>,
        access: Access,
        /// It was another cache's miss, which this cache would have served had it kept the object.
        uncounted: bool,
    },
    /// A use that keeps the object as a hit does, and is counted as none.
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
    /// Other replies take up `bytes` of the room as the requests that follow end.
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
}

impl<K> Event<K> {
    /// A hit of which only the bytes that it saved may be known.
    pub fn hit(key: K, bytes: Option<u64>) -> Self {
        let access = Access {
            bytes,
            ..Access::default()
        };
        Self::Hit { key, access }
    }

    /// A removal of which it is known only whether the proxy chose the object to make room.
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
            | Self::Size { key, .. }
            | Self::Latency { key, .. }
            | Self::Remove { key, .. }
            | Self::Have { key, .. } => Some(key),
            Self::InTransit { .. } | Self::Resync | Self::Resynced => None,
        }
    }
}

/// The events that wait for the next batch.
pub struct Outbox<K> {
    events: Vec<Event<K>>,
    is_open: bool,
}

impl<K> Default for Outbox<K> {
    fn default() -> Self {
        Self {
            events: Vec::new(),
            is_open: false,
        }
    }
}

impl<K> Outbox<K> {
    /// One more than this closes the outbox, and the daemon has to be told everything anew.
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

    /// Empties the outbox and lets events in.
    pub(crate) fn open(&mut self) {
        self.events.clear();
        self.events.reserve(Self::LIMIT);
        self.is_open = true;
    }

    /// Call when events were lost on their way here. A resync follows.
    pub fn close(&mut self) {
        self.events.clear();
        self.is_open = false;
    }

    /// Hands over the events in exchange for a used buffer.
    pub(crate) fn exchange(&mut self, buffer: &mut Vec<Event<K>>) {
        std::mem::swap(&mut self.events, buffer);
        self.open();
    }
}
