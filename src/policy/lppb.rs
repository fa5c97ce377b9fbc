//! LPPB-R. Kim, "Least Popularity per Byte Replacement Algorithm for a Proxy Cache".
//!
//! The value is popularity per byte: `n / s` for type 1 and `beta^-n / s` for type 2. Objects wait
//! in one queue per bit length of their size, least frequently used first. The victim is the
//! lowest of the queue heads, whose value is below twice the true minimum.

use super::aging::{Aging, STRUCK};
use super::order::{self, Heap, set_bits, slot, warm};
use super::param::{ADMISSION, Kind, Param};
use super::{Entry, Facts, Id, Mark, Moment, Object, Policy, Spec};

const IDLE: Param = Param {
    name: "idle",
    default: "1000000",
    about: "requests, or a duration such as 6h, without a hit before aging cuts a count",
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
    |spec| Lppb::boxed(spec, Popularity::Count),
)
.taking(&[IDLE, EXACT, ADMISSION]);

pub const TYPE_2: Entry = Entry::new(
    "lppb-r2",
    "least popularity per byte: beta^-count / size, with aging",
    "hit ratio, giving up fewer bytes than lppb-r1",
    |spec| Lppb::boxed(spec, Popularity::Doublings(-spec.number("beta").log2())),
)
.taking(&[
    Param {
        name: "beta",
        default: "0.5",
        about: "smaller favours counts, larger favours small objects",
        kind: Kind::Fraction,
    },
    IDLE,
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

/// Packed, as padding would cost two bytes an object.
#[derive(Clone, Copy, Default)]
#[repr(C, packed)]
struct Slot {
    position: u32,
    queue: u8,
    standing: u8,
}

struct Lppb {
    popularity: Popularity,
    /// If so there is one queue, by value.
    exact: bool,
    queues: Vec<Heap>,
    /// Each queue's head by value, and a bit for each queue that holds objects, or has changed
    /// since its head was valued.
    heads: [u128; 64],
    occupied: u64,
    changed: u64,
    slots: Vec<Slot>,
    aging: Aging,
}

fn placed(slots: &mut [Slot]) -> impl FnMut(Id, u32) {
    |id, position| slots[id as usize].position = position
}

impl Lppb {
    fn boxed(spec: &Spec, popularity: Popularity) -> Box<dyn Policy> {
        Box::new(Self {
            popularity,
            exact: spec.flag("exact"),
            queues: vec![Heap::default(); 64],
            heads: [0; 64],
            occupied: 0,
            changed: 0,
            slots: Vec::new(),
            aging: Aging::new(spec.span("idle")),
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

    /// The queue that an object belongs in, and its entry there.
    fn place(&self, id: Id, facts: Facts) -> (usize, order::Entry) {
        if self.exact {
            return (0, self.by_value(id, facts));
        }
        let object = facts.of(id);
        (
            object.size_class() - 1,
            order::Entry {
                rank: object.refs.into(),
                stamp: object.last_used,
                id,
            },
        )
    }

    fn enqueue(&mut self, id: Id, facts: Facts) {
        let (queue, entry) = self.place(id, facts);
        slot(&mut self.slots, id).queue = queue as u8;
        self.queues[queue].push(entry, placed(&mut self.slots));
        self.changed |= u64::from(self.slots[id as usize].position == 0) << queue;
    }

    fn dequeue(&mut self, id: Id) {
        let Slot {
            position, queue, ..
        } = self.slots[id as usize];
        self.queues[usize::from(queue)].remove(position, placed(&mut self.slots));
        self.changed |= u64::from(position == 0) << queue;
    }
}

impl Policy for Lppb {
    fn adopt(&mut self, id: Id, facts: Facts) {
        self.restore(id, Mark::default(), facts);
    }

    fn restore(&mut self, id: Id, [struck, _]: Mark, facts: Facts) {
        self.enqueue(id, facts);
        self.slots[id as usize].standing = self.aging.watch(id, struck != 0, facts);
    }

    fn hit(&mut self, id: Id, _idle: u64, facts: Facts) {
        let Slot {
            position, standing, ..
        } = self.slots[id as usize];
        let (queue, entry) = self.place(id, facts);
        self.queues[queue].replace(position, entry, placed(&mut self.slots));
        self.changed |= u64::from(position == 0) << queue;
        self.aging.forget(id, standing);
        self.slots[id as usize].standing = self.aging.watch(id, false, facts);
    }

    fn revise(&mut self, id: Id, _before: &Object, facts: Facts) {
        self.dequeue(id);
        self.enqueue(id, facts);
    }

    fn remove(&mut self, id: Id, _facts: Facts) {
        self.dequeue(id);
        self.aging.forget(id, self.slots[id as usize].standing);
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

    fn mark(&self, id: Id, _facts: Facts) -> Mark {
        [(self.slots[id as usize].standing == STRUCK).into(), 0]
    }

    fn value(&self, id: Id, facts: Facts) -> f64 {
        self.popularity.per_byte(facts.of(id))
    }

    fn begin_aging(&mut self, now: &Moment) {
        self.aging.begin_pass(now);
    }

    fn next_demotion(&mut self, facts: Facts) -> Option<(Id, u32)> {
        let (id, standing, refs) = self.aging.strike(facts)?;
        self.slots[id as usize].standing = standing;
        Some((id, refs))
    }

    fn state(&self) -> Vec<u64> {
        self.aging.state()
    }

    fn restore_state(&mut self, state: &[u64]) {
        self.aging.restore_state(state);
    }

    fn warm(&self, ids: &[Id]) {
        let slots = || ids.iter().map(|&id| self.slots[id as usize]);
        warm(slots().map(|slot| slot.position.into()));
        self.aging.warm(ids);
        warm(slots().map(|slot| self.queues[usize::from(slot.queue)].touch(slot.position)));
    }
}
