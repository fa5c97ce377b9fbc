//! Queues of objects in the order of a stamp, such as the time of last use.

use bytemuck::Zeroable;

use super::{Column, Entry, Heap, fill};
use crate::memory::prefetch;
use crate::policy::Id;

/// Links from this value up name a queue rather than an object: `END + q` ends the list of queue `q`.
const END: u32 = u32::MAX - 0x1_ffff;
/// An object whose `prev` is `LATE + q` is in the heap of queue `q`, at the position `next`.
const LATE: u32 = END + 0x1_0000;

#[derive(Clone, Copy, Zeroable)]
struct Link {
    prev: u32,
    next: u32,
}

struct Queue {
    /// `next` is the oldest of the list and `prev` the newest.
    ends: Link,
    highest_stamp: u64,
    late: Heap<u32>,
}

/// Numbered queues; an object is in at most one.
///
/// Stamps nearly always arrive in order, and then a queue is a linked list. One that arrives late
/// (a victim given back, an object adopted in a swap) would need a walk to find its place, so it
/// waits in a heap beside the list instead, and the order stays exact.
pub struct Queues {
    links: Column<Link>,
    queues: Vec<Queue>,
}

impl Queues {
    pub fn new(count: u16) -> Self {
        let mut queues = Self {
            links: Column::default(),
            queues: Vec::new(),
        };
        queues.add(count);
        queues
    }

    /// Adds empty queues, up to 65,536 in all.
    pub fn add(&mut self, count: u16) {
        let empty = |queue| Queue {
            ends: Link {
                prev: END + queue,
                next: END + queue,
            },
            highest_stamp: 0,
            late: Heap::new(),
        };
        let first = self.queues.len() as u32;
        (self.queues).extend((first..first + u32::from(count)).map(empty));
    }

    pub fn expect_ids(&mut self, limit: Id) {
        self.links = Column::for_ids(limit);
    }

    /// Returns whether the object may now be the oldest.
    #[inline]
    pub fn insert(&mut self, queue: usize, id: Id, stamp: u64) -> bool {
        self.links.slot(id);
        let end = END + queue as u32;
        let Queue {
            ends,
            highest_stamp,
            ..
        } = &mut self.queues[queue];
        if stamp < *highest_stamp && ends.next != end {
            return self.insert_ranked(queue, id, 0, stamp);
        }
        *highest_stamp = stamp;
        let prev = std::mem::replace(&mut ends.prev, id);
        self.link(prev).next = id;
        self.links[id as usize] = Link { prev, next: end };
        prev == end
    }

    /// Inserts into the queue's heap, where a lower rank counts as older. A queue that is given ranks
    /// above zero must be filled by this method alone.
    pub fn insert_ranked(&mut self, queue: usize, id: Id, rank: u32, stamp: u64) -> bool {
        self.links.slot(id).prev = LATE + queue as u32;
        let placed = |id: Id, at| self.links[id as usize].next = at;
        (self.queues[queue].late).push(Entry { rank, stamp, id }, placed);
        self.links[id as usize].next == 0
    }

    /// Returns the object's queue, if it may have been the oldest there.
    #[inline]
    pub fn remove(&mut self, id: Id) -> Option<usize> {
        let Link { prev, next } = self.links[id as usize];
        if prev >= LATE {
            let late = &mut self.queues[(prev - LATE) as usize].late;
            late.remove(next, |id, at| self.links[id as usize].next = at);
            (next == 0).then_some((prev - LATE) as usize)
        } else {
            self.link(prev).next = next;
            self.link(next).prev = prev;
            prev.checked_sub(END).map(|queue| queue as usize)
        }
    }

    pub fn requeue(&mut self, queue: usize, id: Id, stamp: u64) {
        self.remove(id);
        self.insert(queue, id, stamp);
    }

    /// The object with the lowest stamp. `stamp_of` gives the stamp that an object was inserted with.
    pub fn oldest(&self, queue: usize, stamp_of: impl Fn(Id) -> u64) -> Option<Id> {
        let Queue { ends, late, .. } = &self.queues[queue];
        let listed = (ends.next < END).then_some(ends.next);
        match late.lowest() {
            Some(late) if listed.is_none_or(|id| late.stamp < stamp_of(id)) => Some(late.id),
            _ => listed,
        }
    }

    pub fn is_empty(&self, queue: usize) -> bool {
        let Queue { ends, late, .. } = &self.queues[queue];
        ends.next >= END && late.lowest().is_none()
    }

    /// Fills `ids` from the old end of a queue's list, and returns how many there were.
    pub fn first(&self, queue: usize, ids: &mut [Id]) -> usize {
        let listed = |id: u32| (id < END).then_some(id);
        let first = listed(self.queues[queue].ends.next);
        fill(
            ids,
            std::iter::successors(first, |&id| listed(self.links[id as usize].next)),
        )
    }

    /// The next younger object of the same list.
    pub fn after(&self, id: Id) -> Option<Id> {
        let Link { prev, next } = self.links[id as usize];
        (prev < LATE && next < END).then_some(next)
    }

    pub fn prefetch(&self, id: Id) {
        prefetch(&self.links, id as usize);
    }

    /// Prefetches what unlinking the object will touch.
    pub fn prefetch_neighbours(&self, id: Id) {
        match self.links.get(id as usize) {
            Some(&Link { prev, next }) if prev >= LATE => {
                self.queues[(prev - LATE) as usize].late.prefetch(next)
            }
            Some(&Link { prev, next }) => {
                self.prefetch(prev);
                self.prefetch(next);
            }
            None => (),
        }
    }

    fn link(&mut self, at: u32) -> &mut Link {
        match at.checked_sub(END) {
            Some(queue) => &mut self.queues[queue as usize].ends,
            None => &mut self.links[at as usize],
        }
    }
}
