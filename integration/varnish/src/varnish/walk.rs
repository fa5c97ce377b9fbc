//! Goes through a storage's LRU list from its oldest object, with the list locked for short steps.

use std::iter;

use super::object::Object;
use super::registry::Registry;
use super::storage::Storage;
use super::sys::Held;
use crate::account::DISORDER_SECONDS;
use crate::report::Handle;

/// Objects visited under one hold of the list's lock: some tens of microseconds.
const STEP: usize = 128;

/// The latest time at which Varnish put one of the `STEP` least recently used objects at the end of
/// the LRU list, plus `DISORDER_SECONDS`. Infinite if the list is empty.
pub fn lru_front(storage: &Storage) -> f64 {
    // SAFETY: an object leaves the list under its lock before it is freed.
    unsafe {
        let _held = Held::new(&raw mut (*storage.lru).lock);
        // The first object is not enough, because Varnish's LRU skips objects that are in use.
        let oldest = iter::successors(Object::new((*storage.lru).oldest), |o| o.next_in_lru());
        let latest = oldest.take(STEP).map(Object::moved_at).reduce(f64::max);
        latest.map_or(f64::INFINITY, |latest| latest + DISORDER_SECONDS)
    }
}

/// The time at which Varnish last put the least recently used object at the end of the LRU list, in
/// seconds by Varnish's clock. Infinite if the list is empty.
pub fn oldest_use(storage: &Storage) -> f64 {
    // SAFETY: as in `lru_front`.
    unsafe {
        let _held = Held::new(&raw mut (*storage.lru).lock);
        Object::new((*storage.lru).oldest).map_or(f64::INFINITY, Object::moved_at)
    }
}

/// Varnish's own counts of hits for the objects that were used last.
pub fn recent_hits(storage: &Storage) -> Vec<(Handle, u64)> {
    let lru = storage.lru;
    let mut counts = Vec::with_capacity(STEP);
    // SAFETY: as in `lru_front`.
    unsafe {
        let _held = Held::new(&raw mut (*lru).lock);
        let newest = Object::with_link((*lru).end, lru);
        let recent = iter::successors(newest, |object| object.previous_in_lru(lru));
        counts.extend(recent.take(STEP).map(|it| (it.handle(), it.hits())));
    }
    counts
}

/// An object that the walk has visited and registered.
#[derive(Clone, Copy)]
pub struct Visited {
    pub handle: Handle,
    /// False if the module has never seen it before.
    pub is_identified: bool,
    pub hits: u64,
    moved_at: f64,
}

/// A cursor in the LRU list. It misses no object, but may visit twice one that a hit moves to the
/// end.
#[derive(Default)]
pub struct Walk {
    /// The objects of the last step. The next step resumes after the last of them that has not
    /// moved, or else starts over.
    last_step: Vec<Visited>,
}

impl Walk {
    /// Returns up to `count` more objects, and whether they are the last.
    pub fn advance(
        &mut self,
        storage: &Storage,
        registry: &Registry,
        count: usize,
    ) -> (Vec<Visited>, bool) {
        let mut visited = Vec::new();
        let mut is_complete = false;
        while !is_complete && visited.len() < count {
            is_complete = self.step(storage, registry, STEP.min(count - visited.len()));
            visited.extend(&self.last_step);
        }
        (visited, is_complete)
    }

    fn step(&mut self, storage: &Storage, registry: &Registry, count: usize) -> bool {
        // SAFETY: an object leaves the list under its lock before it is freed, and joins it only
        // when it is whole. One that has moved or left has another time, or is no longer cached.
        unsafe {
            let _held = Held::new(&raw mut (*storage.lru).lock);
            let successor = |visited: &Visited| {
                registry.with(visited.handle, |object, _| {
                    let has_stayed = storage.holds(object)
                        && object.is_cached()
                        && object.moved_at() == visited.moved_at;
                    has_stayed.then(|| object.next_in_lru())
                })?
            };
            let resumed = self.last_step.iter().rev().find_map(successor);
            let mut next = resumed.unwrap_or_else(|| Object::new((*storage.lru).oldest));
            self.last_step.clear();
            while self.last_step.len() < count
                && let Some(object) = next
            {
                next = object.next_in_lru();
                self.last_step
                    .extend(
                        registry
                            .register_found(object)
                            .map(|is_identified| Visited {
                                handle: object.handle(),
                                is_identified,
                                hits: object.hits(),
                                moved_at: object.moved_at(),
                            }),
                    );
            }
            next.is_none()
        }
    }
}
