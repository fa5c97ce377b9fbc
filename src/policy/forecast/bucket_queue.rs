//! A bucket queue that finds the object of the lowest rank, and the one whose re-rank deadline is
//! first.
//!
//! Ranks are rounded to levels, and the times for which they are valid to powers of two, called
//! deadline classes. Objects of the same level and class share a FIFO queue, whose oldest is due first.
//! So no operation depends on the number of objects.

use bytemuck::Zeroable;

use crate::memory::prefetch;
use crate::policy::Id;
use crate::policy::order::{Column, Entry, Heap, Queues};

/// A level is the bits of a rank from this one up, which makes sixteen levels for each doubling.
const LEVEL_SHIFT: u32 = 19;
/// The bits of the lowest level, 2^-80. Any lower rank counts as worthless.
const FIRST_LEVEL: u32 = (127 - 80) << (23 - LEVEL_SHIFT);
/// The number of levels, which reach up to 2^48.
const LEVELS: usize = 2048;

/// A rank of class `c` is due `2^c` ticks after it was made.
pub const DEADLINE_CLASSES: usize = 32;
/// The class of objects that were never ranked, which are due at once.
pub const UNRANKED: usize = DEADLINE_CLASSES - 1;

/// From its high bits down, a stamp holds the tick at which a rank was made, a serial number within
/// that tick, and the deadline class. The tick starts at this bit.
pub const TICK_SHIFT: u32 = 16;

/// Set in a slot's level if the rank is exact.
const EXACT: u16 = 1 << 15;
/// In `first_queues`, for a level that has never been used.
const NONE: u16 = u16::MAX;
/// In `deadline_positions`, for a queue that is not in the heap.
const NO_DEADLINE: u32 = u32::MAX;

/// An object's rank as it was last computed.
#[derive(Clone, Copy)]
pub struct CachedRank {
    pub rank: f32,
    /// Whether the rank is the object's value, rather than a lower bound or a value from before a hit.
    pub is_exact: bool,
    pub stamp: u64,
}

impl CachedRank {
    pub fn is_worthless(self) -> bool {
        level_of(self.rank) == 0
    }
}

/// Packed, as padding would cost six bytes an object.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, packed(2))]
struct Slot {
    stamp: u64,
    /// The level, and the [`EXACT`] bit.
    level: u16,
}

pub struct BucketQueue {
    slots: Column<Slot>,
    queues: Queues,
    /// The number of each level's queue for class 0. Its queues for the other classes follow.
    first_queues: [u16; LEVELS],
    /// For each level, a bit for each class that has objects.
    classes: [u32; LEVELS],
    /// A bit for each level that has objects.
    levels: [u64; LEVELS / 64],
    /// An entry for each queue with objects, timed no later than the deadline of its oldest.
    deadlines: Heap<u32>,
    /// Each queue's position in `deadlines`.
    deadline_positions: Vec<u32>,
    /// Ranks with a lower stamp are due, whatever their class.
    invalid_before: u64,
}

fn level_of(rank: f32) -> usize {
    ((rank.to_bits() >> LEVEL_SHIFT).saturating_sub(FIRST_LEVEL) as usize).min(LEVELS - 1)
}

fn rank_of(level: usize) -> f32 {
    match level + 1 {
        LEVELS => f32::INFINITY,
        _ => f32::from_bits((level as u32 + FIRST_LEVEL) << LEVEL_SHIFT),
    }
}

fn class_of(stamp: u64) -> usize {
    stamp as usize % DEADLINE_CLASSES
}

fn placed(positions: &mut [u32]) -> impl FnMut(Id, u32) {
    |queue, position| positions[queue as usize] = position
}

impl BucketQueue {
    pub fn new() -> Self {
        Self {
            slots: Column::default(),
            queues: Queues::new(0),
            first_queues: [NONE; LEVELS],
            classes: [0; LEVELS],
            levels: [0; LEVELS / 64],
            deadlines: Heap::new(),
            deadline_positions: Vec::new(),
            invalid_before: 0,
        }
    }

