//! Checks that the workers report the hits that nginx serves.
//!
//! Every request moves its node to the head of nginx's LRU queue, whether or not the module's hooks
//! see the request. If the head has changed since the last check, and is an idle node with a fresh
//! file, the ring must hold a record for that node. A module that missed hits would get the most
//! popular objects evicted.

use crate::leaky_bucket::LeakyBucket;
use crate::nginx::zone::{End, Node, Zone};
use crate::ring::Ring;

/// The check fails once unreported hits outnumber reported ones by this number. A few are normal: a
/// worker from before the module may finish a request, or a deletion may leave an older node at the
/// head.
const MAX_UNREPORTED: u32 = 16;

#[derive(Default)]
pub struct CrossCheck {
    /// The ring's position and the newest node at the last check.
    last: Option<(u64, Option<Node>)>,
    unreported: LeakyBucket<MAX_UNREPORTED>,
}

impl CrossCheck {
    pub fn has_failed(&self) -> bool {
        self.unreported.is_overflowing()
    }

    pub fn update(&mut self, zone: &Zone, ring: &Ring) {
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
        if ring.may_hold_key(&node.key, since) {
            self.unreported.leak_one();
        } else if zone.has_fresh_file(&node.key) {
            self.unreported.add(1);
        }
    }
}
