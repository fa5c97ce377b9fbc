//! Demotes all objects of an origin together, once that origin has had no request for too long.
//!
//! An idle origin is much stronger evidence than an idle object, so its limit can be much shorter.

use bytemuck::Zeroable;
use lru::LruCache;

use super::horizons::Horizons;
use crate::policy::order::{Column, Queues};
use crate::policy::param::Span;
use crate::policy::{Facts, Id, MAX_ORIGINS, Moment, Origin};

#[derive(Clone, Copy, Zeroable)]
struct Slot {
    origin: Option<Origin>,
    is_queued: bool,
}

struct Site {
    /// The queue of the origin's objects with a count above 2. Those with a count of 2 are in the next
    /// queue.
    queue: usize,
    last_request: u64,
    /// The first and last tick of the origin's latest idle period that was longer than a turnover.
    idle_period: (u64, u64),
}

pub struct OriginAging {
    horizons: Horizons,
    /// In the order of their latest requests.
    sites: LruCache<Origin, Site>,
    slots: Column<Slot>,
    queues: Queues,
    /// The origins that this pass has yet to demote.
    due: Vec<Origin>,
}

impl OriginAging {
    pub fn new(idle: Span) -> Self {
        Self {
            horizons: Horizons::new(idle),
            sites: LruCache::unbounded(),
            slots: Column::default(),
            queues: Queues::new(2 * MAX_ORIGINS as u16),
            due: Vec::new(),
        }
    }

    pub fn expect_ids(&mut self, limit: Id) {
        self.slots = Column::for_ids(limit);
        self.queues.expect_ids(limit);
    }

    pub fn origin(&self, id: Id) -> Option<Origin> {
        self.slots[id as usize].origin
    }

    pub fn watch(&mut self, id: Id, origin: Option<Origin>, facts: Facts) {
        let refs = facts.of(id).refs;
        let site = origin.and_then(|origin| self.sites.peek(&origin));
        let queue = (site.filter(|_| refs > 1)).map(|site| site.queue + usize::from(refs == 2));
        let is_queued = queue.is_some();
        *self.slots.slot(id) = Slot { origin, is_queued };
        if let Some(queue) = queue {
            self.queues.insert(queue, id, facts.of(id).last_used);
        }
    }

    pub fn forget(&mut self, id: Id) {
        if std::mem::take(&mut self.slots[id as usize].is_queued) {
            self.queues.remove(id);
        }
    }

    /// Call after an object's count has changed.
    pub fn revise(&mut self, id: Id, facts: Facts) {
        self.forget(id);
        self.watch(id, self.origin(id), facts);
    }

    pub fn fetched(&mut self, id: Id, origin: Origin, facts: Facts) {
        self.requested(origin, facts.traffic.clock);
        self.forget(id);
        self.watch(id, Some(origin), facts);
    }

    pub fn hit(&mut self, id: Id, idle: u64, facts: Facts) {
        let (Some(origin), now) = (self.origin(id), facts.traffic.clock) else {
            return;
        };
        // `origin_idle=auto` derives its limit from how long hits were waited for. Here the wait is
        // the origin's idle time, not the object's: the length of the origin's latest long idle
        // period if this is the object's first request since that began, and otherwise zero.
        let (from, to) = self.requested(origin, now);
        let outlasted = if now - idle <= from { to - from } else { 0 };
        self.horizons.auto.hit_after(outlasted);
        self.revise(id, facts);
    }

    pub fn evicted(&mut self, residents: u64, clock: u64) -> bool {
        self.horizons.evicted(residents, clock)
    }

    pub fn begin_pass(&mut self, moment: &Moment) {
        self.horizons.advance(moment);
        let horizon = self.horizons.first.max(self.horizons.second);
        let quiet = (self.sites.iter().rev()).take_while(|(_, site)| site.last_request < horizon);
        self.due = quiet.map(|(&origin, _)| origin).collect();
    }

    /// The next object of the pass and its new, lower count. [`Self::revise`] must follow.
    pub fn demote(&mut self, facts: Facts) -> Option<(Id, u32)> {
        loop {
            let site = self.sites.peek(self.due.last()?);
            if let Some(demotion) = site.and_then(|site| self.demote_in(site, facts)) {
                return Some(demotion);
            }
            self.due.pop();
        }
    }

    fn demote_in(&self, site: &Site, facts: Facts) -> Option<(Id, u32)> {
        let oldest = |queue| self.queues.oldest(queue, facts.last_used());
        if site.last_request < self.horizons.second {
            Some((oldest(site.queue).or(oldest(site.queue + 1))?, 1))
        } else if site.last_request < self.horizons.first {
            Some((oldest(site.queue)?, 2))
        } else {
            None
        }
    }

    /// Notes a request to an origin, and returns its latest long idle period.
    fn requested(&mut self, origin: Origin, now: u64) -> (u64, u64) {
        let Some(site) = self.sites.get_mut(&origin) else {
            self.add(origin, now, (0, 0));
            return (0, 0);
        };
        let quiet = now.saturating_sub(site.last_request);
        if (self.horizons.auto.turnover()).is_some_and(|turnover| quiet > turnover) {
            site.idle_period = (site.last_request, now);
        }
        site.last_request = now;
        site.idle_period
    }

    fn add(&mut self, origin: Origin, last_request: u64, idle_period: (u64, u64)) {
        if let Some(queue) = self.free_queue() {
            let site = Site {
                queue,
                last_request,
                idle_period,
            };
            self.sites.put(origin, site);
        }
    }

    /// A pair of queues for a new origin. A full table drops its longest idle origin, but only if
    /// none of that origin's objects has a count above 1.
    fn free_queue(&mut self) -> Option<usize> {
        if self.sites.len() < MAX_ORIGINS {
            return Some(2 * self.sites.len());
        }
        let queue = self.sites.peek_lru()?.1.queue;
        let is_spent = self.queues.is_empty(queue) && self.queues.is_empty(queue + 1);
        is_spent.then(|| self.sites.pop_lru()).map(|_| queue)
    }

    /// The saved state, followed by `rest`.
    pub fn state(&self, rest: Vec<u64>) -> Vec<u64> {
        let horizons = self.horizons.state();
        let sites = self.sites.iter().rev().flat_map(|(origin, site)| {
            let (from, to) = site.idle_period;
            [origin.get().into(), site.last_request, from, to]
        });
        let sites: Vec<_> = sites.collect();
        let lengths = vec![horizons.len() as u64, sites.len() as u64];
        [lengths, horizons, sites, rest].concat()
    }

    /// Returns the words that follow its own, or `None` if the state is damaged.
    pub fn restore_state<'a>(&mut self, state: &'a [u64]) -> Option<&'a [u64]> {
        let (&[horizons, sites], mut rest) = state.split_first_chunk()?;
        (self.horizons).restore_state(rest.split_off(..horizons as usize)?);
        for &[origin, last_request, from, to] in rest.split_off(..sites as usize)?.as_chunks().0 {
            let origin = Origin::new(origin as u32).filter(|it| !self.sites.contains(it))?;
            self.add(origin, last_request, (from.min(to), to));
        }
        Some(rest)
    }
}
