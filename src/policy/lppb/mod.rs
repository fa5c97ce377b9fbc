//! LPPB-R. Kim, "Least Popularity per Byte Replacement Algorithm for a Proxy Cache" (2001).
//!
//! The value is popularity per byte: `n / s` for type 1 and `beta^-n / s` for type 2, with the
//! reference count `n` and the size `s`. Objects wait in one queue per bit length of their size, least
//! frequently used first. The victim is the lowest of the queue heads, whose value is below twice the
//! true minimum.

mod size_queues;

use size_queues::SizeQueues;

use super::aging::{Aging, DEMOTED, OriginAging};
use super::order::{self, Column, Tournament};
use super::param::{ADMISSION, Kind, Param, Span};
use super::{Entry, Facts, Id, Mark, Moment, Object, Origin, Pass, Policy, Spec};
use crate::memory::prefetch;

const IDLE: Param = Param {
    name: "idle",
    default: "auto",
    about: "requests, or a duration such as 6h, without a hit before aging cuts a count; auto follows the turnover",
    kind: Kind::Span,
};

const ORIGIN_IDLE: Param = Param {
    name: "origin_idle",
    default: "never",
    about: "requests, or a duration, without a request to an origin before aging cuts the counts of all its objects",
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
    /// Each reference multiplies the popularity by 2 to the power of this number, which is `1 / beta`.
    Doublings(f64),
}

impl Popularity {
    fn rank(self, id: Id, facts: Facts) -> u64 {
        order::Entry::rank_of(self.per_byte(&facts.of(id)))
    }

    /// For type 2 this is the logarithm, as `beta^-n` overflows near `n = 1024`.
    fn per_byte(self, object: &Object) -> f64 {
        let refs = f64::from(object.refs);
        match self {
            Self::Count => refs / object.weight(),
            Self::Doublings(doublings) => {
                // The integer part of `log2(s)` is subtracted separately, so that equal values round
                // alike.
                let whole = object.size_class() - 1;
                refs * doublings - whole as f64 - (object.weight() / (1u64 << whole) as f64).log2()
            }
        }
    }
}

enum Order {
    BySize(Box<SizeQueues>),
    Exact(Tournament),
}

struct Lppb {
    popularity: Popularity,
    order: Order,
    /// Each object's state in [`Aging`].
    aging_states: Column<u8>,
    residents: u64,
    is_pass_due: bool,
    aging: Aging,
    by_origin: Option<Box<OriginAging>>,
}

fn build(spec: &Spec, popularity: Popularity) -> Box<dyn Policy> {
    Box::new(Lppb {
        popularity,
        order: match spec.flag("exact") {
            true => Order::Exact(Tournament::default()),
            false => Order::BySize(Box::new(SizeQueues::new())),
        },
        aging_states: Column::default(),
        residents: 0,
        is_pass_due: false,
        aging: Aging::new(spec.span("idle")),
        by_origin: match spec.span("origin_idle") {
            Span::Never => None,
            idle => Some(Box::new(OriginAging::new(idle))),
        },
    })
}

impl Lppb {
    fn enqueue(&mut self, id: Id, state: u8, was_cut: bool, facts: Facts) {
        *self.aging_states.slot(id) = state;
        match &mut self.order {
            Order::BySize(queues) => queues.insert(id, was_cut, facts),
            Order::Exact(ranks) => ranks.set(id, self.popularity.rank(id, facts), facts),
        }
    }

    /// Returns the object's aging state.
    fn dequeue(&mut self, id: Id, facts: Facts) -> u8 {
        match &mut self.order {
            Order::BySize(queues) => queues.remove(id),
            Order::Exact(ranks) => ranks.remove(id, facts),
        }
        self.aging_states[id as usize]
    }
}

impl Policy for Lppb {
    fn expect_ids(&mut self, limit: Id) {
        match &mut self.order {
            Order::BySize(queues) => queues.expect_ids(limit),
            Order::Exact(ranks) => *ranks = Tournament::for_ids(limit),
        }
        self.aging_states = Column::for_ids(limit);
        self.aging.expect_ids(limit);
        if let Some(by_origin) = &mut self.by_origin {
            by_origin.expect_ids(limit);
        }
    }

    fn adopt(&mut self, id: Id, facts: Facts) {
        self.restore(id, Mark::default(), facts);
    }

    fn restore(&mut self, id: Id, [is_demoted, origin]: Mark, facts: Facts) {
        let state = self.aging.watch(id, is_demoted != 0, facts);
        self.enqueue(id, state, false, facts);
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
        let state = self.dequeue(id, facts);
        self.aging.forget(id, state);
        let state = self.aging.watch(id, false, facts);
        self.enqueue(id, state, false, facts);
        self.aging.horizons.auto.hit_after(idle);
        if let Some(by_origin) = &mut self.by_origin {
            by_origin.hit(id, idle, facts);
        }
    }

    fn revise(&mut self, id: Id, before: &Object, facts: Facts) {
        let state = self.dequeue(id, facts);
        let state = self.aging.revise(id, state, facts);
        self.enqueue(id, state, facts.of(id).refs < before.refs, facts);
        if let Some(by_origin) = &mut self.by_origin {
            by_origin.revise(id, facts);
        }
    }

    fn remove(&mut self, id: Id, facts: Facts) {
        let state = self.dequeue(id, facts);
        self.aging.forget(id, state);
        self.residents -= 1;
        if let Some(by_origin) = &mut self.by_origin {
            by_origin.forget(id);
        }
    }

    fn victim(&mut self, _wanted: u64, facts: Facts) -> Option<Id> {
        match &mut self.order {
            Order::BySize(queues) => queues.lowest(|id| self.popularity.rank(id, facts), facts),
            Order::Exact(ranks) => ranks.lowest(),
        }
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
            (self.aging_states[id as usize] == DEMOTED).into(),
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
        let Some((id, state, refs)) = self.aging.demote(facts) else {
            return self.by_origin.as_mut()?.demote(facts);
        };
        self.aging_states[id as usize] = state;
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

    fn likely_victims(&self, ids: &mut [Id]) -> usize {
        match &self.order {
            Order::BySize(queues) => queues.likely_lowest(ids),
            Order::Exact(ranks) => ranks.top(ids),
        }
    }

    fn prefetch(&self, id: Id) {
        match &self.order {
            Order::BySize(queues) => queues.prefetch(id),
            Order::Exact(ranks) => ranks.prefetch(id),
        }
        prefetch(&self.aging_states, id as usize);
        self.aging.prefetch(id);
    }

    fn prefetch_neighbours(&self, id: Id) {
        match &self.order {
            Order::BySize(queues) => queues.prefetch_neighbours(id),
            Order::Exact(ranks) => ranks.prefetch_wins(id),
        }
        self.aging.prefetch_neighbours(id);
    }
}
