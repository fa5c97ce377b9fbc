//! Drops empty nodes, those without a file, when stock nginx would.
//!
//! An empty node counts requests for `proxy_cache_min_uses`, or caches an error. Stock nginx drops
//! it when it reaches the tail of the LRU queue. Under evictd the tail holds files that the policy
//! keeps, so empty nodes never get there. Instead, a walk from the head sums the sizes of the
//! files, including those that evictd has evicted, and drops the empty nodes that lie beyond the
//! cache's size.
//!
//! If the keys zone fills before the disk, the walk also lists the oldest empty nodes, which are
//! freed as keys are needed, and estimates the bytes that stock nginx would hold. The files are
//! limited to that estimate: more files would take nodes from the request counts, and shorten their
//! lives.

use std::collections::VecDeque;

use crate::nginx::zone::{End, Node, Usage, Zone};
use crate::walk::Walk;

/// Walks per turnover of the cache's bytes or keys. An empty node outlives its time in stock nginx
/// by at most 1/32 of a turnover.
const WALKS_PER_TURNOVER: u64 = 32;
/// The window, in walks, of the moving average of stock nginx's bytes: three turnovers of the keys.
/// A scan that fills the zone with empty nodes then costs only some files, where stock nginx loses
/// all.
const AVERAGED_WALKS: u64 = 3 * WALKS_PER_TURNOVER;
/// Batches of the walk in one tick: 4,096 nodes, about a millisecond.
const BATCHES_PER_TICK: usize = 32;

#[derive(Default)]
pub struct EmptyNodes {
    pass: Option<Pass>,
    /// Bytes evicted since the last walk began.
    evicted_bytes: u64,
    /// How many more keys may be taken from a full keys zone before the next walk.
    keys_until_walk: u64,
    /// The oldest empty nodes of the last walk, the very oldest at the back.
    oldest: VecDeque<Node>,
    stock_bytes: Option<u64>,
}

/// A walk under way.
struct Pass {
    walk: Walk,
    /// What stock nginx would hold for the nodes so far.
    bytes: u64,
    /// `bytes` at the last node that counts requests. Older files are kept by evictd alone.
    stock_bytes: Option<u64>,
    /// Nodes to drop once the next batch is read. The walk may need one of them to resume from.
    overdue: Vec<Node>,
    oldest: VecDeque<Node>,
}

impl EmptyNodes {
    pub fn note_eviction(&mut self, bytes: u64) {
        self.evicted_bytes += bytes;
    }

    /// A node has left the zone.
    pub fn note_freed(&mut self) {
        self.keys_until_walk = self.keys_until_walk.saturating_sub(1);
    }

    pub fn is_walking(&self) -> bool {
        self.pass.is_some()
    }

    /// What stock nginx would hold on average in a full keys zone, if that has empty nodes to give up.
    pub fn stock_bytes(&self) -> Option<u64> {
        self.stock_bytes
    }

    /// The oldest empty node, of those that the last walk saw.
    pub fn take_oldest(&mut self, zone: &Zone) -> Option<Node> {
        while let Some(node) = self.oldest.pop_back() {
            if zone.lock().find(&node.key) == Some(node) {
                return Some(node);
            }
            self.note_freed();
        }
        None
    }

    /// Does one tick's work, for a cache that may hold `room` bytes.
    pub fn age(&mut self, zone: &Zone, usage: Usage, room: u64) {
        // Half of the listed nodes last until the next walk begins, and half while it runs.
        let wanted = match usage.is_short_of_keys() {
            true => 2 * usage.max_nodes.div_ceil(WALKS_PER_TURNOVER),
            false => 0,
        };
        self.stock_bytes.take_if(|_| wanted == 0);
        let is_due = self.evicted_bytes > room / WALKS_PER_TURNOVER
            || (wanted > 0 && self.keys_until_walk == 0);
        if is_due && self.pass.is_none() {
            (self.pass, self.evicted_bytes) = (Some(Pass::new()), 0);
        }
        let is_over =
            |pass: &mut Pass| (0..BATCHES_PER_TICK).any(|_| pass.step(zone, room, wanted));
        if let Some(pass) = self.pass.take_if(is_over) {
            let has_enough = wanted > 0 && pass.oldest.len() as u64 == wanted;
            let mean = self.stock_bytes.unwrap_or(usage.bytes);
            self.stock_bytes = (pass.stock_bytes.filter(|_| has_enough))
                .map(|bytes| mean - mean / AVERAGED_WALKS + bytes / AVERAGED_WALKS);
            // With too few empty nodes, keys are freed by evicting files instead.
            self.oldest = self.stock_bytes.map(|_| pass.oldest).unwrap_or_default();
            self.keys_until_walk = wanted / 2;
        }
    }
}

impl Pass {
    fn new() -> Self {
        Self {
            walk: Walk::new(End::Newest),
            bytes: 0,
            stock_bytes: None,
            overdue: Vec::new(),
            oldest: VecDeque::new(),
        }
    }

    /// Reads a batch, keeps the `wanted` oldest empty nodes, and says whether the walk is over.
    fn step(&mut self, zone: &Zone, room: u64, wanted: u64) -> bool {
        if !self.walk.advance(zone) {
            self.bytes = 0;
        }
        drop_unchanged(zone, &mut self.overdue);
        for &node in self.walk.batch() {
            self.bytes += node.file_bytes.unwrap_or(node.former_bytes);
            if node.file_bytes.is_some() || node.is_busy {
                continue;
            }
            if self.bytes > room {
                self.overdue.push(node);
                continue;
            }
            if node.former_bytes == 0 {
                self.stock_bytes = Some(self.bytes);
            }
            self.oldest.push_back(node);
            if self.oldest.len() as u64 > wanted {
                self.oldest.pop_front();
            }
        }
        if self.walk.is_over() {
            drop_unchanged(zone, &mut self.overdue);
        }
        self.walk.is_over()
    }
}

fn drop_unchanged(zone: &Zone, nodes: &mut Vec<Node>) {
    let mut zone = zone.lock();
    for node in nodes.drain(..) {
        if zone.find(&node.key) == Some(node) {
            zone.free(&node.key);
        }
    }
}
