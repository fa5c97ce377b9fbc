//! Finds the copies whose freshness has changed, at half a byte an object.
//!
//! Deadlines are kept for blocks of ids, not for objects. A block's deadline is the earliest change of
//! any of its copies. It is not postponed when an object leaves or is renewed, so a visit may find
//! nothing.

use std::collections::BTreeSet;

use arrayvec::ArrayVec;

use super::Store;
use crate::policy::{Expiry, Id, Traffic};

/// Ids in a block.
const BLOCK: usize = 64;
const NEVER: u64 = u64::MAX;

#[derive(Default)]
pub struct Expiries {
    /// By block, in Unix milliseconds. Empty until a copy has a lifetime.
    deadlines: Vec<u64>,
    by_deadline: BTreeSet<(u64, usize)>,
}

impl Expiries {
    /// Call whenever an id gets a new copy.
    #[inline]
    pub fn note(&mut self, id: Id, expiry: Expiry, now_ms: u64) {
        if let Some(deadline) = expiry.next_change(now_ms) {
            self.bring_forward(id as usize / BLOCK, deadline);
        }
    }

    fn bring_forward(&mut self, block: usize, deadline: u64) {
        if self.deadlines.len() <= block {
            self.deadlines.resize(block + 1, NEVER);
        }
        if deadline < self.deadlines[block] {
            let former = std::mem::replace(&mut self.deadlines[block], deadline);
            self.by_deadline.remove(&(former, block));
            self.by_deadline.insert((deadline, block));
        }
    }
}

impl Store {
    /// Visits the block that is due first, tells the policy of the copies in it that have become less
    /// useful, and returns those. `None` if no block is due.
    #[inline]
    pub fn expire_block(&mut self, traffic: &Traffic) -> Option<ArrayVec<Id, BLOCK>> {
        let now = traffic.unix_ms;
        let first = self.expiries.by_deadline.first();
        let &(deadline, block) = first.filter(|&&(deadline, _)| deadline <= now)?;
        self.expiries.by_deadline.pop_first();
        self.expiries.deadlines[block] = NEVER;
        let mut changed = ArrayVec::new();
        for id in self.table.scan(&mut ((block * BLOCK) as Id), BLOCK as u32) {
            let expiry = self.table.get(id).expiry;
            self.expiries.note(id, expiry, now);
            if expiry.at(deadline - 1) != expiry.at(now) {
                self.live.policy.expired(id, self.table.facts(traffic));
                changed.push(id);
            }
        }
        Some(changed)
    }
}