    pub fn expect_ids(&mut self, limit: Id) {
        self.slots = Column::for_ids(limit);
        self.queues.expect_ids(limit);
    }

    pub fn cached(&self, id: Id) -> CachedRank {
        let Slot { stamp, level } = self.slots[id as usize];
        CachedRank {
            rank: rank_of((level & !EXACT).into()),
            is_exact: level & EXACT != 0,
            stamp,
        }
    }

    pub fn make_inexact(&mut self, id: Id) {
        self.slots[id as usize].level &= !EXACT;
    }

    pub fn insert(&mut self, id: Id, cached: CachedRank) {
        let (level, stamp) = (level_of(cached.rank), cached.stamp);
        *self.slots.slot(id) = Slot {
            stamp,
            level: level as u16 | if cached.is_exact { EXACT } else { 0 },
        };
        if self.first_queues[level] == NONE {
            self.first_queues[level] = self.deadline_positions.len() as u16;
            self.deadline_positions
                .extend([NO_DEADLINE; DEADLINE_CLASSES]);
            self.queues.add(DEADLINE_CLASSES as u16);
        }
        let queue = self.queue(level, class_of(stamp));
        self.queues.insert(queue, id, stamp);
        self.classes[level] |= 1 << class_of(stamp);
        self.levels[level / 64] |= 1 << (level % 64);

        let deadline = self.deadline(queue, stamp);
        let positions = &mut self.deadline_positions;
        match positions[queue] {
            NO_DEADLINE => self.deadlines.push(deadline, placed(positions)),
            at if deadline.key() < self.deadlines.at(at).key() => {
                self.deadlines.replace(at, deadline, placed(positions))
            }
            _ => (),
        }
    }

    pub fn remove(&mut self, id: Id) {
        let Slot { stamp, level } = self.slots[id as usize];
        let level = usize::from(level & !EXACT);
        self.queues.remove(id);
        if self.queues.is_empty(self.queue(level, class_of(stamp))) {
            self.classes[level] &= !(1 << class_of(stamp));
            self.levels[level / 64] &= !(u64::from(self.classes[level] == 0) << (level % 64));
        }
    }

    fn lowest_level(&self) -> Option<usize> {
        let word = self.levels.iter().position(|&word| word != 0)?;
        Some(word * 64 + self.levels[word].trailing_zeros() as usize)
    }

    /// The lowest rank above level 0. Worthless objects lie there, and say nothing of the rank that
    /// others have to beat.
    pub fn lowest_rank(&self) -> f32 {
        let first = self.levels[0] & !1;
        let words = [first].into_iter().chain(self.levels[1..].iter().copied());
        let level = (0..).zip(words).find(|&(_, word)| word != 0);
        level.map_or(f32::INFINITY, |(at, word)| {
            rank_of(at * 64 + word.trailing_zeros() as usize)
        })
    }

    /// The next victim: of the lowest level, the oldest in the longest class, which is about the
    /// longest idle.
    pub fn lowest(&self) -> Option<Id> {
        let level = self.lowest_level()?;
        self.oldest(self.queue(level, self.classes[level].ilog2() as usize))
    }

    /// The oldest of each queue, in the order of [`BucketQueue::lowest`].
    pub fn lowest_ones(&self) -> impl Iterator<Item = Id> {
        let levels = self.lowest_level().unwrap_or(LEVELS)..LEVELS;
        levels.flat_map(move |level| {
            let classes = crate::policy::order::set_bits(self.classes[level].reverse_bits().into());
            classes.filter_map(move |class| {
                self.oldest(self.queue(level, DEADLINE_CLASSES - 1 - class))
            })
        })
    }

