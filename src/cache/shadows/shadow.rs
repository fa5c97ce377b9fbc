//! One shadow: a cache without data that follows the sampled requests, to see what they would cost its
//! policy.

use evictd_protocol::Limits;

use super::request::{Outcome, Request};
use super::sampler::Sampler;
use crate::cache::host::{Admissions, Newcomer, dropped_for, newly_useless};
use crate::cache::store::{Arrival, Key, Pressure, Store};
use crate::policy::{Cost, Expiry, Id, Latency, Object, Spec, Traffic, auto};

/// The most victims for one request. After a sudden drop in capacity, a shadow shrinks over several
/// requests rather than stall one.
const MAX_VICTIMS_PER_REQUEST: usize = 1024;

/// What all shadows of a cache share.
#[derive(Clone, Copy)]
pub struct Conditions<'a> {
    pub sampler: Sampler,
    /// The bytes that the proxy holds while evictd chooses the victims.
    pub capacity: Option<u64>,
    /// The proxy's limits, if the client has stated them.
    pub limits: Option<&'a Limits>,
    /// Multiplies every limit on room.
    pub scale: f64,
    pub traffic: &'a Traffic,
}

pub struct Shadow {
    pub store: Store,
    /// The bytes of its objects, each multiplied by its sampling weight.
    pub load: u128,
    /// The sum of its objects' sampling weights.
    keys: u64,
    /// Whether it is still being filled from the live cache.
    pub is_seeding: bool,
    /// The object of the latest request, as it was then.
    pub referenced: Option<Object>,
    /// A paused shadow is empty, and takes in nothing.
    pub is_paused: bool,
    /// The bytes of the replies that it did not store because they needed more victims than the stock
    /// proxy allows. Not in snapshots.
    pub abandoned_bytes: f64,
    follows_tuner: bool,
    admits_by_size: bool,
    is_lru: bool,
    admissions: Admissions,
}

impl Shadow {
    pub fn new(spec: &Spec) -> Self {
        Self {
            store: Store::new(&auto::starting_policy(spec), false),
            load: 0,
            keys: 0,
            is_seeding: false,
            referenced: None,
            is_paused: false,
            abandoned_bytes: 0.0,
            follows_tuner: spec.auto_goal().is_some(),
            admits_by_size: spec.auto_goal().is_some(),
            is_lru: *spec == auto::baseline(),
            admissions: Admissions::default(),
        }
    }

    /// A shadow for the tuner. It admits by size where `auto` would, and has no history: it gets an
    /// object's past from the store that runs `auto`.
    pub fn candidate(spec: &Spec) -> Self {
        Self {
            store: Store::new(spec, false).without_history(),
            admits_by_size: true,
            ..Self::new(spec)
        }
    }

