//! LPPB-R. Kim, "Least Popularity per Byte Replacement Algorithm for a Proxy Cache".
//!
//! The value is popularity per byte: `n / s` for type 1 and `beta^-n / s` for type 2. Objects wait
//! in one queue per bit length of their size, least frequently used first. The victim is the
//! lowest of the queue heads, whose value is below twice the true minimum.

use bytemuck::Zeroable;

use super::aging::{Aging, OriginAging, STRUCK};
use super::order::{self, Column, Heap, Rank, set_bits};
use super::param::{ADMISSION, Kind, Param, Span};
use super::{Entry, Facts, Id, Mark, Moment, Object, Origin, Pass, Policy, Spec};
use crate::memory::warm;

/// One for each bit length of a size.
const QUEUES: usize = 64;

const IDLE: Param = Param {
    name: "idle",
    default: "auto",
    about: "requests, or a duration such as 6h, without a hit before aging cuts a count; auto follows the turnover",
    kind: Kind::Span,
};

const ORIGIN_IDLE: Param = Param {
    name: "origin_idle",
    default: "never",
    about: "the same without a request to an origin, before the counts of all its objects are cut",
    kind: Kind::Span,
};

const EXACT: Param = Param {
    name: "exact",
    default: "false",
    about: "find the true minimum rather than the lowest head of the size queues",
    kind: Kind::Flag,
};

pub const TYPE_1: Entry = Entry::new(
    "lppb-r1",
    "least popularity per byte: count / size, with aging",
    "hit ratio, with steady popularity",
    |spec| build(spec, Popularity::Count),
)
.taking(&[IDLE, ORIGIN_IDLE, EXACT, ADMISSION]);

pub const TYPE_2: Entry = Entry::new(
    "lppb-r2",
    "least popularity per byte: beta^-count / size, with aging",
    "hit ratio, giving up fewer bytes than lppb-r1",
    |spec| build(spec, Popularity::Doublings(-spec.number("beta").log2())),
)
.taking(&[
    Param {
        name: "beta",
        default: "0.5",
        about: "smaller favours counts, larger favours small objects",
        kind: Kind::Fraction,
    },
    IDLE,
    ORIGIN_IDLE,
    EXACT,
    ADMISSION,
]);

#[derive(Clone, Copy)]
enum Popularity {
    Count,
    /// Each reference doubles the popularity this many times.
    Doublings(f64),
}

impl Popularity {
    /// For type 2 this is the logarithm, as `beta^-n` overflows near `n = 1024`.
    fn per_byte(self, object: &Object) -> f64 {
        let refs = f64::from(object.refs);
        match self {
            Self::Count => refs / object.weight(),
            Self::Doublings(doublings) => {
                // The whole part apart from the rest, so that equal values round alike.
                let whole = object.size_class() - 1;
                refs * doublings - whole as f64 - (object.weight() / (1u64 << whole) as f64).log2()
            }
        }
    }
}

/// The queue that an object belongs in, and its rank there.
type Placing<R> = fn(Popularity, &Object) -> (usize, R);

fn build(spec: &Spec, popularity: Popularity) -> Box<dyn Policy> {
    if spec.flag("exact") {
        Lppb::boxed(spec, popularity, |popularity, object| {
            (0, order::Entry::rank_of(popularity.per_byte(object)))
        })
    } else {
        Lppb::boxed(spec, popularity, |_, object| {
            (object.size_class() - 1, object.refs)
        })
    }
}

/// Packed, as padding would cost three bytes an object.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, packed)]
struct Slot {
    position: u32,
    /// The queue in the low bits, and the standing with [`Aging`] above them.
    bits: u8,
}

impl Slot {
    fn queue(self) -> usize {
        usize::from(self.bits) % QUEUES
    }

    fn standing(self) -> u8 {
        self.bits / QUEUES as u8
    }

    fn set(&mut self, queue: usize, standing: u8) {
        self.bits = standing * QUEUES as u8 + queue as u8;
    }
}

struct Lppb<R> {
    popularity: Popularity,
    placing: Placing<R>,
    queues: [Heap<R>; QUEUES],
    /// Each queue's head by value, and a bit for each queue that holds objects, or has changed
    /// since its head was valued.
    heads: [u128; QUEUES],
    occupied: u64,
    changed: u64,
    slots: Column<Slot>,
    residents: u64,
    is_pass_due: bool,
    aging: Aging,
    by_origin: Option<Box<OriginAging>>,
}

fn placed(slots: &mut [Slot]) -> impl FnMut(Id, u32) {
    |id, position| slots[id as usize].position = position
}

impl<R: Rank> Lppb<R> {
    fn boxed(spec: &Spec, popularity: Popularity, placing: Placing<R>) -> Box<dyn Policy> {
        Box::new(Self {
            popularity,
            placing,
            queues: std::array::from_fn(|_| Heap::new()),
            heads: [0; QUEUES],
            occupied: 0,
            changed: 0,
            slots: Column::default(),
            residents: 0,
            is_pass_due: false,
            aging: Aging::new(spec.span("idle")),
            by_origin: match spec.span("origin_idle") {
                Span::Never => None,
                idle => Some(Box::new(OriginAging::new(idle))),
            },
        })
    }

    fn by_value(&self, id: Id, facts: Facts) -> order::Entry {
        let rank = order::Entry::rank_of(self.value(id, facts));
        order::Entry {
            rank,
            stamp: facts.of(id).last_used,
            id,
        }
    }

    fn place(&self, id: Id, facts: Facts) -> (usize, order::Entry<R>) {
        let (queue, rank) = (self.placing)(self.popularity, &facts.of(id));
        let stamp = facts.of(id).last_used;
        (queue, order::Entry { rank, stamp, id })
    }

