//! A walk of the LRU queue that holds the zone's mutex for one short stretch at a time.
//!
//! Between two stretches any node may go, or move to the new end. The walk resumes after the last
//! node that it saw and that has not moved since, or else starts over.

use crate::nginx::zone::{End, Node, Zone};

/// Nodes read under the mutex at one go, which takes a few microseconds.
pub const STRETCH: usize = 128;

pub struct Walk {
    from: End,
    /// The last stretch, in the order of the walk.
    seen: Vec<Node>,
}

impl Walk {
    pub fn new(from: End) -> Self {
        Self {
            from,
            seen: Vec::new(),
        }
    }

    /// Reads the next stretch, and says whether that follows the one before.
    pub fn advance(&mut self, zone: &Zone) -> bool {
        let zone = zone.lock();
        // A busy node has to serve as well: a download holds all its slices.
        let has_stayed = |node: &Node| zone.find(&node.key).is_some_and(|it| it.is_unmoved(node));
        let anchor = self.seen.drain(..).rfind(has_stayed).map(|node| node.key);
        let stretch = zone.queue(self.from, anchor.as_ref());
        self.seen.extend(stretch.take(STRETCH));
        anchor.is_some()
    }

    pub fn stretch(&self) -> &[Node] {
        &self.seen
    }

    /// Whether the last stretch has reached the other end.
    pub fn is_over(&self) -> bool {
        self.seen.len() < STRETCH
    }
}
