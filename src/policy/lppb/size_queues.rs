//! The paper's queues: one for each bit length of a size, least frequently used first.
//!
//! Most counts are small, and objects reach a count in the order of their last use. So each small
//! count has a list of its own, its lane, and only the large ones need a heap.

use crate::policy::order::{Queues, set_bits};
use crate::policy::{Facts, Id};

/// Size classes: one for each bit length of a size.
const CLASSES: usize = 64;
/// Lists in each size class, the heap included.
const LANES: usize = 32;
/// The lane for counts that are too high to have a list of their own.
const HEAP_LANE: usize = LANES - 1;

/// The counts 1 and 2 have two lists each: one for objects that aging demoted to that count, and one
/// for the rest. Both kinds arrive in order of last use, but the demoted ones are far older, so one
/// list would be out of order.
const PAIRED_LANES: usize = 4;

pub struct SizeQueues {
    lanes: Queues,
    /// For each class, a bit for each lane that may hold objects.
    used_lanes: [u32; CLASSES],
    /// Each class's head, with its value and last use.
    heads: [(u128, Id); CLASSES],
    /// A bit for each size class that has a head.
    occupied: u64,
    changed: u64,
}

impl SizeQueues {
    pub fn new() -> Self {
        Self {
            lanes: Queues::new((CLASSES * LANES) as u16),
            used_lanes: [0; CLASSES],
            heads: [(0, 0); CLASSES],
            occupied: 0,
            changed: 0,
        }
    }

    pub fn expect_ids(&mut self, limit: Id) {
        self.lanes.expect_ids(limit);
    }

    pub fn insert(&mut self, id: Id, was_cut: bool, facts: Facts) {
        let object = facts.of(id);
        let (class, refs) = (object.size_class() - 1, object.refs as usize);
        let lane = match refs {
            ..=2 => 2 * (refs - 1) + usize::from(was_cut),
            _ => refs.min(HEAP_LANE - 1) + 1,
        };
        let queue = class * LANES + lane;
        let may_be_first = match lane {
            HEAP_LANE => (self.lanes).insert_ranked(queue, id, object.refs, object.last_used),
            _ => self.lanes.insert(queue, id, object.last_used),
        };
        self.used_lanes[class] |= 1 << lane;
        self.changed |= u64::from(may_be_first) << class;
    }

    pub fn remove(&mut self, id: Id) {
        if let Some(queue) = self.lanes.remove(id) {
            self.changed |= 1 << (queue / LANES);
        }
    }

    /// The head of the lowest `rank`, and among equals the least recently used.
    pub fn lowest(&mut self, rank: impl Fn(Id) -> u64, facts: Facts) -> Option<Id> {
        for class in set_bits(std::mem::take(&mut self.changed)) {
            self.occupied &= !(1 << class);
            if let Some(id) = self.head(class, facts) {
                let key = u128::from(rank(id)) << 64 | u128::from(facts.of(id).last_used);
                self.heads[class] = (key, id);
                self.occupied |= 1 << class;
            }
        }
        let heads = set_bits(self.occupied).map(|class| &self.heads[class]);
        heads.min_by_key(|(key, _)| key).map(|&(_, id)| id)
    }

    fn head(&mut self, class: usize, facts: Facts) -> Option<Id> {
        let first_of = |lane| self.lanes.oldest(class * LANES + lane, facts.last_used());
        for lane in set_bits(self.used_lanes[class].into()) {
            let Some(id) = first_of(lane) else {
                self.used_lanes[class] &= !(1 << lane);
                continue;
            };
            let of_pair = (lane < PAIRED_LANES).then(|| first_of(lane ^ 1)).flatten();
            let is_older = |other: &Id| facts.of(*other).last_used < facts.of(id).last_used;
            return Some(of_pair.filter(is_older).unwrap_or(id));
        }
        None
    }

    /// Fills `ids` from the queue whose head was the lowest at the last call of `lowest`, and returns
    /// how many.
    pub fn likely_lowest(&self, ids: &mut [Id]) -> usize {
        let class = set_bits(self.occupied).min_by_key(|&class| self.heads[class].0);
        let first_lane = |class: usize| {
            let lane = set_bits(self.used_lanes[class].into()).next()?;
            Some(class * LANES + lane)
        };
        (class.and_then(first_lane)).map_or(0, |lane| self.lanes.first(lane, ids))
    }

    pub fn prefetch(&self, id: Id) {
        self.lanes.prefetch(id);
    }

    pub fn prefetch_neighbours(&self, id: Id) {
        self.lanes.prefetch_neighbours(id);
    }
}