    /// The stated limits, if this shadow stands for the stock proxy, as LRU does where there are any.
    pub fn stock_limits<'a>(&self, conditions: Conditions<'a>) -> Option<&'a Limits> {
        conditions.limits.filter(|_| self.is_lru)
    }

    /// Returns what the request would have cost. If the object is admitted, it gets the facts in
    /// `known` instead of those from this shadow's history.
    pub fn request(
        &mut self,
        request: &Request,
        known: Option<Object>,
        conditions: Conditions,
    ) -> Cost {
        let traffic = conditions.traffic;
        self.referenced = None;
        if request.is_passing_range() {
            self.store.note_range(request.object.size);
        }
        if let Some(limits) = conditions.limits {
            self.drop_as_host(request, limits, conditions);
        }
        // The capacity may have fallen, and a shadow that only hits would never notice.
        self.trim(false, conditions);
        let Some(id) = self.find(request.fingerprint) else {
            if self.stores(request, conditions) {
                self.admit(request, known, conditions);
                self.drop_if_crowded(request, conditions);
            }
            return request.cost_if_absent();
        };
        let Object {
            size,
            latency,
            payoff,
            ..
        } = request.object;
        self.revise(id, size, latency, conditions);
        let effect = request.effect_on(self.store.table().get(id).expiry, traffic);
        if request.outcome == Outcome::Background {
            self.store.renew(id, effect.expiry, traffic);
        } else if effect.is_fetched {
            self.store.replace(id, payoff, effect.expiry, traffic);
            self.store.fetched(id, request.origin, traffic);
        } else {
            self.store.hit(id, payoff, effect.expiry, traffic);
        }
        self.referenced = Some(self.store.table().get(id));
        self.drop_if_crowded(request, conditions);
        effect.cost
    }

    /// The stock proxy drops the object that it has just served, if other replies in transit take the
    /// cache over its limit. They are weighted as the object is, so that a sample drops as often.
    fn drop_if_crowded(&mut self, request: &Request, conditions: Conditions) {
        let bytes = conditions.traffic.in_transit;
        if bytes == 0 || self.stock_limits(conditions).is_none() {
            return;
        }
        let weight = conditions.sampler.weight(request.object.size) as u128;
        if self.load + u128::from(bytes) * weight > self.capacity(conditions).into() {
            self.forget(request.fingerprint, None, conditions);
        }
    }

    fn drop_as_host(&mut self, request: &Request, limits: &Limits, conditions: Conditions) {
        let traffic = conditions.traffic;
        // The proxy drops a copy a little late, so one that the live cache still had is there too.
        if let Some(id) = self.find(request.fingerprint) {
            let object = self.store.table().get(id);
            let is_live_copy = request.before == Some(object.expiry);
            if !is_live_copy && dropped_for(&object, limits, traffic).is_some() {
                self.remove(id, conditions);
            }
        }
        for id in newly_useless(&mut self.store, limits, traffic) {
            self.remove(id, conditions);
        }
    }

    /// Whether a request for an absent object stores it.
    fn stores(&mut self, request: &Request, conditions: Conditions) -> bool {
        let (size, capacity) = (request.object.size, self.capacity(conditions));
        if request.passes
            || request.is_origin_down
            || request.outcome == Outcome::Background
            || size > capacity
        {
            return false;
        }
        conditions.limits.is_none_or(|limits| {
            let is_full = self.load + conditions.sampler.load(size) > capacity.into();
            let newcomer = Newcomer {
                fingerprint: request.fingerprint,
                weight: conditions.sampler.weight(size) as u64,
                needs_stock_eviction: self.is_lru && is_full,
            };
            self.admissions
                .permits(newcomer, limits, conditions.traffic)
        })
    }

    fn admit(&mut self, request: &Request, known: Option<Object>, conditions: Conditions) {
        let traffic = conditions.traffic;
        let Object {
            size,
            latency,
            payoff,
            ..
        } = request.object;
        self.count_in(size, conditions.sampler);
        if let Some(limit) = self
            .stock_limits(conditions)
            .and_then(|it| it.evictions_per_store)
        {
            // The limit is for each stored object, so it scales with the sampling weight.
            let limit = u64::from(limit) * conditions.sampler.weight(size) as u64;
            if !self.trim_at_most(limit, false, conditions) {
                self.abandoned_bytes += conditions.sampler.load(size) as f64;
                return self.count_out(size, conditions.sampler);
            }
        }
        // Evicting before the insertion protects the new object, at less cost than skipping it
        // afterwards.
        let admits_first = self.store.spec().admits_first()
            || (self.pressure(true, conditions)).is_large(size, self.store.table().len(), 0);
        if !admits_first {
            self.trim(false, conditions);
        }
        let key = Key::anonymous(request.fingerprint);
        let expiry = request.expiry_if_fetched(Expiry::default(), traffic);
        let id = match known {
            Some(object) => self.store.join(key, Object { expiry, ..object }, traffic),
            None => {
                let arrival = Arrival {
                    size,
                    latency,
                    expiry,
                    bytes: None,
                    payoff: Some(payoff),
                };
                self.store.admit(key, arrival, traffic)
            }
        };
        self.store.fetched(id, request.origin, traffic);
        self.referenced = Some(self.store.table().get(id));
        if admits_first {
            self.trim(true, conditions);
        }
    }

    /// Takes in a sampled object of the live cache, or brings its facts up to date.
    pub fn mirror(&mut self, fingerprint: u64, object: &Object, conditions: Conditions) {
        match self.find(fingerprint) {
            Some(id) => self.revise(id, object.size, object.latency, conditions),
            None if self.is_paused => (),
            None => {
                self.count_in(object.size, conditions.sampler);
                self.store
                    .join(Key::anonymous(fingerprint), *object, conditions.traffic);
            }
        }
    }

    pub fn correct(&mut self, fingerprint: u64, object: &Object, conditions: Conditions) {
        if let Some(id) = self.find(fingerprint) {
            self.revise(id, object.size, object.latency, conditions);
        }
    }

    /// Drops an object; with `only`, just if its copy has that expiry.
    pub fn forget(&mut self, fingerprint: u64, only: Option<Expiry>, conditions: Conditions) {
        if let Some(id) = self.find(fingerprint)
            && only.is_none_or(|expiry| expiry == self.store.table().get(id).expiry)
        {
            self.remove(id, conditions);
        }
    }

    /// Drops the objects that a new sampler does not take, and recomputes the weights of the rest.
    pub fn resample(&mut self, sampler: Sampler, traffic: &Traffic) {
        (self.load, self.keys) = (0, 0);
        for id in self.store.table().ids().collect::<Vec<_>>() {
            let table = self.store.table();
            let size = table.get(id).size;
            match sampler.takes(table.fingerprint(id), size) {
                true => self.count_in(size, sampler),
                false => self.store.discard(id, traffic),
            }
        }
    }

    /// Takes over a saved store, and says whether it could. It cannot where the list of shadows
    /// changed while the snapshot was taken.
    pub fn restore(&mut self, saved: Store, sampler: Sampler, traffic: &Traffic) -> bool {
        let fits = self.follows_tuner || saved.spec() == self.store.spec();
        if fits {
            self.is_paused &= saved.table().len() == 0;
            self.store = match self.admits_by_size && !self.follows_tuner {
                true => saved.without_history(),
                false => saved,
            };
            self.resample(sampler, traffic);
        }
        fits
    }

    pub fn size_of(&self, fingerprint: u64) -> Option<u64> {
        Some(self.store.table().get(self.find(fingerprint)?).size)
    }

    fn find(&self, fingerprint: u64) -> Option<Id> {
        self.store.table().find(Key::anonymous(fingerprint))
    }

    fn count_in(&mut self, size: u64, sampler: Sampler) {
        self.load += sampler.load(size);
        self.keys += sampler.weight(size) as u64;
    }

    fn count_out(&mut self, size: u64, sampler: Sampler) {
        self.load -= sampler.load(size);
        self.keys -= sampler.weight(size) as u64;
    }

    fn remove(&mut self, id: Id, conditions: Conditions) {
        self.count_out(self.store.table().get(id).size, conditions.sampler);
        self.store.remove(id, conditions.traffic);
    }

    fn revise(&mut self, id: Id, size: u64, latency: Latency, conditions: Conditions) {
        self.count_out(self.store.table().get(id).size, conditions.sampler);
        self.count_in(size, conditions.sampler);
        self.store.revise(id, size, latency, conditions.traffic);
    }

    /// The stock proxy also has the room that evictd keeps free.
    fn capacity(&self, conditions: Conditions) -> u64 {
        let bytes =
            (self.stock_limits(conditions)).map_or(conditions.capacity, |limits| limits.bytes);
        bytes.map_or(u64::MAX, |bytes| (bytes as f64 * conditions.scale) as u64)
    }

    fn pressure(&self, stored: bool, conditions: Conditions) -> Pressure {
        let held = u64::try_from(self.load).unwrap_or(u64::MAX);
        let keys = conditions.limits.and_then(|limits| limits.keys);
        let lacks_keys = keys.is_some_and(|limit| {
            (self.keys + self.admissions.keys) as f64 > limit as f64 * conditions.scale
        });
        Pressure {
            held,
            wanted: (held.saturating_sub(self.capacity(conditions))).max(lacks_keys.into()),
            stored,
            admits_by_size: self.admits_by_size,
        }
    }

    fn trim(&mut self, stored: bool, conditions: Conditions) {
        self.trim_at_most(u64::MAX, stored, conditions);
    }

    /// Evicts until the shadow fits, or the victims' sampling weights add up to `objects`. Returns
    /// whether it fits.
    fn trim_at_most(&mut self, mut objects: u64, stored: bool, conditions: Conditions) -> bool {
        for _ in 0..MAX_VICTIMS_PER_REQUEST {
            let pressure = self.pressure(stored, conditions);
            if pressure.wanted == 0 || objects == 0 {
                return pressure.wanted == 0;
            }
            let Some(victim) = self.store.evict(pressure, conditions.traffic, |_, _| ()) else {
                break;
            };
            self.count_out(victim.object.size, conditions.sampler);
            let weight = conditions.sampler.weight(victim.object.size) as u64;
            objects = objects.saturating_sub(weight);
            (self.admissions).evicted(
                &victim,
                weight,
                pressure.held,
                self.is_lru,
                conditions.traffic,
            );
        }
        true
    }
}
