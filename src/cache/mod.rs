//! One cache as the oracle knows it. The daemon and the simulator drive this same code.
//!
//! It does no I/O and reads no clock, and no call takes long. This file has the proxy's events.

mod aging;
pub mod image;
mod jobs;
mod learning;
mod resync;
mod saved;
mod shadows;
mod sizing;
mod stats;
mod store;
#[cfg(test)]
mod tests;

pub use resync::Resync;
pub use saved::Restorer;
pub use shadows::{Estimate, Leader, ShadowStats};
pub use sizing::{Match, Sizing};
pub use stats::Counters;
pub use store::{Key, fingerprint};

use std::num::NonZeroUsize;

use evictd_forecast::Learner;
use lru::LruCache;
use resync::MarkAndSweep;
use saved::SnapshotCursor;
use shadows::{Outcome, Request, ShadowSet};
use stats::{AgingPass, add};
use store::{Arrival, Pressure, Store, Victim};

use crate::policy::{Id, Latency, Object, Origin, Payoff, Spec, Timeline, Traffic, auto};

/// The most objects that one cache can be told to hold.
pub const MAX_OBJECTS: usize = 4_000_000_000;

/// The most policies in the operator's list of shadows.
pub const MAX_SHADOWS: usize = 8;

/// How many of the latest victims can still be given back.
const KEEPABLE_VICTIMS: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("the cache holds its limit of {0} objects")]
pub struct Full(pub usize);

/// Why the proxy no longer has an object.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Removal {
    /// Purged, expired or replaced.
    Dropped,
    /// Evicted for room, by the proxy's own rule.
    Evicted,
}

#[derive(Clone, Copy, Debug)]
pub struct Demand {
    pub bytes: u64,
    pub max: usize,
    /// Whether the proxy stored the newest object before it asked for room.
    pub stored: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Evicted {
    pub count: usize,
    pub bytes: u64,
}

pub struct Cache {
    spec: Spec,
    store: Store,
    max_objects: usize,
    traffic: Traffic,
    counters: Counters,
    /// By fingerprint. Absent in a simulation, which gives nothing back.
    victims: Option<LruCache<u64, Victim>>,
    newest_size: u64,
    unix_ms: u64,
    clock_by_time: Timeline,
    is_aging: bool,
    paces_aging: bool,
    last_pass: Option<AgingPass>,
    /// Whether the policy or a shadow does. If not, an origin costs nothing.
    uses_origins: bool,
    resync: MarkAndSweep,
    shadow_set: ShadowSet,
    learner: Option<Box<Learner>>,
    shadow_list: Vec<Spec>,
    watch_only: bool,
    snapshot: Option<SnapshotCursor>,
}

impl Cache {
    pub fn new(spec: &Spec, max_objects: usize) -> Self {
        let mut cache = Self::empty(spec, true);
        cache.victims = Some(LruCache::unbounded());
        cache.set_max_objects(max_objects);
        cache
    }

    /// A cache for [`Key::anonymous`]. It evicts the same objects, but cannot say their keys.
    pub fn anonymous(spec: &Spec) -> Self {
        Self::empty(spec, false)
    }

    fn empty(spec: &Spec, keeps_keys: bool) -> Self {
        let mut cache = Self::over(Store::new(&auto::starting_policy(spec), keeps_keys), spec);
        cache.shadow_set.set_live_policy(spec, cache.store.table());
        cache.staff_learner();
        cache
    }

    /// It has no shadows as yet.
    fn over(store: Store, spec: &Spec) -> Self {
        Self {
            spec: spec.clone(),
            store,
            max_objects: MAX_OBJECTS,
            traffic: Traffic::default(),
            counters: Counters::default(),
            victims: None,
            newest_size: 0,
            unix_ms: 0,
            clock_by_time: Timeline::default(),
            is_aging: false,
            paces_aging: spec.paces_aging(),
            last_pass: None,
            uses_origins: spec.uses_origins(),
            resync: MarkAndSweep::default(),
            shadow_set: ShadowSet::default(),
            learner: None,
            shadow_list: Vec::new(),
            watch_only: false,
            snapshot: None,
        }
    }

