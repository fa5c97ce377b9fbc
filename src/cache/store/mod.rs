//! Objects under one policy, which can be swapped. The live cache is a store, and so is each shadow.

mod arena;
mod block;
mod eviction;
mod expiries;
mod history;
mod index;
mod key;
mod keys;
mod prefetch;
mod probation;
mod saved;
mod size_admission;
mod swap;
mod table;

pub use eviction::Victim;
pub use history::ghosts_per_resident;
pub use key::{Key, fingerprint};
pub use saved::{StoreCursor, StoreRestorer};
pub use size_admission::Pressure;
pub use table::Table;

use evictd_forecast::InterArrival;
use expiries::Expiries;
use history::History;
use probation::Probation;
use size_admission::SizeAdmission;
use swap::{Ordering, Swap};

use super::names::Names;
use super::records::Ghost;
use crate::policy::{
    Expiry, Facts, Id, Latency, Mark, Moment, Object, Origin, Pass, Past, Payoff, Policy,
    Prediction, Spec, Traffic, Weights,
};

/// What the proxy reports of an object as it is stored.
#[derive(Clone, Copy)]
pub struct Arrival {
    pub size: u64,
    pub latency: Latency,
    pub expiry: Expiry,
    /// What the origin sent, if that is known apart from the size.
    pub bytes: Option<u64>,
    /// Set by a shadow, which cannot see invalidations and so copies the payoff from the live cache.
    pub payoff: Option<Payoff>,
}

pub struct Store {
    table: Table,
    live: Ordering,
    /// Counts completed swaps.
    generation: u32,
    swap: Option<Box<Swap>>,
    /// Present while the policy in force asks for it.
    history: Option<History>,
    /// Ghosts last used before this tick may have had their memo from another policy.
    memos_since: u64,
    /// Set for a shadow, whose history is sized as that of the live cache would be.
    pub ghosts_per_resident: Option<f64>,
    /// The fingerprint of the latest admission.
    newest: Option<u64>,
    size_admission: SizeAdmission,
    probation: Probation,
    expiries: Expiries,
    /// Evictions until the next batch of victims is prefetched.
    prefetched_victims: usize,
    /// The structures that the latest swap made obsolete. Freeing them can take tens of milliseconds.
    garbage: Option<Box<dyn Send>>,
    /// Present in a live cache that keeps names.
    pub names: Option<Box<Names>>,
}

impl Store {
    pub fn new(spec: &Spec, keeps_keys: bool) -> Self {
        Self {
            table: Table::new(keeps_keys),
            live: Ordering::new(spec),
            generation: 0,
            swap: None,
            history: spec.keeps_history().then(History::new),
            memos_since: 0,
            ghosts_per_resident: None,
            newest: None,
            size_admission: SizeAdmission::default(),
            probation: Probation::default(),
            expiries: Expiries::default(),
            prefetched_victims: 0,
            garbage: None,
            names: None,
        }
    }

