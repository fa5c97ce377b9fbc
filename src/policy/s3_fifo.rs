//! S3-FIFO. Yang, Zhang, Qiu, Yue and Rashmi, "FIFO Queues are All You Need for Cache Eviction" (2023).
//!
//! Newcomers wait in a small queue and move to the main one if they are hit there. The main queue
//! sends an object round again for each hit, up to three. An object that comes back soon after
//! it left the small queue goes straight to the main one; the shared history is the ghost queue.

use bytemuck::Zeroable;

use super::order::{Column, Queues};
use super::param::{ADMISSION, Kind, Param};
use super::second_chance::SecondChanceBudget;
use super::{Entry, Facts, Id, Mark, Object, Past, Policy};
use crate::memory::prefetch;

pub const ENTRY: Entry = Entry::new(
    "s3-fifo",
    "a small probation queue before a main queue",
    "byte hit ratio under scans and crawlers",
    |spec| Box::new(S3Fifo::new(spec.number("small"))),
)
.taking(&[
    Param {
        name: "small",
        default: "0.1",
        about: "the probation queue's share of the bytes",
        kind: Kind::Fraction,
    },
    ADMISSION,
])
.needing_history();

const SMALL: usize = 0;
const MAIN: usize = 1;
/// The cap on an object's hit counter, which has two bits in the paper.
const MAX_HITS: u8 = 3;
/// Hits in the small queue that move an object to the main one.
const HITS_TO_PROMOTE: u8 = 2;

/// A stamp is `clock * STAMPS_A_TICK` plus a serial number, which orders the moves made within one
/// tick.
const STAMPS_A_TICK: u64 = 1 << 16;

#[derive(Clone, Copy, Zeroable)]
struct Slot {
    stamp: u64,
    queue: u8,
    hits: u8,
}

struct S3Fifo {
    small_share: f64,
    queues: Queues,
    slots: Column<Slot>,
    bytes: [u128; 2],
    objects: u32,
    last_stamp: u64,
    /// Evictions from the small queue so far. A ghost stores this number, from which its age in the
    /// ghost queue follows.
    ghosts_made: u32,
    second_chance: SecondChanceBudget,
}

impl S3Fifo {
    fn new(small_share: f64) -> Self {
        Self {
            small_share,
            queues: Queues::new(2),
            slots: Column::default(),
            bytes: [0; 2],
            objects: 0,
            last_stamp: 0,
            ghosts_made: 0,
            second_chance: SecondChanceBudget::default(),
        }
    }

    fn insert(&mut self, id: Id, new: Slot, facts: Facts) {
        *self.slots.slot(id) = new;
        self.queues.insert(new.queue.into(), id, new.stamp);
        self.bytes[usize::from(new.queue)] += u128::from(facts.of(id).size);
        self.objects += 1;
    }

    fn append(&mut self, id: Id, queue: usize, hits: u8, facts: Facts) {
        let now = facts.traffic.clock.saturating_mul(STAMPS_A_TICK);
        self.last_stamp = now.max(self.last_stamp).saturating_add(1);
        self.insert(
            id,
            Slot {
                stamp: self.last_stamp,
                queue: queue as u8,
                hits,
            },
            facts,
        );
    }

    fn queue_to_shrink(&self) -> usize {
        // Narrowed first, because converting 128 bits to a float takes a library call.
        let [small, main] =
            (self.bytes).map(|bytes| u64::try_from(bytes).unwrap_or(u64::MAX) as f64);
        let small_is_due = small > self.small_share * (small + main) || self.queues.is_empty(MAIN);
        if small_is_due { SMALL } else { MAIN }
    }
}

impl Policy for S3Fifo {
    fn expect_ids(&mut self, limit: Id) {
        self.queues.expect_ids(limit);
        self.slots = Column::for_ids(limit);
    }