    /// A miss was stored. For a known key this is a new version.
    pub fn admit(&mut self, key: Key, size: u64, latency_ms: Option<f32>) -> Result<(), Full> {
        self.admit_as(self.store.table().find(key), key, size, latency_ms, None)
    }

    /// The same, with a word for the server that it came from.
    pub fn admit_from(
        &mut self,
        key: Key,
        size: u64,
        latency_ms: Option<f32>,
        origin: &[u8],
    ) -> Result<(), Full> {
        let digest = || Origin::new(fingerprint(origin) as u32).unwrap_or(Origin::MIN);
        let origin = self.uses_origins.then(digest);
        self.admit_as(self.store.table().find(key), key, size, latency_ms, origin)
    }

    /// The same for a key that [`Cache::request`] has just missed, which spares the lookup.
    #[inline]
    pub fn admit_missed(
        &mut self,
        key: Key,
        size: u64,
        latency_ms: Option<f32>,
        origin: Option<Origin>,
    ) -> Result<(), Full> {
        let origin = origin.filter(|_| self.uses_origins);
        self.admit_as(None, key, size, latency_ms, origin)
    }

    #[inline]
    fn admit_as(
        &mut self,
        known: Option<Id>,
        key: Key,
        size: u64,
        latency_ms: Option<f32>,
        origin: Option<Origin>,
    ) -> Result<(), Full> {
        if known.is_none() {
            self.check_room()?;
        }
        let (size, latency) = (size.min(Object::MAX_SIZE), Latency::from_ms(latency_ms));
        self.tick();
        self.traffic.requested_size.add(size as f64);
        self.learn_latency(latency);
        let delay_us = self.delay_us(latency);
        add(&mut self.counters.delay_spent_us, delay_us);
        add(&mut self.counters.admits, 1);
        add(&mut self.counters.admitted_bytes, size);
        self.shadow_set.capacity.admitted(size);
        self.newest_size = size;
        match known {
            Some(id) => {
                self.revise(id, key, size, latency);
                let payoff = self.store.table().get(id).payoff.outdated();
                self.store.replace(id, payoff, &self.traffic);
                self.store.note_newest(key);
                self.store.fetched(id, origin, &self.traffic);
                self.served(id, key, Outcome::Refresh, None, origin);
            }
            None => {
                let arrival = Arrival {
                    size,
                    latency,
                    payoff: None,
                };
                let id = self.store.admit(key, arrival, &self.traffic);
                let outcome = match self.store.table().get(id).payoff.is_doubted() {
                    true => Outcome::Refresh,
                    false => Outcome::Miss,
                };
                self.store.fetched(id, origin, &self.traffic);
                self.served(id, key, outcome, None, origin);
            }
        }
        Ok(())
    }

    /// The proxy served an object from its cache, and so saved `bytes` if not all of it. Returns
    /// whether the key is known; if not, the hit is only counted.
    pub fn hit(&mut self, key: Key, bytes: Option<u64>) -> bool {
        let is_known = self.request(key, bytes);
        if !is_known {
            self.tick();
            add(&mut self.counters.hits, 1);
            add(&mut self.counters.hit_bytes, bytes.unwrap_or(0));
            add(&mut self.counters.unknown_hits, 1);
        }
        is_known
    }

    /// Looks a key up as a proxy would: a hit if it is resident, else nothing has happened.
    #[inline]
    pub fn request(&mut self, key: Key, bytes: Option<u64>) -> bool {
        let Some(id) = self.store.table().find(key) else {
            return false;
        };
        let object = self.store.table().get(id);
        let bytes = bytes.unwrap_or(object.size);
        self.tick();
        self.traffic.requested_size.add(bytes as f64);
        add(&mut self.counters.hits, 1);
        add(&mut self.counters.hit_bytes, bytes);
        let delay_us = self.delay_us(object.latency);
        add(&mut self.counters.delay_saved_us, delay_us);
        let payoff = object.payoff.after_hit(bytes, object.size, object.refs);
        self.store.hit(id, payoff, &self.traffic);
        self.served(id, key, Outcome::Hit, Some(bytes), None);
        true
    }

