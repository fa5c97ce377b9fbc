//! Offline references, which know when each object is requested next (L. A. Belady, "A study of
//! replacement algorithms for a virtual-storage computer", 1966).
//!
//! Belady's rule is optimal only where all objects have one size. With sizes, the optimum is
//! NP-hard, and a good online policy can beat either of these: they are references, not bounds.

use std::collections::BTreeMap;
use std::num::NonZeroU64;

use anyhow::Result;

use super::replay::Order;
use super::spool::Spool;
use crate::trace::{KeyMap, Request, Totals};

/// The position of the next request for an object that has none.
const NEVER: NonZeroU64 = NonZeroU64::MAX;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reference {
    /// Evicts the object whose next request is farthest away.
    Belady,
    /// Evicts the greatest distance times size, among the farthest of each size class.
    BeladySize,
}

impl Reference {
    pub const ALL: [Self; 2] = [Self::Belady, Self::BeladySize];

    pub fn name(self) -> &'static str {
        match self {
            Self::Belady => "belady",
            Self::BeladySize => "belady-size",
        }
    }

    fn weight(self, size: u64) -> u64 {
        match self {
            Self::Belady => 1,
            Self::BeladySize => size,
        }
    }
}

/// For each request, the position of the next one for the same version of the same object.
pub fn next_requests(requests: &Spool<Request>) -> Result<Spool<u64>> {
    let mut spool = Spool::new()?;
    let mut upcoming = KeyMap::default();
    for range in requests.batches().rev() {
        let batch = requests.read(range.clone())?;
        let mut next = vec![0; batch.len()];
        for (at, request) in batch.iter().enumerate().rev() {
            if at % KeyMap::PREFETCH_BATCH == KeyMap::PREFETCH_BATCH - 1 {
                upcoming.prefetch(
                    batch[at + 1 - KeyMap::PREFETCH_BATCH..=at]
                        .iter()
                        .map(|request| request.key),
                );
            }
            // Position 0 is never a next request, so the `NEVER` stored for it is never read.
            let position = NonZeroU64::new(range.start + at as u64).filter(|_| !request.changed);
            next[at] = upcoming
                .insert(request.key, position.unwrap_or(NEVER))
                .unwrap_or(NEVER)
                .get();
        }
        spool.write(range.start, &next)?;
    }
    Ok(spool)
}

/// A cache run by an offline reference. It needs no keys: the position of an object's next request
/// identifies it.
pub struct OfflineCache {
    reference: Reference,
    capacity: u64,
    order: Order,
    /// For each size class (log2 of the weight), the cached sizes by position of next request.
    classes: [BTreeMap<u64, u64>; u64::BITS as usize],
    bytes: u128,
    now: u64,
    pub served: Totals,
}

impl OfflineCache {
    pub fn new(reference: Reference, capacity: u64, order: Order) -> Self {
        let classes = std::array::from_fn(|_| BTreeMap::new());
        Self {
            reference,
            capacity,
            order,
            classes,
            bytes: 0,
            now: 0,
            served: Totals::default(),
        }
    }

    pub fn play(&mut self, requests: &[Request], next_requests: &[u64]) {
        for (request, &next) in requests.iter().zip(next_requests) {
            if request.size <= self.capacity {
                self.serve(request, next);
            }
            self.now += 1;
        }
    }

    fn serve(&mut self, request: &Request, next: u64) {
        let class = self.reference.weight(request.size).ilog2() as usize;
        self.drop_overdue(class);
        if let Some(due) = self.classes[class]
            .first_entry()
            .filter(|soonest| *soonest.key() == self.now)
        {
            self.bytes -= u128::from(due.remove());
            self.served.add(request);
        }
        if self.order == Order::EvictFirst {
            self.trim_to(self.capacity - request.size);
        }
        // An object with no next request would be the next victim anyway.
        if next != NEVER.get() {
            self.classes[class].insert(next, request.size);
            self.bytes += u128::from(request.size);
            self.trim_to(self.capacity);
        }
    }

    /// Drops copies whose next request has passed. That happens if the request came with a size of
    /// another class.
    fn drop_overdue(&mut self, class: usize) {
        while let Some(overdue) = self.classes[class]
            .first_entry()
            .filter(|it| *it.key() < self.now)
        {
            self.bytes -= u128::from(overdue.remove());
        }
    }

    fn trim_to(&mut self, limit: u64) {
        if self.bytes > u128::from(limit) {
            (0..self.classes.len()).for_each(|class| self.drop_overdue(class));
        }
        while self.bytes > u128::from(limit) {
            let cost = |(next, size): (&u64, &u64)| {
                u128::from(next - self.now) * u128::from(self.reference.weight(*size))
            };
            let occupied = self.classes.iter_mut().filter(|class| !class.is_empty());
            let worst = occupied.max_by_key(|class| class.last_key_value().map(cost));
            let Some((_, size)) = worst.and_then(BTreeMap::pop_last) else {
                break;
            };
            self.bytes -= u128::from(size);
        }
    }
}
