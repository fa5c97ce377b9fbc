//! A walk of the LRU queue that holds the zone's mutex for one short batch at a time.
//!
//! Between two batches any node may be freed, or move to the head. The walk resumes after the last
//! node of its batch that has not moved, or else starts over.

use crate::nginx::zone::{End, Node, Zone};

/// Nodes read under one hold of the mutex, which takes a few microseconds.
pub const BATCH_NODES: usize = 128;

pub struct Walk {
    from: End,
    /// The last batch, in the order of the walk.
    seen: Vec<Node>,
}

impl Walk {
    pub fn new(from: End) -> Self {
        Self {
            from,
            seen: Vec::new(),
        }
    }

    /// Reads the next batch. Returns false if the walk has started over.
    pub fn advance(&mut self, zone: &Zone) -> bool {
        let zone = zone.lock();
        // The anchor may be a busy node, since one sliced download keeps all its slices busy.
        let has_stayed = |node: &Node| zone.find(&node.key).is_some_and(|it| it.is_unmoved(node));
        let anchor = self.seen.drain(..).rfind(has_stayed).map(|node| node.key);
        let batch = zone.queue(self.from, anchor.as_ref());
        self.seen.extend(batch.take(BATCH_NODES));
        anchor.is_some()
    }

    pub fn batch(&self) -> &[Node] {
        &self.seen
    }

    /// Whether the last batch has reached the other end.
    pub fn is_over(&self) -> bool {
        self.seen.len() < BATCH_NODES
    }
}