    /// A use that keeps the object as a whole hit does, and is counted as none.
    pub fn touch(&mut self, key: Key) {
        if let Some(id) = self.store.table().find(key) {
            self.tick();
            self.store.hit(id, Payoff::default(), &self.traffic);
            self.served(id, key, Outcome::Touch, None, None);
        }
    }

    pub fn resize(&mut self, key: Key, size: u64) {
        if let Some(id) = self.store.table().find(key) {
            let object = self.store.table().get(id);
            // The miss was counted at the size first reported.
            if object.refs == 1 {
                add(
                    &mut self.counters.admitted_bytes,
                    size.saturating_sub(object.size),
                );
            }
            self.revise(id, key, size, Latency::from_ms(None));
        }
    }

    pub fn set_latency(&mut self, key: Key, ms: f32) {
        if let Some(id) = self.store.table().find(key) {
            let (object, latency) = (self.store.table().get(id), Latency::from_ms(Some(ms)));
            if object.latency.ms().is_none() {
                self.learn_latency(latency);
            }
            self.revise(id, key, object.size, latency);
        }
    }

    pub fn remove(&mut self, key: Key, removal: Removal) {
        let known = self.store.table().find(key);
        if removal == Removal::Dropped {
            let size = known.map(|id| self.store.table().get(id).size);
            self.shadow_set.forget(key.fingerprint, size, &self.traffic);
        }
        self.take_victim(key);
        if let Some(id) = known {
            add(&mut self.counters.removes, 1);
            match removal {
                Removal::Dropped => self.store.outdate(id, &self.traffic),
                Removal::Evicted => {
                    self.store.remove(id, &self.traffic);
                    self.shadow_set.capacity.observe(self.bytes());
                }
            }
        }
    }

    /// Puts a recent victim back exactly as it was. Returns whether there was such a victim.
    pub fn keep(&mut self, key: Key) -> bool {
        let Some(victim) = self.take_victim(key) else {
            return false;
        };
        if self.store.table().find(key).is_some() || self.check_room().is_err() {
            return false;
        }
        let id = self.store.give_back(key, &victim, &self.traffic);
        self.resync.note_present(id);
        add(&mut self.counters.kept, 1);
        true
    }

    pub fn count_fallbacks(&mut self, count: u64) {
        add(&mut self.counters.fallbacks, count);
    }

    /// Evicts until the demand is met or nothing is left. `named` gets each victim's key and size.
    #[inline]
    pub fn evict(&mut self, demand: Demand, mut named: impl FnMut(&[u8], u64)) -> Evicted {
        match demand {
            Demand { bytes: 0, .. } => (),
            Demand { stored: true, .. } => {
                self.shadow_set
                    .capacity
                    .trimmed(self.bytes(), demand.bytes, self.newest_size)
            }
            Demand { stored: false, .. } => self
                .shadow_set
                .capacity
                .making_room(self.bytes(), demand.bytes),
        }
        let is_wary = self.shadow_set.is_tuning();
        let mut evicted = Evicted::default();
        while evicted.bytes < demand.bytes
            && evicted.count < demand.max
            && let Some(victim) = self.store.evict(
                Pressure {
                    held: self.bytes(),
                    wanted: demand.bytes - evicted.bytes,
                    stored: demand.stored,
                    is_wary,
                },
                &self.traffic,
                &mut named,
            )
        {
            evicted.count += 1;
            evicted.bytes = evicted.bytes.saturating_add(victim.object.size);
            self.remember_victim(victim);
        }
        add(&mut self.counters.evictions, evicted.count as u64);
        add(&mut self.counters.evicted_bytes, evicted.bytes);
        if self.paces_aging {
            self.pace_aging(evicted.count);
        }
        evicted
    }

