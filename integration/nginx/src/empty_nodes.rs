//! Drops the nodes without a file when stock nginx would.
//!
//! Such a node counts the requests for `proxy_cache_min_uses`, or remembers an error. Stock nginx
//! drops it at the old end of the queue, which is when the files used after it fill the cache. Under
//! evictd that end holds files that are kept, and never moves. So a walk from the new end adds up
//! the files, those that evictd has evicted too, and drops the empty nodes beyond the cache's size.

use std::hash::{BuildHasher, RandomState};

use evictd_plugin::Digest;

use crate::nginx::zone::{End, Node, Zone};
use crate::walk::{STRETCH, Walk};

/// Walks in the time that the cache takes to turn over. A count so lives 1/32 too long at most.
const WALKS_PER_TURNOVER: u64 = 32;
/// Stretches in one tick: 4,096 nodes, about a millisecond.
const STRETCHES_PER_TICK: usize = 32;
/// In a full keys zone, empty nodes may be one in this many.
const CROWDED_SHARE: usize = 8;

#[derive(Default)]
pub struct EmptyNodes {
    /// Bytes evicted since the last walk began.
    evicted_bytes: u64,
    walk: Option<Walk>,
    /// What stock nginx would hold of the nodes that the walk has passed.
    newer_bytes: u64,
    /// Dropped after the next stretch is read, since the walk may resume from one of them.
    overdue: Vec<Node>,
}

impl EmptyNodes {
    pub fn note_eviction(&mut self, bytes: u64) {
        self.evicted_bytes += bytes;
    }

    pub fn is_walking(&self) -> bool {
        self.walk.is_some()
    }

    /// Does one tick's work, for a cache that may hold `size` bytes.
    pub fn age(&mut self, zone: &Zone, size: u64) {
        if self.walk.is_none() && self.evicted_bytes > size / WALKS_PER_TURNOVER {
            (self.walk, self.evicted_bytes) = (Some(Walk::new(End::Newest)), 0);
        }
        for _ in 0..STRETCHES_PER_TICK {
            let Some(walk) = &mut self.walk else {
                return;
            };
            if !walk.advance(zone) {
                self.newer_bytes = 0;
            }
            drop_unchanged(zone, &mut self.overdue);
            for node in walk.stretch() {
                self.newer_bytes += node.file_bytes.unwrap_or(node.former_bytes);
                if self.newer_bytes > size && is_empty(node) {
                    self.overdue.push(*node);
                }
            }
            if walk.is_over() {
                drop_unchanged(zone, &mut self.overdue);
                self.walk = None;
            }
        }
    }
}

/// For a full keys zone: the oldest empty node of a sample, if they crowd out those with a file.
pub fn surplus(zone: &Zone) -> Option<Digest> {
    let start = u128::from(RandomState::new().hash_one(())) * (1 << 64 | 1);
    let sample: Vec<_> = (zone.lock().around(&Digest(start.to_le_bytes())))
        .take(STRETCH)
        .collect();
    let empty = sample.iter().filter(|node| is_empty(node));
    let is_crowded = empty.clone().count() > sample.len() / CROWDED_SHARE;
    let oldest = empty.min_by_key(|node| node.expires).filter(|_| is_crowded);
    oldest.map(|node| node.key)
}

fn is_empty(node: &Node) -> bool {
    node.file_bytes.is_none() && !node.is_busy
}

fn drop_unchanged(zone: &Zone, nodes: &mut Vec<Node>) {
    let mut zone = zone.lock();
    for node in nodes.drain(..) {
        if zone.find(&node.key) == Some(node) {
            zone.free(&node.key);
        }
    }
}
