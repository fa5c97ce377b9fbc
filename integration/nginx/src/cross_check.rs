//! Checks that the workers report the hits that nginx serves.
//!
//! Each request moves its node to the new end of the queue, whatever the module's hooks see. So if
//! another idle node is there than at the last look, and its file is fresh, the ring must have got a
//! record for it. A module that is deaf for any reason would have the busiest objects evicted.

use crate::nginx::zone::{End, Node, Zone};
use crate::ring::Ring;

/// By how many the unreported hits must outnumber the reported ones. A few are normal: a worker from
/// before the module may finish a request, or a deletion bring an older node to the end.
const MOST_UNREPORTED: u32 = 16;

#[derive(Default)]
pub struct CrossCheck {
    /// The ring's position and the newest node at the last look.
    last: Option<(u64, Option<Node>)>,
    unreported: u32,
    has_failed: bool,
}

impl CrossCheck {
    /// Holds from [`MOST_UNREPORTED`] until as many hits were reported again.
    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    pub fn look(&mut self, zone: &Zone, ring: &Ring) {
        let position = ring.position();
        let newest = zone.lock().queue(End::Newest, None).next();
        let (Some((since, former)), Some(node)) = (self.last.replace((position, newest)), newest)
        else {
            return;
        };
        let was_hit = node.file_bytes.is_some()
            && node.uses > 1
            && !node.is_busy
            && !former.is_some_and(|former| node.is_unmoved(&former));
        // The loader moves nodes too.
        if !was_hit || zone.is_loader_running() {
            return;
        }
        if ring.may_mention(&node.key, since) {
            self.unreported = self.unreported.saturating_sub(1);
            self.has_failed &= self.unreported > 0;
        } else if zone.has_fresh_file(&node.key) {
            self.unreported = MOST_UNREPORTED.min(self.unreported + 1);
            self.has_failed |= self.unreported == MOST_UNREPORTED;
        }
    }
}
