//! A walk of the LRU queue that holds the zone's mutex for one short stretch at a time.
//!
//! Between two stretches any node may go, or move to the new end. The walk resumes after the last
//! node that it saw and that has not moved since, so it may list a node twice.

use evictd_plugin::{Digest, Event};

use crate::nginx::zone::{Node, Zone};

/// Nodes read under the mutex at one go.
const STRETCH: usize = 128;

#[derive(Default)]
pub struct Listing {
    /// The last stretch, oldest first.
    seen: Vec<Node>,
}

impl Listing {
    /// Lists the files among the next `count` nodes, and says whether there are no more.
    pub fn advance(&mut self, zone: &Zone, count: usize, events: &mut Vec<Event<Digest>>) -> bool {
        (0..count.div_ceil(STRETCH)).any(|_| {
            self.read_stretch(zone);
            events.extend(self.seen.iter().filter_map(have));
            self.seen.len() < STRETCH
        })
    }

    fn read_stretch(&mut self, zone: &Zone) {
        let zone = zone.lock();
        // Whatever moves a node counts a use or sets its time. A busy one has to serve as well: a
        // download holds all its slices.
        let stamp = |node: Node| (node.uses, node.expires);
        let has_stayed = |node: &Node| zone.find(&node.key).map(stamp) == Some(stamp(*node));
        let anchor = self.seen.drain(..).rfind(has_stayed);
        match anchor {
            Some(node) => self.seen.extend(zone.newer_than(&node.key).take(STRETCH)),
            None => self.seen.extend(zone.oldest().take(STRETCH)),
        }
    }
}

fn have(node: &Node) -> Option<Event<Digest>> {
    Some(Event::Have {
        key: node.key,
        size: node.file_bytes?,
        refs: node.uses.max(1),
        lifetime: None,
    })
}