    fn admit(&mut self, id: Id, past: Option<Past>, facts: Facts) {
        let is_ghost = past.is_some_and(|past| match past.memo {
            Some(place) => place != 0 && self.ghosts_made.wrapping_sub(place) < self.objects,
            None => past.idle < 2 * u64::from(self.objects),
        });
        self.append(id, if is_ghost { MAIN } else { SMALL }, 0, facts);
    }

    fn adopt(&mut self, id: Id, facts: Facts) {
        let object = facts.of(id);
        let hits = (object.refs - 1).min(MAX_HITS.into()) as u8;
        let stamp = object.last_used.saturating_mul(STAMPS_A_TICK);
        self.insert(
            id,
            Slot {
                stamp,
                queue: (hits > 0).into(),
                hits,
            },
            facts,
        );
    }

    fn restore(&mut self, id: Id, [stamp, place]: Mark, facts: Facts) {
        self.insert(
            id,
            Slot {
                stamp,
                queue: place as u8 & 1,
                hits: (place >> 1) as u8 & MAX_HITS,
            },
            facts,
        );
    }

    fn restore_order(&self, [stamp, _]: Mark) -> Option<u64> {
        Some(stamp)
    }

    fn hit(&mut self, id: Id, _idle: u64, _facts: Facts) {
        let hits = &mut self.slots[id as usize].hits;
        *hits = MAX_HITS.min(*hits + 1);
    }

    fn revise(&mut self, id: Id, before: &Object, facts: Facts) {
        let bytes = &mut self.bytes[usize::from(self.slots[id as usize].queue)];
        *bytes = *bytes - u128::from(before.size) + u128::from(facts.of(id).size);
    }

    fn remove(&mut self, id: Id, facts: Facts) {
        self.queues.remove(id);
        self.bytes[usize::from(self.slots[id as usize].queue)] -= u128::from(facts.of(id).size);
        self.objects -= 1;
    }

    fn victim(&mut self, _wanted: u64, facts: Facts) -> Option<Id> {
        self.second_chance.refill();
        loop {
            let queue = self.queue_to_shrink();
            let id = self
                .queues
                .oldest(queue, |id| self.slots[id as usize].stamp)?;
            let hits = self.slots[id as usize].hits;
            let needed = if queue == SMALL { HITS_TO_PROMOTE } else { 1 };
            if hits < needed || !self.second_chance.spend() {
                return Some(id);
            }
            self.remove(id, facts);
            self.append(id, MAIN, if queue == SMALL { 0 } else { hits - 1 }, facts);
        }
    }

    fn evicted(&mut self, id: Id, _facts: Facts) {
        if usize::from(self.slots[id as usize].queue) == SMALL {
            self.ghosts_made = self.ghosts_made.wrapping_add(1);
        }
    }

    fn mark(&self, id: Id, _facts: Facts) -> Mark {
        let Slot { stamp, queue, hits } = self.slots[id as usize];
        [stamp, u64::from(queue | hits << 1)]
    }

    fn memo(&self, id: Id) -> u32 {
        if usize::from(self.slots[id as usize].queue) == SMALL {
            self.ghosts_made
        } else {
            0
        }
    }

    fn value(&self, id: Id, _facts: Facts) -> f64 {
        self.slots[id as usize].hits.into()
    }

    fn state(&self) -> Vec<u64> {
        vec![
            self.last_stamp,
            self.ghosts_made.into(),
            self.second_chance.debt,
        ]
    }

    fn restore_state(&mut self, state: &[u64]) {
        if let [last_stamp, ghosts_made, debt] = *state {
            self.second_chance.debt = debt;
            (self.last_stamp, self.ghosts_made) = (last_stamp, ghosts_made as u32);
        }
    }

    fn likely_victims(&self, ids: &mut [Id]) -> usize {
        self.queues.first(self.queue_to_shrink(), ids)
    }

    fn prefetch(&self, id: Id) {
        prefetch(&self.slots, id as usize);
    }
}
