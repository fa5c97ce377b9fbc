//! Turns a formula into a policy: the lowest value goes first, then the least recently used.

use super::order::{Column, Entry, Tournament};
use super::{Facts, Id, Mark, Object, Past, Policy, Traffic};
use crate::memory::prefetch;

/// A value for each object, fixed until that object's next event.
///
/// A formula may keep one number for each object, called its credit, such as LUV's heat. It may also
/// keep one number for the whole cache, called the floor, such as GreedyDual's inflation value `L`.
pub trait Formula: Send + 'static {
    fn value(&self, credit: f64, floor: f64, object: &Object, traffic: &Traffic) -> f64;

    /// The credit of an object judged by its facts alone.
    fn credit(&self, _floor: f64, _object: &Object) -> f64 {
        0.0
    }

    /// The credit of an object that comes back after `idle` ticks, or is hit after them.
    fn credit_on_reference(&self, _before: f64, _idle: u64, floor: f64, object: &Object) -> f64 {
        self.credit(floor, object)
    }

    /// Whether history should carry the credit over an eviction.
    const CREDIT_SURVIVES: bool = false;

    const FIRST_FLOOR: f64 = 0.0;

    /// The floor once an object of this value has been evicted.
    fn floor_after(&self, floor: f64, _value: f64, _victim: &Object, _traffic: &Traffic) -> f64 {
        floor
    }
}

pub struct Ranked<F> {
    formula: F,
    floor: f64,
    ranks: Tournament,
    credits: Column<f64>,
}

pub fn ranked<F: Formula>(formula: F) -> Box<dyn Policy> {
    Box::new(Ranked {
        formula,
        floor: F::FIRST_FLOOR,
        ranks: Tournament::default(),
        credits: Column::default(),
    })
}

impl<F: Formula> Ranked<F> {
    fn rank(&mut self, id: Id, credit: f64, facts: Facts) {
        let value = (self.formula).value(credit, self.floor, &facts.of(id), facts.traffic);
        self.restore(id, [Entry::rank_of(value), credit.to_bits()], facts);
    }
}

impl<F: Formula> Policy for Ranked<F> {
    fn expect_ids(&mut self, limit: Id) {
        self.ranks = Tournament::for_ids(limit);
        self.credits = Column::for_ids(limit);
    }

    fn admit(&mut self, id: Id, past: Option<Past>, facts: Facts) {
        let Some(Past {
            idle,
            memo: Some(memo),
        }) = past.filter(|_| F::CREDIT_SURVIVES)
        else {
            return self.adopt(id, facts);
        };
        let before = f64::from(f32::from_bits(memo));
        let credit = self
            .formula
            .credit_on_reference(before, idle, self.floor, &facts.of(id));
        self.rank(id, credit, facts);
    }

    fn adopt(&mut self, id: Id, facts: Facts) {
        self.rank(id, self.formula.credit(self.floor, &facts.of(id)), facts);
    }

    fn restore(&mut self, id: Id, [rank, credit]: Mark, facts: Facts) {
        *self.credits.slot(id) = f64::from_bits(credit);
        self.ranks.set(id, rank, facts);
    }

    fn hit(&mut self, id: Id, idle: u64, facts: Facts) {
        let before = self.credits[id as usize];
        let credit = self
            .formula
            .credit_on_reference(before, idle, self.floor, &facts.of(id));
        self.rank(id, credit, facts);
    }

    fn revise(&mut self, id: Id, _before: &Object, facts: Facts) {
        self.rank(id, self.credits[id as usize], facts);
    }

    fn remove(&mut self, id: Id, facts: Facts) {
        self.ranks.remove(id, facts);
    }

    fn victim(&mut self, _wanted: u64, _facts: Facts) -> Option<Id> {
        self.ranks.lowest()
    }

    fn evicted(&mut self, id: Id, facts: Facts) {
        let value = Entry::value_of(self.ranks.rank(id));
        self.floor = self
            .formula
            .floor_after(self.floor, value, &facts.of(id), facts.traffic);
    }

    fn mark(&self, id: Id, _facts: Facts) -> Mark {
        [self.ranks.rank(id), self.credits[id as usize].to_bits()]
    }

    fn memo(&self, id: Id) -> u32 {
        match F::CREDIT_SURVIVES {
            true => (self.credits[id as usize] as f32).to_bits(),
            false => 0,
        }
    }

    fn value(&self, id: Id, _facts: Facts) -> f64 {
        Entry::value_of(self.ranks.rank(id))
    }

    fn state(&self) -> Vec<u64> {
        vec![self.floor.to_bits()]
    }

    fn restore_state(&mut self, state: &[u64]) {
        self.floor = state
            .first()
            .copied()
            .map_or(F::FIRST_FLOOR, f64::from_bits);
    }

    fn likely_victims(&self, ids: &mut [Id]) -> usize {
        self.ranks.top(ids)
    }

    fn prefetch(&self, id: Id) {
        prefetch(&self.credits, id as usize);
        self.ranks.prefetch(id);
    }

    fn prefetch_neighbours(&self, id: Id) {
        self.ranks.prefetch_wins(id);
    }
}
