//! Chooses the next victim: the policy's lowest object, except where [`super::size_admission`] or
//! [`super::probation`] says otherwise.

use arrayvec::ArrayVec;

use super::size_admission::Pressure;
use super::{Store, probation};
use crate::policy::{Id, Mark, Object, Traffic};

/// Before each victim, the policy is told of about this number of newly stale copies at most. The rest
/// wait for the next victim.
const EXPIRIES_PER_VICTIM: usize = 32;
/// The most blocks of ids that are searched for newly stale copies before each victim.
const BLOCKS_PER_VICTIM: usize = 16;

/// An evicted object, with all that is needed to put it back.
#[derive(Clone, Copy)]
pub struct Victim {
    pub fingerprint: u64,
    pub object: Object,
    pub mark: Mark,
    /// Which ordering wrote the mark.
    pub generation: u32,
}

impl Store {
    /// Evicts one object, whose key `named` sees first.
    #[inline]
    pub fn evict(
        &mut self,
        mut pressure: Pressure,
        traffic: &Traffic,
        named: impl FnOnce(&[u8], u64),
    ) -> Option<Victim> {
        // LRU stays plain LRU, or `auto` could neither see nor undo a loss that its admission causes.
        pressure.admits_by_size &= self.spec().needs_model();
        self.prefetch_victims();
        self.report_expiries(traffic);
        let rejected = pressure
            .stored
            .then(|| self.rejected(pressure, traffic))
            .flatten();
        let id = rejected.or_else(|| self.lowest(pressure, traffic))?;
        let facts = self.table.facts(traffic);
        let victim = Victim {
            fingerprint: self.table.fingerprint(id),
            object: facts.of(id),
            mark: self.live.policy.mark(id, facts),
            generation: self.generation,
        };
        named(&self.table.text(id), victim.object.size);
        // A rejected object is not the policy's lowest, so it must not age the policy.
        if rejected.is_none() {
            self.live.policy.evicted(id, facts);
        }
        if pressure.stored && self.is_large(victim.object.size, 0, pressure) {
            match self.newest == Some(victim.fingerprint) {
                true => (self.size_admission).refused(
                    victim.fingerprint,
                    traffic.clock,
                    self.table.len(),
                ),
                false => self.size_admission.forget(victim.fingerprint),
            }
        }
        let payoff = victim.object.payoff.after_eviction(victim.object.refs);
        self.leave_ghost(
            id,
            victim.fingerprint,
            Object {
                payoff,
                ..victim.object
            },
            traffic,
        );
        if let Some(names) = &mut self.names {
            names.note_victim(id, victim.fingerprint);
        }
        self.depart(id, victim.fingerprint, traffic);
        self.prefetch_next_victim();
        Some(victim)
    }

    #[inline]
    fn report_expiries(&mut self, traffic: &Traffic) {
        if !self.spec().needs_model() {
            return;
        }
        let mut reported = 0;
        for _ in 0..BLOCKS_PER_VICTIM {
            match self.expire_block(traffic) {
                Some(ids) if reported + ids.len() < EXPIRIES_PER_VICTIM => reported += ids.len(),
                _ => break,
            }
        }
    }

    #[inline]
    fn is_large(&self, size: u64, refusals: u32, pressure: Pressure) -> bool {
        pressure.is_large(size, self.table.len() - 1, refusals)
    }

    /// A large new object that is evicted before all others. Either it exceeds the whole cache, or the
    /// store admits by size and the object is on its first request, is larger than all other objects
    /// without a hit together, is of a size that has not been reused, and is not on probation.
    fn rejected(&mut self, pressure: Pressure, traffic: &Traffic) -> Option<Id> {
        while let Some(fingerprint) = self.size_admission.next_arrival() {
            let Some(id) = self.table.find_fingerprint(fingerprint) else {
                continue;
            };
            let Object { size, refs, .. } = self.table.get(id);
            if !self.is_large(size, 0, pressure) {
                continue;
            }
            if size > pressure.limit() {
                return Some(id);
            }
            if pressure.admits_by_size && refs == 1 {
                let is_on_probation = traffic.limits.is_some_and(|limits| limits.passes_ranges)
                    && (self.probation).grant(fingerprint, size, &self.table, traffic.clock);
                let displaces_hits = size > self.table.bytes_without_hit_besides(size);
                if !self.size_admission.is_size_reused(size) && !is_on_probation && displaces_hits {
                    return Some(id);
                }
            }
        }
        None
    }

    /// The policy's lowest object that is not spared, or its very lowest if all are.
    #[inline]
    fn lowest(&mut self, pressure: Pressure, traffic: &Traffic) -> Option<Id> {
        let facts = self.table.facts(traffic);
        let first = self.live.policy.victim(pressure.wanted, facts)?;
        if !self.is_spared(first, pressure, traffic) {
            return Some(first);
        }
        let mut spared = ArrayVec::<_, { probation::MAX_OBJECTS + 1 }>::new();
        let mut next = Some(first);
        while let Some(id) = next
            && (spared.is_empty() || !spared.is_full() && self.is_on_probation(id, traffic))
        {
            let policy = &mut self.live.policy;
            spared.push((id, policy.mark(id, facts)));
            policy.remove(id, facts);
            next = policy.victim(pressure.wanted, facts);
        }
        for (id, mark) in spared.into_iter().rev() {
            self.live.policy.restore(id, mark, facts);
        }
        next.or(Some(first))
    }

    #[inline]
    fn is_on_probation(&self, id: Id, traffic: &Traffic) -> bool {
        (self.probation).covers(|| self.table.fingerprint(id), traffic.clock)
    }

    /// Whether an object is protected from eviction. Those on probation are. So is the newest object,
    /// unless it is large or the policy has `admission=true`.
    #[inline]
    fn is_spared(&self, id: Id, pressure: Pressure, traffic: &Traffic) -> bool {
        if pressure.admits_by_size && self.is_on_probation(id, traffic) {
            return true;
        }
        if !pressure.stored || self.live.spec.admits_first() || self.table.len() == 1 {
            return false;
        }
        let fingerprint = self.table.fingerprint(id);
        self.newest == Some(fingerprint) && {
            let refusals =
                (self.size_admission).refusals(fingerprint, traffic.clock, self.table.len());
            !self.is_large(self.table.get(id).size, refusals, pressure)
        }
    }
}
