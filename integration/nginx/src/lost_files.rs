//! Finds files that nginx still counts although they were deleted. Many sites purge with `rm`.
//!
//! Stock nginx frees such a node when it reaches the tail of the LRU queue, but a policy may keep
//! it for ever. So a sweep in key order checks one file per eviction, and covers the cache once per
//! turnover. Each lost file speeds the sweep up, since files are seldom deleted one at a time.

use std::collections::VecDeque;

use evictd_plugin::Digest;

use crate::nginx::zone::{Node, Zone};

/// Further files to check for each that is found lost. A sweep therefore runs to its end if more than `1 /
/// CHECKS_PER_LOSS` of the files are gone.
const CHECKS_PER_LOSS: u64 = 64;
/// The most nodes that the sweep checks in one tick, and the most suspects: about a millisecond.
const CHECKS_PER_TICK: usize = 256;
/// The most files that wait to be checked. The sweep has to find any others.
const MAX_SUSPECTS: usize = 4096;

pub struct LostFiles {
    /// The key that the sweep has come to.
    cursor: Digest,
    /// How many more nodes the sweep has to look at.
    due: u64,
    /// To be checked as soon as no request holds them.
    suspects: VecDeque<Digest>,
}

impl LostFiles {
    pub fn new() -> Self {
        Self {
            cursor: Digest([0; 16]),
            due: 0,
            suspects: VecDeque::new(),
        }
    }

    pub fn note_eviction(&mut self) {
        self.due += 1;
    }

    pub fn note_loss(&mut self) {
        self.due += CHECKS_PER_LOSS;
    }

    pub fn suspect(&mut self, key: Digest) {
        if self.suspects.len() < MAX_SUSPECTS {
            self.suspects.push_back(key);
        }
    }

    pub fn is_sweeping(&self) -> bool {
        self.due > 0
    }

    /// Does one tick's checks. Returns the nodes whose files were lost, as they were before the
    /// check.
    pub fn check(&mut self, zone: &Zone) -> Vec<Node> {
        let mut lost = Vec::new();
        for _ in 0..self.suspects.len().min(CHECKS_PER_TICK) {
            let suspect = self.suspects.pop_front();
            match suspect.and_then(|key| zone.lock().find(&key)) {
                Some(node) if node.is_busy => self.suspects.push_back(node.key),
                Some(node) if forget_if_lost(zone, &node) => lost.push(node),
                _ => {}
            }
        }
        for node in self.next_batch(zone) {
            if forget_if_lost(zone, &node) {
                self.note_loss();
                lost.push(node);
            }
        }
        lost
    }

    fn next_batch(&mut self, zone: &Zone) -> Vec<Node> {
        if self.due == 0 {
            return Vec::new();
        }
        let zone = zone.lock();
        self.due = self.due.min(zone.usage().nodes);
        let count = self.due.min(CHECKS_PER_TICK as u64);
        self.due -= count;
        let mut nodes: Vec<_> = zone.around(&self.cursor).take(count as usize + 1).collect();
        if nodes.len() as u64 > count
            && let Some(next) = nodes.pop()
        {
            self.cursor = next.key;
        }
        nodes
    }
}

/// Stops counting a node's file if that is gone, and says whether it did. The disk is read without
/// the mutex. The result holds if the node was idle and is unchanged, as only a request stores a
/// file.
fn forget_if_lost(zone: &Zone, node: &Node) -> bool {
    let lacks_file = || matches!(zone.file(&node.key).try_exists(), Ok(false));
    if node.is_busy || node.file_bytes.is_none() || !lacks_file() {
        return false;
    }
    let mut zone = zone.lock();
    let is_unchanged = zone.find(&node.key) == Some(*node);
    if is_unchanged {
        zone.forget_file(&node.key);
    }
    is_unchanged
}