    /// A hint that events for these keys come next. It changes nothing but the speed.
    pub fn warm(&self, keys: &[Key]) {
        self.store.warm(keys);
    }

    /// The proxy holds this object. A known key keeps its history; a new one joins as the most
    /// recently used, which takes a tick of the clock.
    pub fn have(&mut self, key: Key, size: u64, refs: Option<u32>) -> Result<(), Full> {
        let latency = Latency::from_ms(None);
        let id = match self.store.table().find(key) {
            Some(id) => {
                self.revise(id, key, size, latency);
                id
            }
            None => {
                self.check_room()?;
                self.tick();
                let object = Object {
                    refs: refs.unwrap_or(1).max(1),
                    payoff: Payoff::default(),
                    ..Object::new(size, latency, self.traffic.clock)
                };
                self.shadow_set
                    .mirror(key.fingerprint, &object, None, &self.traffic);
                self.store.join(key, object, &self.traffic)
            }
        };
        self.resync.note_present(id);
        Ok(())
    }

    /// Objects above a lowered limit stay; new ones are refused.
    pub fn set_max_objects(&mut self, max_objects: usize) {
        self.max_objects = max_objects.min(MAX_OBJECTS);
    }

    pub fn spec(&self) -> &Spec {
        &self.spec
    }

    pub fn shadows(&self) -> &[Spec] {
        &self.shadow_list
    }

    pub fn bytes(&self) -> u64 {
        self.store.table().bytes()
    }

    fn check_room(&self) -> Result<(), Full> {
        if self.store.table().len() < self.max_objects {
            Ok(())
        } else {
            Err(Full(self.max_objects))
        }
    }

    fn tick(&mut self) {
        self.traffic.clock += 1;
        if self.traffic.clock == 1 {
            self.list_comparisons();
        }
        self.train();
        self.shadow_set.tick(self.store.table(), &self.traffic);
    }

    fn learn_latency(&mut self, latency: Latency) {
        if let Some(ms) = latency.ms() {
            self.traffic.latency_ms.add(ms.into());
        }
    }

    fn delay_us(&self, latency: Latency) -> u64 {
        (self.traffic.delay_ms(latency) * 1e3) as u64
    }

    /// `bytes` are those that a hit saved.
    fn served(
        &mut self,
        id: Id,
        key: Key,
        outcome: Outcome,
        bytes: Option<u64>,
        origin: Option<Origin>,
    ) {
        self.resync.note_present(id);
        if self.shadow_set.is_active() || self.learner.is_some() {
            let object = self.store.table().get(id);
            let request = Request {
                fingerprint: key.fingerprint,
                size: object.size,
                bytes: bytes.map_or(object.read_bytes(), |bytes| bytes as f64),
                latency: object.latency,
                payoff: object.payoff,
                outcome,
                origin,
            };
            let shadowed =
                self.shadow_set
                    .observe(&request, object, &mut self.store, &self.traffic);
            self.learn_from(key.fingerprint, object, shadowed);
        }
    }

    fn revise(&mut self, id: Id, key: Key, size: u64, latency: Latency) {
        let size_before = self.store.table().get(id).size;
        if self
            .store
            .revise(id, size.min(Object::MAX_SIZE), latency, &self.traffic)
        {
            self.shadow_set.mirror(
                key.fingerprint,
                &self.store.table().get(id),
                Some(size_before),
                &self.traffic,
            );
        }
    }

    fn remember_victim(&mut self, victim: Victim) {
        let Some(victims) = &mut self.victims else {
            return;
        };
        // Bounded only now, as a bounded table takes all its memory at once.
        if victims.len() == KEEPABLE_VICTIMS.get() {
            victims.resize(KEEPABLE_VICTIMS);
        }
        victims.push(victim.fingerprint, victim);
    }

    fn take_victim(&mut self, key: Key) -> Option<Victim> {
        self.victims.as_mut()?.pop(&key.fingerprint)
    }
}
