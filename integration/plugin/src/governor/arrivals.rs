//! Tracks objects that are settling: stored so recently that clients who waited for the fetch may
//! not have read them yet. See [`Contents::SETTLING`](crate::Contents::SETTLING).

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use crate::event::Event;
use crate::key::Key;

/// The most objects tracked. Beyond it, the oldest count as settled early.
const LIMIT: usize = 16_384;

pub struct Arrivals<K> {
    /// Keys and their deadlines, oldest first. An element is stale unless `settling` has the same
    /// deadline for its key.
    order: VecDeque<(K, Instant)>,
    settling: HashMap<K, Instant>,
}

impl<K: Key> Arrivals<K> {
    pub fn new() -> Self {
        Self {
            order: VecDeque::new(),
            settling: HashMap::default(),
        }
    }

    /// Records the admissions among `events`, and forgets objects that have settled.
    pub fn note(&mut self, events: &[Event<K>], settling: Duration, now: Instant) {
        if settling.is_zero() {
            return;
        }
        for event in events {
            if let Event::Admit { key, .. } = event {
                self.order.push_back((key.clone(), now + settling));
                self.settling.insert(key.clone(), now + settling);
            }
        }
        while let Some((key, at)) = self.order.front()
            && (*at <= now || self.order.len() > LIMIT)
        {
            if self.settling.get(key) == Some(at) {
                self.settling.remove(key);
            }
            self.order.pop_front();
        }
    }

    pub fn settles_at(&self, key: &K) -> Option<Instant> {
        self.settling.get(key).copied()
    }
}
