//! Makes a policy of a value that decays with idle time, without scanning every object for a victim.
//!
//! The value is a weight, fixed at the object's latest event, times a factor that falls while the
//! object is idle. Objects of about the same weight share a band, longest idle first, and the victim is
//! the lowest of the bands' heads. Its value is less than `2^(1/4)`, or 1.19, times the true minimum.

use std::collections::BTreeMap;

use bytemuck::Zeroable;

use super::order::{Column, Entry, Heap};
use super::{Facts, Id, Mark, Object, Origin, Past, Policy, Traffic};

/// Bands for each doubling of the weight. More bands give a more exact victim, and cost more to
/// compare.
const BANDS_PER_DOUBLING: f64 = 4.0;

/// An object's position. A lower tier is evicted first whatever the values; within a band, the lower
/// rank is.
pub struct Place {
    pub tier: u8,
    pub band: i16,
    pub rank: u64,
}

impl Place {
    pub fn waiting_since(tick: u64, weight: f64) -> Self {
        Self {
            tier: 0,
            band: (weight.log2() * BANDS_PER_DOUBLING).floor() as i16,
            rank: tick,
        }
    }
}

/// A decaying value. It may learn from the traffic, and may keep 64 bits for each object, called its
/// note.
pub trait FadingFormula: Send + 'static {
    fn weight(&self, note: u64, object: &Object, traffic: &Traffic) -> f64;

    /// The factor by which the weight has decayed at the tick `now`. It must never rise with the idle
    /// time.
    fn fading(&self, note: u64, object: &Object, now: u64) -> f64;

    fn place(&self, weight: f64, _note: u64, object: &Object) -> Place {
        Place::waiting_since(object.last_used, weight)
    }

    /// The note of an object judged by its facts alone.
    fn note(&self, _object: &Object) -> u64 {
        0
    }

    /// The note of a newly admitted object. The history keeps the lower 32 bits of an evicted object's
    /// note, as its memo.
    fn admitted(&mut self, _past: Option<Past>, object: &Object) -> u64 {
        self.note(object)
    }

    fn hit(&mut self, note: u64, _idle: u64, _object: &Object) -> u64 {
        note
    }

    fn fetched(&mut self, note: u64, _origin: Origin, _object: &Object) -> u64 {
        note
    }

    fn revised(&mut self, _note: u64, _before: &Object, _object: &Object) {}

    fn state(&self) -> Vec<u64> {
        Vec::new()
    }

    fn restore_state(&mut self, _state: &[u64]) {}
}

#[derive(Clone, Copy, Zeroable)]
struct Slot {
    weight: f64,
    note: u64,
    position: u32,
    tier: u8,
    band: i16,
}

struct Banded<A> {
    formula: A,
    /// The bands, by tier and number. The range of a float limits them to 8,400 a tier; traffic fills
    /// about 100.
    bands: BTreeMap<(u8, i16), Heap>,
    slots: Column<Slot>,
}

pub fn banded(formula: impl FadingFormula) -> Box<dyn Policy> {
    Box::new(Banded {
        formula,
        bands: BTreeMap::new(),
        slots: Column::default(),
    })
}

fn placed(slots: &mut [Slot]) -> impl FnMut(Id, u32) {
    |id, position| slots[id as usize].position = position
}

impl<A: FadingFormula> Banded<A> {
    fn note(&self, id: Id) -> u64 {
        self.slots[id as usize].note
    }

    fn insert(&mut self, id: Id, note: u64, facts: Facts) {
        let weight = self.formula.weight(note, &facts.of(id), facts.traffic);
        self.restore(id, [weight.to_bits(), note], facts);
    }

    fn reweigh(&mut self, id: Id, note: u64, facts: Facts) {
        self.remove(id, facts);
        self.insert(id, note, facts);
    }
}

impl<A: FadingFormula> Policy for Banded<A> {
    fn expect_ids(&mut self, limit: Id) {
        self.slots = Column::for_ids(limit);
    }

    fn admit(&mut self, id: Id, past: Option<Past>, facts: Facts) {
        let note = self.formula.admitted(past, &facts.of(id));
        self.insert(id, note, facts);
    }

    fn fetched(&mut self, id: Id, origin: Origin, facts: Facts) {
        let note = self.formula.fetched(self.note(id), origin, &facts.of(id));
        self.reweigh(id, note, facts);
    }

    fn adopt(&mut self, id: Id, facts: Facts) {
        self.insert(id, self.formula.note(&facts.of(id)), facts);
    }

    fn restore(&mut self, id: Id, [weight, note]: Mark, facts: Facts) {
        let (weight, object) = (f64::from_bits(weight), facts.of(id));
        let Place { tier, band, rank } = self.formula.place(weight, note, &object);
        *self.slots.slot(id) = Slot {
            weight,
            note,
            position: 0,
            tier,
            band,
        };
        let stamp = object.last_used;
        let heap = self.bands.entry((tier, band)).or_insert_with(Heap::new);
        heap.push(Entry { rank, stamp, id }, placed(&mut self.slots));
    }

    fn hit(&mut self, id: Id, idle: u64, facts: Facts) {
        let note = self.formula.hit(self.note(id), idle, &facts.of(id));
        self.reweigh(id, note, facts);
    }

    fn revise(&mut self, id: Id, before: &Object, facts: Facts) {
        self.formula.revised(self.note(id), before, &facts.of(id));
        self.reweigh(id, self.note(id), facts);
    }

    fn remove(&mut self, id: Id, _facts: Facts) {
        let slot = self.slots[id as usize];
        if let Some(heap) = self.bands.get_mut(&(slot.tier, slot.band)) {
            heap.remove(slot.position, placed(&mut self.slots));
        }
    }

    fn victim(&mut self, _wanted: u64, facts: Facts) -> Option<Id> {
        let heads = (self.bands.iter()).filter_map(|(key, heap)| Some((key.0, heap.lowest()?.id)));
        let (lowest_tier, _) = heads.clone().next()?;
        (heads.map_while(|(tier, id)| (tier == lowest_tier).then_some(id))).min_by_key(|&id| {
            (
                Entry::rank_of(self.value(id, facts)),
                facts.of(id).last_used,
            )
        })
    }

    fn mark(&self, id: Id, _facts: Facts) -> Mark {
        [self.slots[id as usize].weight.to_bits(), self.note(id)]
    }

    fn memo(&self, id: Id) -> u32 {
        self.note(id) as u32
    }

    fn value(&self, id: Id, facts: Facts) -> f64 {
        let Slot { weight, note, .. } = self.slots[id as usize];
        weight * (self.formula).fading(note, &facts.of(id), facts.traffic.clock)
    }

    fn state(&self) -> Vec<u64> {
        self.formula.state()
    }

    fn restore_state(&mut self, state: &[u64]) {
        self.formula.restore_state(state);
    }
}
