//! The policy in force, and the one that is being built to replace it.
//!
//! A paced swap, which `auto` uses, advances with each reference, so that it ends at the same event in
//! every run. Any other swap advances whenever the daemon has time.

use fixedbitset::FixedBitSet;

use super::Store;
use super::history::History;
use super::table::Table;
use crate::policy::{Facts, Id, Policy, Spec, Traffic};

/// Objects that a paced swap adopts as it starts, which takes about a millisecond.
const PACED_AT_ONCE: usize = 2048;
/// Objects that a paced swap adopts with each later reference.
const PACED_PER_REFERENCE: usize = 8;

pub struct Ordering {
    pub spec: Spec,
    pub policy: Box<dyn Policy>,
}

impl Ordering {
    pub fn new(spec: &Spec) -> Self {
        Self {
            spec: spec.clone(),
            policy: spec.build(),
        }
    }
}

/// A new ordering under construction, while the old one still names the victims.
///
/// An object is adopted as it was when the swap began: by the sweep, or just before its first
/// event. So the result is the same however the work is sliced, and whatever the ids are.
pub struct Swap {
    pub next: Ordering,
    traffic_then: Traffic,
    members: FixedBitSet,
    cursor: Id,
    /// For a paced swap, which advances with each reference, the number of references until it is
    /// complete.
    references_left: Option<u32>,
}

impl Swap {
    fn new(spec: &Spec, table: &Table, traffic: &Traffic, paced: bool) -> Self {
        let references = table.len().saturating_sub(PACED_AT_ONCE) / PACED_PER_REFERENCE;
        let mut next = Ordering::new(spec);
        next.policy.expect_ids(table.id_limit());
        Self {
            next,
            traffic_then: traffic.without_model(),
            members: FixedBitSet::with_capacity(table.id_limit() as usize),
            cursor: 0,
            references_left: paced.then_some(references as u32),
        }
    }

    fn is_paced(&self) -> bool {
        self.references_left.is_some()
    }

    /// Call before an object's facts change.
    pub fn include(&mut self, id: Id, table: &Table) {
        if !self.members.contains(id as usize) {
            self.note_entry(id);
            self.next.policy.adopt(id, table.facts(&self.traffic_then));
        }
    }

    pub fn note_entry(&mut self, id: Id) {
        self.members.grow_and_insert(id as usize);
    }

    pub fn remove(&mut self, id: Id, facts: Facts) {
        if self.members.contains(id as usize) {
            self.members.remove(id as usize);
            self.next.policy.remove(id, facts);
        }
    }

    /// Sweeps `count` ids, and returns whether the ordering is complete.
    fn sweep(&mut self, count: u32, table: &Table) -> bool {
        for id in table.scan(&mut self.cursor, count) {
            self.include(id, table);
        }
        self.cursor == table.id_limit()
    }

    /// Does one reference's share of a paced swap, and returns whether that was the last.
    fn pace(&mut self, table: &Table) -> bool {
        let Some(left) = self.references_left else {
            return false;
        };
        self.sweep((table.id_limit() - self.cursor).div_ceil(left + 1), table);
        self.references_left = Some(left.saturating_sub(1));
        left == 0
    }
}

impl Store {
    /// Starts to rank by another policy. A paced swap is driven by [`Store::pace`], so that it ends
    /// at the same event in every run; any other by [`Store::build`].
    pub fn begin_swap(&mut self, spec: &Spec, paced: bool, traffic: &Traffic) {
        if let Some(abandoned) = self.swap.take() {
            self.garbage = Some(abandoned);
        }
        if spec.orders_like(&self.live.spec) {
            self.live.spec = spec.clone();
            if !paced
                && !spec.keeps_history()
                && let Some(history) = self.history.take()
            {
                self.garbage = Some(Box::new((self.garbage.take(), history)));
            }
        } else {
            self.swap = Some(Box::new(Swap::new(spec, &self.table, traffic, paced)));
            self.pace(traffic);
        }
    }

    pub fn is_swapping(&self) -> bool {
        self.swap.is_some()
    }

    /// Call after each reference.
    pub fn pace(&mut self, traffic: &Traffic) {
        if self
            .swap
            .as_mut()
            .is_some_and(|swap| swap.pace(&self.table))
        {
            self.complete_swap(traffic);
        }
    }

    /// Does a slice of a swap that is not paced, and returns whether there was one.
    pub fn build(&mut self, count: u32, traffic: &Traffic) -> bool {
        self.swap.as_ref().is_some_and(|swap| !swap.is_paced()) && self.advance_swap(count, traffic)
    }

    /// Does a slice of any swap, and returns whether there was one.
    pub fn advance_swap(&mut self, count: u32, traffic: &Traffic) -> bool {
        let Some(swap) = &mut self.swap else {
            return false;
        };
        if swap.sweep(count, &self.table) {
            self.complete_swap(traffic);
        }
        true
    }

    pub fn take_garbage(&mut self) -> Option<Box<dyn Send>> {
        self.garbage.take()
    }

    #[cold]
    fn complete_swap(&mut self, traffic: &Traffic) {
        let Some(swap) = self.swap.take() else {
            return;
        };
        // The tuner's next leader may need the history that this one does not.
        let keeps_history = swap.next.spec.keeps_history() || swap.is_paced();
        let retired = std::mem::replace(&mut self.live, swap.next).policy;
        let mut history = self.history.take();
        if keeps_history {
            self.history = history.take().or_else(|| Some(History::new()));
        }
        self.garbage = Some(Box::new((retired, history)));
        self.generation = self.generation.wrapping_add(1);
        self.memos_since = traffic.clock + 1;
    }
}
