//! Queues of objects in the order of a stamp, such as the time of last use.

use bytemuck::Zeroable;

use super::{Column, Entry, Heap, fill};
use crate::memory::warm;
use crate::policy::Id;

/// Links at or above this name a queue rather than an object: `END + q` ends the list of queue `q`,
/// and `LATE + q` as `prev` puts the object in the heap of `q`, at position `next`.
const END: u32 = u32::MAX - 0x1_ffff;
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

/// A fixed number of queues; an object is in at most one.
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
        let empty = |queue| Queue {
            ends: Link {
                prev: END + queue,
                next: END + queue,
            },
            highest_stamp: 0,
            late: Heap::new(),
        };
        Self {
            links: Column::default(),
            queues: (0..u32::from(count)).map(empty).collect(),
        }
    }

    pub fn expect_ids(&mut self, limit: Id) {
        self.links = Column::for_ids(limit);
    }

    pub fn insert(&mut self, queue: usize, id: Id, stamp: u64) {
        self.links.slot(id);
        let end = END + queue as u32;
        let Queue {
            ends,
            highest_stamp,
            late,
        } = &mut self.queues[queue];
        if stamp < *highest_stamp && ends.next != end {
            self.links[id as usize].prev = LATE + queue as u32;
            late.push(Entry { rank: 0, stamp, id }, |id, at| {
                self.links[id as usize].next = at
            });
            return;
        }
        *highest_stamp = stamp;
        let prev = std::mem::replace(&mut ends.prev, id);
        self.link(prev).next = id;
        self.links[id as usize] = Link { prev, next: end };
    }

    pub fn remove(&mut self, id: Id) {
        let Link { prev, next } = self.links[id as usize];
        if prev >= LATE {
            let late = &mut self.queues[(prev - LATE) as usize].late;
            late.remove(next, |id, at| self.links[id as usize].next = at);
        } else {
            self.link(prev).next = next;
            self.link(next).prev = prev;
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

    pub fn warm(&self, id: Id) {
        warm(&self.links, id as usize);
    }

    /// Warms what unlinking the object will touch.
    pub fn warm_neighbours(&self, id: Id) {
        if let Some(&Link { prev, next }) = self.links.get(id as usize) {
            self.warm(prev);
            self.warm(next);
        }
    }

    fn link(&mut self, at: u32) -> &mut Link {
        match at.checked_sub(END) {
            Some(queue) => &mut self.queues[queue as usize].ends,
            None => &mut self.links[at as usize],
        }
    }
}