    fn enqueue(&mut self, id: Id, standing: u8, facts: Facts) {
        let (queue, entry) = self.place(id, facts);
        self.slots.slot(id).set(queue, standing);
        self.queues[queue].push(entry, placed(&mut self.slots));
        self.changed |= u64::from(self.slots[id as usize].position == 0) << queue;
    }

    /// Returns the object's standing.
    fn dequeue(&mut self, id: Id) -> u8 {
        let slot = self.slots[id as usize];
        self.queues[slot.queue()].remove(slot.position, placed(&mut self.slots));
        self.changed |= u64::from(slot.position == 0) << slot.queue();
        slot.standing()
    }
}

impl<R: Rank> Policy for Lppb<R> {
    fn expect_ids(&mut self, limit: Id) {
        self.slots = Column::for_ids(limit);
        self.aging.expect_ids(limit);
        if let Some(by_origin) = &mut self.by_origin {
            by_origin.expect_ids(limit);
        }
    }

    fn adopt(&mut self, id: Id, facts: Facts) {
        self.restore(id, Mark::default(), facts);
    }

    fn restore(&mut self, id: Id, [struck, origin]: Mark, facts: Facts) {
        let standing = self.aging.watch(id, struck != 0, facts);
        self.enqueue(id, standing, facts);
        self.residents += 1;
        if let Some(by_origin) = &mut self.by_origin {
            by_origin.watch(id, Origin::new(origin as u32), facts);
        }
    }

    fn fetched(&mut self, id: Id, origin: Origin, facts: Facts) {
        if let Some(by_origin) = &mut self.by_origin {
            by_origin.fetched(id, origin, facts);
        }
    }

    fn hit(&mut self, id: Id, idle: u64, facts: Facts) {
        let slot = self.slots[id as usize];
        let (queue, entry) = self.place(id, facts);
        self.queues[queue].replace(slot.position, entry, placed(&mut self.slots));
        self.changed |= u64::from(slot.position == 0) << queue;
        self.aging.forget(id, slot.standing());
        self.slots[id as usize].set(queue, self.aging.watch(id, false, facts));
        self.aging.horizons.auto.hit_after(idle);
        if let Some(by_origin) = &mut self.by_origin {
            by_origin.hit(id, idle, facts);
        }
    }

    fn revise(&mut self, id: Id, _before: &Object, facts: Facts) {
        let standing = self.dequeue(id);
        let standing = self.aging.revise(id, standing, facts);
        self.enqueue(id, standing, facts);
        if let Some(by_origin) = &mut self.by_origin {
            by_origin.revise(id, facts);
        }
    }

    fn remove(&mut self, id: Id, _facts: Facts) {
        let standing = self.dequeue(id);
        self.aging.forget(id, standing);
        self.residents -= 1;
        if let Some(by_origin) = &mut self.by_origin {
            by_origin.forget(id);
        }
    }

    fn victim(&mut self, _wanted: u64, facts: Facts) -> Option<Id> {
        for queue in set_bits(std::mem::take(&mut self.changed)) {
            self.occupied &= !(1 << queue);
            if let Some(head) = self.queues[queue].lowest() {
                self.heads[queue] = self.by_value(head.id, facts).key();
                self.occupied |= 1 << queue;
            }
        }
        let lowest = set_bits(self.occupied).min_by_key(|&queue| self.heads[queue])?;
        self.queues[lowest].lowest().map(|head| head.id)
    }

    fn evicted(&mut self, _id: Id, facts: Facts) {
        let clock = facts.traffic.clock;
        self.is_pass_due |= self.aging.horizons.evicted(self.residents, clock);
        if let Some(by_origin) = &mut self.by_origin {
            self.is_pass_due |= by_origin.evicted(self.residents, clock);
        }
    }

    fn mark(&self, id: Id, _facts: Facts) -> Mark {
        let origin = self.by_origin.as_ref().and_then(|it| it.origin(id));
        [
            (self.slots[id as usize].standing() == STRUCK).into(),
            origin.map_or(0, |origin| origin.get().into()),
        ]
    }

    fn value(&self, id: Id, facts: Facts) -> f64 {
        self.popularity.per_byte(&facts.of(id))
    }

    fn is_pass_due(&self) -> bool {
        self.is_pass_due
    }

    fn begin_aging(&mut self, now: &Moment) -> Option<Pass> {
        self.is_pass_due = false;
        if let Some(by_origin) = &mut self.by_origin {
            by_origin.begin_pass(now);
        }
        let idle = self.aging.horizons.advance(now);
        Some(Pass { idle })
    }

    fn next_demotion(&mut self, facts: Facts) -> Option<(Id, u32)> {
        let Some((id, standing, refs)) = self.aging.strike(facts) else {
            return self.by_origin.as_mut()?.strike(facts);
        };
        let slot = &mut self.slots[id as usize];
        slot.set(slot.queue(), standing);
        Some((id, refs))
    }

    fn state(&self) -> Vec<u64> {
        let state = self.aging.horizons.state();
        match &self.by_origin {
            Some(by_origin) => by_origin.state(state),
            None => state,
        }
    }

    fn restore_state(&mut self, state: &[u64]) {
        let state = match &mut self.by_origin {
            Some(by_origin) => by_origin.restore_state(state).unwrap_or_default(),
            None => state,
        };
        self.aging.horizons.restore_state(state);
    }

    fn warm(&self, id: Id) {
        warm(&self.slots, id as usize);
        self.aging.warm(id);
    }

    fn warm_neighbours(&self, id: Id) {
        if let Some(slot) = self.slots.get(id as usize) {
            self.queues[slot.queue()].warm(slot.position);
        }
        self.aging.warm_neighbours(id);
    }
}
