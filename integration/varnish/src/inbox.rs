//! A queue from thousands of threads to one. It is striped into lanes, so that writers seldom
//! contend for a lock, and the reader merges the lanes by timestamp.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::barrier::lock;

/// The number of stripes. Each thread always writes to the same one.
const LANES: usize = 64;
/// The number of items in a lane at which the reader is woken.
const BUSY_LANE: usize = 512;
/// The number of items in a lane from which [`Inbox::offer`] drops new ones.
const FULL_LANE: usize = 8192;

/// Aligned, so that no two share a cache line.
#[repr(align(128))]
struct Lane<T>(Mutex<Vec<(Instant, T)>>);

pub struct Inbox<T> {
    lanes: [Lane<T>; LANES],
    is_woken: Mutex<bool>,
    wakeup: Condvar,
}

impl<T> Inbox<T> {
    pub fn new() -> Self {
        Self {
            lanes: std::array::from_fn(|_| Lane(Mutex::default())),
            is_woken: Mutex::new(false),
            wakeup: Condvar::new(),
        }
    }

    /// Adds an item unless its lane is full, and says whether it did.
    pub fn offer(&self, item: T) -> bool {
        self.push_within(FULL_LANE, item)
    }

    /// Adds an item even to a full lane. For items that must not be lost, and whose number is
    /// bounded elsewhere.
    pub fn push(&self, item: T) {
        self.push_within(usize::MAX, item);
    }

    fn push_within(&self, limit: usize, item: T) -> bool {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static LANE: usize = THREADS.fetch_add(1, Relaxed) % LANES);

        let mut lane = lock(&self.lanes[LANE.with(|lane| *lane)].0);
        let waiting = lane.len();
        if waiting < limit {
            // The clock is read under the lock, so that `drain` finds every item older than its own
            // start.
            lane.push((Instant::now(), item));
        }
        drop(lane);
        if waiting == BUSY_LANE {
            self.wake();
        }
        waiting < limit
    }

    /// Appends the items that have come, the oldest first.
    pub fn drain(&self, items: &mut Vec<(Instant, T)>) {
        let started = Instant::now();
        for lane in &self.lanes {
            let mut lane = lock(&lane.0);
            let due = lane.partition_point(|(at, _)| *at <= started);
            items.extend(lane.drain(..due));
            lane.shrink_to(2 * BUSY_LANE);
        }
        items.sort_by_key(|(at, _)| *at);
    }

    pub fn wake(&self) {
        *lock(&self.is_woken) = true;
        self.wakeup.notify_one();
    }

    /// Returns early if [`Self::wake`] was called since the last wait.
    pub fn wait(&self, limit: Duration) {
        let waited = (self.wakeup).wait_timeout_while(lock(&self.is_woken), limit, |woken| !*woken);
        *waited.unwrap_or_else(PoisonError::into_inner).0 = false;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::thread;

    #[test]
    fn items_keep_their_order_across_threads_and_drains() {
        const ITEMS: u32 = 40_000;
        let (inbox, next) = (Inbox::new(), Mutex::new(0..ITEMS));
        let mut items = Vec::new();
        thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    while let mut numbers = lock(&next)
                        && let Some(number) = numbers.next()
                    {
                        inbox.push(number);
                    }
                });
            }
            while items.len() < ITEMS as usize {
                let mut drained = Vec::new();
                inbox.drain(&mut drained);
                items.extend(drained.into_iter().map(|(_, number)| number));
            }
        });
        assert!(items.into_iter().eq(0..ITEMS));
    }

    #[test]
    fn a_full_lane_has_woken_the_reader_and_takes_only_what_must_not_be_lost() {
        let inbox = Inbox::new();
        assert!((0..FULL_LANE).all(|number| inbox.offer(number)));
        assert!(!inbox.offer(1));
        inbox.push(7);
        inbox.wait(Duration::MAX);
        let mut items = Vec::new();
        inbox.drain(&mut items);
        assert_eq!((items.len(), items[FULL_LANE].1), (FULL_LANE + 1, 7));
    }
}
