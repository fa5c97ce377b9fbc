//! Finds the files that nginx still counts although they are gone. Many sites purge with `rm`.
//!
//! In stock nginx such a node gives up its room when it reaches the old end of the queue. A policy
//! may keep it for ever. So a sweep in the order of the keys checks one file for each that is
//! evicted, and is round once in the time that the queue would take. Each loss that is noticed
//! speeds it up, since files are seldom deleted one at a time.

use std::collections::VecDeque;

use evictd_plugin::Digest;

use crate::nginx::zone::{Node, Zone};

/// Further files to check for each that is found lost. A sweep therefore runs to its end if more than `1 /
/// CHECKS_PER_LOSS` of the files are gone.
const CHECKS_PER_LOSS: u64 = 64;
/// Nodes looked at in one tick, by the sweep and among the suspects each: about a millisecond.
const CHECKS_PER_TICK: usize = 256;
/// The most files that wait to be checked. The sweep has to find any others.
const MOST_SUSPECTS: usize = 4096;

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
        if self.suspects.len() < MOST_SUSPECTS {
            self.suspects.push_back(key);
        }
    }

    pub fn is_sweeping(&self) -> bool {
        self.due > 0
    }

    /// Does one tick's checks, and returns the nodes that no longer count a file, as they were.
    pub fn check(&mut self, zone: &Zone) -> Vec<Node> {
        let mut lost = Vec::new();
        for _ in 0..self.suspects.len().min(CHECKS_PER_TICK) {
            let suspect = self.suspects.pop_front();
            match suspect.and_then(|key| zone.lock().find(&key)) {
                Some(node) if node.is_busy => self.suspects.push_back(node.key),
                Some(node) if disown_if_lost(zone, &node) => lost.push(node),
                _ => {}
            }
        }
        for node in self.next_stretch(zone) {
            if disown_if_lost(zone, &node) {
                self.note_loss();
                lost.push(node);
            }
        }
        lost
    }

    fn next_stretch(&mut self, zone: &Zone) -> Vec<Node> {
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

/// The disk is asked without the mutex. Its answer holds if the node was idle before and no request
/// has come for it since, because only a request stores a file.
fn disown_if_lost(zone: &Zone, node: &Node) -> bool {
    let lacks_file = || matches!(zone.file(&node.key).try_exists(), Ok(false));
    if node.is_busy || node.file_bytes.is_none() || !lacks_file() {
        return false;
    }
    let mut zone = zone.lock();
    let is_unchanged = zone.find(&node.key) == Some(*node);
    if is_unchanged {
        zone.strip(&node.key);
    }
    is_unchanged
}