    pub fn without_history(self) -> Self {
        Self {
            history: None,
            ..self
        }
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    /// The policy that names victims now.
    pub fn spec(&self) -> &Spec {
        &self.live.spec
    }

    pub fn ghosts(&self) -> usize {
        self.history.as_ref().map_or(0, History::len)
    }

    pub fn value(&self, id: Id, traffic: &Traffic) -> f64 {
        self.live.policy.value(id, self.table.facts(traffic))
    }

    pub fn prediction(&self, id: Id, traffic: &Traffic) -> Option<Prediction> {
        self.live.policy.prediction(id, self.table.facts(traffic))
    }

    pub fn has_history(&self) -> bool {
        self.history.is_some()
    }

    /// Whether no reference to a key is remembered after the one at `tick`.
    pub fn is_idle_since(&self, fingerprint: u64, tick: u64) -> bool {
        match self.table.find_fingerprint(fingerprint) {
            Some(id) => self.table.get(id).last_used <= tick,
            None => (self.history.as_ref())
                .and_then(|history| history.peek(fingerprint))
                .is_none_or(|ghost| ghost.last_used == tick as u32),
        }
    }

    /// The facts of a key that is not resident, after a reference at the present tick. Its ghost, if
    /// any, is taken out of the history.
    #[inline]
    fn recall(&mut self, key: Key, arrival: Arrival, traffic: &Traffic) -> (Object, Option<Past>) {
        let now = traffic.clock;
        let mut object = Object::new(arrival.size, arrival.latency, now);
        object.expiry = arrival.expiry;
        let past = self.take_ghost(key).map(|ghost| {
            let idle = u64::from((now as u32).wrapping_sub(ghost.last_used));
            object.refs = u32::from(ghost.refs) + 1;
            object.payoff = Payoff(ghost.payoff);
            if traffic.model.is_some() {
                object.inter_arrival =
                    InterArrival(ghost.inter_arrival).after(idle, ghost.refs.into(), now);
            }
            object.admitted_at = now.saturating_sub(idle + u64::from(ghost.span));
            Past {
                idle,
                memo: (now.saturating_sub(idle) >= self.memos_since).then_some(ghost.memo),
            }
        });
        if let Some(bytes) = arrival.bytes {
            object.payoff = object
                .payoff
                .after_request(bytes, object.size, object.refs - 1);
        }
        object.payoff = arrival.payoff.unwrap_or(object.payoff);
        self.size_admission.referenced(object.size, object.refs);
        (object, past)
    }

    /// Counts a reference to a key that is not resident and stays so. History keeps it if it had the key
    /// before, or if `may_add`. Returns the object, and whether history had it.
    pub fn reference_absent(
        &mut self,
        key: Key,
        arrival: Arrival,
        may_add: bool,
        traffic: &Traffic,
    ) -> (Object, bool) {
        let (object, past) = self.recall(key, arrival, traffic);
        if past.is_some() || may_add {
            let memo = past.and_then(|past| past.memo).unwrap_or(0);
            self.remember(key.fingerprint, Ghost::new(&object, memo), traffic);
        }
        (object, past.is_some())
    }

    /// Stores a key that is not resident, referenced at the present tick.
    #[inline]
    pub fn admit(&mut self, key: Key, arrival: Arrival, traffic: &Traffic) -> Id {
        let (object, past) = self.recall(key, arrival, traffic);
        let id = self.insert(key, object, traffic);
        let facts = self.table.facts(traffic);
        self.live.policy.admit(id, past, facts);
        if let Some(swap) = &mut self.swap {
            swap.note_entry(id);
            swap.next
                .policy
                .admit(id, past.map(|past| Past { memo: None, ..past }), facts);
        }
        self.note_newest(key);
        id
    }

    /// Tells the policy an object's origin. Call after [`Store::admit`] and [`Store::replace`].
    #[inline]
    pub fn fetched(&mut self, id: Id, origin: Option<Origin>, traffic: &Traffic) {
        if let Some(origin) = origin {
            let tell = |policy: &mut dyn Policy, facts: Facts| policy.fetched(id, origin, facts);
            self.change(id, traffic, |_| (), tell);
        }
    }

    pub fn note_newest(&mut self, key: Key) {
        self.newest = Some(key.fingerprint);
    }

    /// Takes in a key that is not resident, with facts gathered elsewhere.
    pub fn join(&mut self, key: Key, object: Object, traffic: &Traffic) -> Id {
        self.enter(key, object, None, traffic)
    }

    /// Undoes an eviction. The key must not be resident.
    pub fn give_back(&mut self, key: Key, victim: &Victim, traffic: &Traffic) -> Id {
        let mark = (victim.generation == self.generation).then_some(victim.mark);
        self.enter(key, victim.object, mark, traffic)
    }

    /// Counts a reference at the present tick, which leaves the object with `payoff` and `expiry`.
    #[inline]
    pub fn hit(&mut self, id: Id, payoff: Payoff, expiry: Expiry, traffic: &Traffic) {
        let before = self.table.get(id);
        let idle = traffic.clock - before.last_used;
        self.size_admission
            .referenced(before.size, before.refs.saturating_add(1));
        let inter_arrival = match self.feeds_model(traffic) {
            true => before.inter_arrival.after(idle, before.refs, traffic.clock),
            false => InterArrival::default(),
        };
        if expiry != before.expiry {
            self.expiries.note(id, expiry, traffic.unix_ms);
        }
        let reference = |object: &mut Object| {
            object.last_used = traffic.clock;
            object.refs = object.refs.saturating_add(1);
            object.payoff = payoff;
            object.expiry = expiry;
            object.inter_arrival = inter_arrival;
        };
        self.change(id, traffic, reference, |policy, facts| {
            policy.hit(id, idle, facts)
        });
    }

    /// Whether the model may read this store's objects, to predict or to train.
    #[inline]
    fn feeds_model(&self, traffic: &Traffic) -> bool {
        traffic.model.is_some() && (self.has_history() || self.spec().needs_model())
    }

    /// Whether a new version halves an object's count instead of raising it. Most policies rank by the
    /// count alone, and would keep a popular page that is never hit. `forecast` accounts for
    /// invalidations itself.
    fn is_demoted(&self, payoff: Payoff) -> bool {
        payoff.always_changes() && !self.spec().needs_model()
    }

    /// A new version has replaced the object at the present tick. That is a reference, unless the
    /// object [is demoted](Self::is_demoted): then the policy judges it anew.
    pub fn replace(&mut self, id: Id, payoff: Payoff, expiry: Expiry, traffic: &Traffic) {
        if !self.is_demoted(payoff) {
            return self.hit(id, payoff, expiry, traffic);
        }
        self.expiries.note(id, expiry, traffic.unix_ms);
        let demote = |object: &mut Object| {
            object.last_used = traffic.clock;
            object.refs = object.refs.div_ceil(2);
            object.payoff = payoff;
            object.expiry = expiry;
        };
        self.change(id, traffic, demote, |policy, facts| {
            policy.remove(id, facts);
            policy.adopt(id, facts);
        });
    }

    /// Gives a copy another expiry, without a reference.
    pub fn renew(&mut self, id: Id, expiry: Expiry, traffic: &Traffic) {
        let before = self.table.get(id);
        if expiry != before.expiry {
            self.expiries.note(id, expiry, traffic.unix_ms);
            let tell = |policy: &mut dyn Policy, facts: Facts| policy.revise(id, &before, facts);
            self.change(id, traffic, |object| object.expiry = expiry, tell);
        }
    }

    /// An object of `size` got a request for a range, which would not store it.
    pub fn note_range(&mut self, size: u64) {
        if size_admission::exceeds_share(size, self.table.bytes()) {
            self.probation.resume();
        }
    }

    pub fn set_weights(&mut self, weights: Weights) {
        self.live.policy.set_weights(weights);
    }

    /// Corrects a size, and a latency where one is given. Returns whether that changed anything.
    pub fn revise(&mut self, id: Id, size: u64, latency: Latency, traffic: &Traffic) -> bool {
        let before = self.table.get(id);
        let latency = if latency.ms().is_some() {
            latency
        } else {
            before.latency
        };
        let differs = size != before.size || latency.ms() != before.latency.ms();
        if differs {
            let correct = |object: &mut Object| (object.size, object.latency) = (size, latency);
            self.change(id, traffic, correct, |policy, facts| {
                policy.revise(id, &before, facts)
            });
        }
        if size > before.size {
            (self.size_admission).note(self.table.fingerprint(id), size, self.table.bytes());
        }
        differs
    }

    /// Drops an object without aging the policy.
    pub fn remove(&mut self, id: Id, traffic: &Traffic) {
        let fingerprint = self.table.fingerprint(id);
        self.leave_ghost(id, fingerprint, self.table.get(id), traffic);
        self.depart(id, fingerprint, traffic);
    }

    /// Like [`Store::remove`] for an object that was purged or replaced while fresh, which counts as an
    /// invalidation.
    pub fn invalidate(&mut self, id: Id, traffic: &Traffic) {
        let (fingerprint, mut object) = (self.table.fingerprint(id), self.table.get(id));
        object.payoff = object.payoff.after_invalidation();
        if self.is_demoted(object.payoff) {
            object.refs = (object.refs / 2).max(1);
        }
        self.leave_ghost(id, fingerprint, object, traffic);
        self.depart(id, fingerprint, traffic);
    }

    /// Drops an object that will not be seen again, and so leaves no history of it.
    pub fn discard(&mut self, id: Id, traffic: &Traffic) {
        self.depart(id, self.table.fingerprint(id), traffic);
    }

    pub fn is_pass_due(&self) -> bool {
        self.live.policy.is_pass_due()
    }

    pub fn begin_aging(&mut self, now: &Moment) -> Option<Pass> {
        self.live.policy.begin_aging(now)
    }

    /// Takes one step of the aging pass: `None` at its end, else whether a count fell.
    pub fn demote_one(&mut self, traffic: &Traffic) -> Option<bool> {
        let (id, refs) = self.live.policy.next_demotion(self.table.facts(traffic))?;
        let before = self.table.get(id);
        if refs < before.refs {
            let cut = |object: &mut Object| object.refs = refs;
            self.change(id, traffic, cut, |policy, facts| {
                policy.revise(id, &before, facts)
            });
        }
        Some(refs < before.refs)
    }

    fn take_ghost(&mut self, key: Key) -> Option<Ghost> {
        self.history.as_mut()?.take(key.fingerprint)
    }

    #[inline]
    fn insert(&mut self, key: Key, object: Object, traffic: &Traffic) -> Id {
        let id = self.table.insert(key, object);
        self.expiries.note(id, object.expiry, traffic.unix_ms);
        (self.size_admission).note(key.fingerprint, object.size, self.table.bytes());
        id
    }

    fn enter(&mut self, key: Key, object: Object, mark: Option<Mark>, traffic: &Traffic) -> Id {
        self.take_ghost(key);
        let id = self.insert(key, object, traffic);
        if let Some(names) = &mut self.names {
            names.note_return(id, key.fingerprint);
        }
        let facts = self.table.facts(traffic);
        match mark {
            Some(mark) => self.live.policy.restore(id, mark, facts),
            None => self.live.policy.adopt(id, facts),
        }
        if let Some(swap) = &mut self.swap {
            swap.note_entry(id);
            swap.next.policy.adopt(id, facts);
        }
        id
    }

    fn change(
        &mut self,
        id: Id,
        traffic: &Traffic,
        edit: impl FnOnce(&mut Object),
        tell: impl Fn(&mut dyn Policy, Facts),
    ) {
        if let Some(swap) = &mut self.swap {
            swap.include(id, &self.table);
        }
        self.table.update(id, edit);
        let facts = self.table.facts(traffic);
        tell(self.live.policy.as_mut(), facts);
        if let Some(swap) = &mut self.swap {
            tell(swap.next.policy.as_mut(), facts);
        }
    }

    #[inline]
    fn leave_ghost(&mut self, id: Id, fingerprint: u64, object: Object, traffic: &Traffic) {
        if self.history.is_some() {
            let ghost = Ghost::new(&object, self.live.policy.memo(id));
            self.remember(fingerprint, ghost, traffic);
        }
    }

    #[inline]
    fn remember(&mut self, fingerprint: u64, ghost: Ghost, traffic: &Traffic) {
        if let Some(history) = &mut self.history {
            let residents = self.table.len();
            let ratio = self
                .ghosts_per_resident
                .unwrap_or_else(|| ghosts_per_resident(residents));
            history.remember(
                fingerprint,
                ghost,
                (residents as f64 * ratio) as usize,
                traffic.clock as u32,
            );
        }
    }

    #[inline]
    fn depart(&mut self, id: Id, fingerprint: u64, traffic: &Traffic) {
        let facts = self.table.facts(traffic);
        self.live.policy.remove(id, facts);
        if let Some(swap) = &mut self.swap {
            swap.remove(id, facts);
        }
        if let Some(names) = &mut self.names {
            names.remove(id);
        }
        self.table.remove(id, fingerprint);
    }
}