    /// The object with the earliest deadline, if that has passed by `now`.
    pub fn next_due(&mut self, now: u64) -> Option<Id> {
        loop {
            let deadline = *self.deadlines.lowest()?;
            if deadline.rank != 0 && deadline.stamp >> TICK_SHIFT > now {
                return None;
            }
            let queue = deadline.id as usize;
            let Some(id) = self.oldest(queue) else {
                self.deadlines
                    .remove(0, placed(&mut self.deadline_positions));
                self.deadline_positions[queue] = NO_DEADLINE;
                continue;
            };
            let exact = self.deadline(queue, self.slots[id as usize].stamp);
            if exact.key() == deadline.key() {
                return Some(id);
            }
            (self.deadlines).replace(0, exact, placed(&mut self.deadline_positions));
        }
    }

    pub fn invalid_before(&self) -> u64 {
        self.invalid_before
    }

    /// Makes every rank due that has a lower stamp.
    pub fn invalidate_before(&mut self, stamp: u64) {
        self.invalid_before = stamp;
        for queue in 0..self.deadline_positions.len() {
            let at = self.deadline_positions[queue];
            if at != NO_DEADLINE {
                let at_once = Entry {
                    rank: 0,
                    stamp: 0,
                    id: queue as Id,
                };
                (self.deadlines).replace(at, at_once, placed(&mut self.deadline_positions));
            }
        }
    }

    /// The heap entry of a queue whose oldest object has `stamp`. The entry's rank is 0 if it is due at
    /// once. Otherwise it is 1, and the entry's stamp holds the tick of the deadline.
    fn deadline(&self, queue: usize, stamp: u64) -> Entry<u32> {
        let (rank, stamp) = match class_of(stamp) {
            class if class == UNRANKED || stamp < self.invalid_before => (0, stamp),
            class => (1, stamp.saturating_add(1 << TICK_SHIFT << class)),
        };
        let id = queue as Id;
        Entry { rank, stamp, id }
    }

    fn queue(&self, level: usize, class: usize) -> usize {
        usize::from(self.first_queues[level]) + class
    }

    fn oldest(&self, queue: usize) -> Option<Id> {
        (self.queues).oldest(queue, |id| self.slots[id as usize].stamp)
    }

    /// The object that will probably be the oldest of the queue once `id` has left.
    pub fn next_in_queue(&self, id: Id) -> Option<Id> {
        self.queues.after(id)
    }

    pub fn prefetch(&self, id: Id) {
        prefetch(&self.slots, id as usize);
    }

    pub fn prefetch_links(&self, id: Id) {
        self.queues.prefetch(id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_and_the_first_due_are_those_that_a_scan_finds() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut queue, mut held) = (BucketQueue::new(), [None::<CachedRank>; 300]);
        for now in 100..20_000u64 {
            let id = random.usize(..held.len());
            if held[id].take().is_some() {
                queue.remove(id as Id);
            } else {
                // A victim that is given back has a stamp from the past.
                let stamp =
                    (now - random.u64(..100)) << TICK_SHIFT | (id * DEADLINE_CLASSES) as u64;
                let cached = CachedRank {
                    rank: 1.0 + random.f32(),
                    is_exact: random.bool(),
                    stamp: stamp | random.u64(9..14),
                };
                queue.insert(id as Id, cached);
                held[id] = Some(cached);
            }
            if now.is_multiple_of(5000) {
                queue.invalidate_before(now << TICK_SHIFT);
            }
            let all = || (0..).zip(held).filter_map(|(id, it)| Some((id, it?)));
            let least = all().map(|(_, it)| it.rank).min_by(f32::total_cmp);
            let named = queue.lowest().and_then(|id| held[id as usize]);
            assert!(named.map(|it| it.rank / (1.0 + 1.0 / 16.0)) <= least);
            assert_eq!(named.is_some(), least.is_some());

            let due_at = |it: CachedRank| match it.stamp < queue.invalid_before() {
                true => (0, it.stamp),
                false => (
                    (it.stamp >> TICK_SHIFT) + (1 << class_of(it.stamp)),
                    it.stamp % (1 << TICK_SHIFT),
                ),
            };
            let first = all().map(|(id, it)| (due_at(it), id)).min();
            let due = first.filter(|&((tick, _), _)| tick <= now);
            assert_eq!(queue.next_due(now), due.map(|(_, id)| id));
        }
    }
}
