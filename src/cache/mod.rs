//! evictd's model of one proxy cache. The daemon and the simulator drive this same code.
//!
//! It does no I/O and reads no clock, and no call takes long. `requests.rs` has the events that report
//! a request, and this file has the others.

mod aging;
mod host;
mod jobs;
mod learning;
mod names;
mod params;
pub mod records;
mod requests;
mod resync;
mod saved;
mod shadows;
mod stats;
mod store;
#[cfg(test)]
mod tests;

pub use evictd_protocol::Reason;
pub use names::{Found, NameRecords, Pattern};
pub use requests::Admission;
pub use resync::Resync;
pub use saved::Restorer;
pub use shadows::sizing::{Match, Sizing};
pub use shadows::{Estimate, Leader, ShadowStats};
pub use stats::{Counters, Stats};
pub use store::{Key, fingerprint};

use std::num::NonZeroUsize;

use evictd_forecast::Learner;
use evictd_protocol::Lifetime;
use host::Admissions;
use lru::LruCache;
use resync::MarkAndSweep;
use saved::SnapshotCursor;
use shadows::ShadowSet;
use stats::{AgingPass, add};
use store::{Pressure, Store, Victim};

use crate::policy::{Expiry, Id, Latency, Object, Spec, Timeline, Traffic, auto};

/// The most objects that one cache can be told to hold.
pub const MAX_OBJECTS: usize = 4_000_000_000;

/// The most policies in the operator's list of shadows.
pub const MAX_SHADOWS: usize = 8;

/// The number of latest victims that the proxy can still give back, if it finds them in use.
const KEEPABLE_VICTIMS: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("the cache holds its limit of {0} objects")]
pub struct Full(pub usize);

/// A request for victims: at least `bytes` in all, but at most `max` objects.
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
    /// The latest victims, by fingerprint. Absent in a simulation, which gives none back.
    victims: Option<LruCache<u64, Victim>>,
    newest_size: u64,
    /// Whether the latest request to the origin failed.
    is_origin_down: bool,
    /// Which misses the proxy would store. Used only by the simulator, which has no proxy to decide
    /// that.
    admissions: Admissions,
    clock_by_time: Timeline,
    is_aging: bool,
    paces_aging: bool,
    last_pass: Option<AgingPass>,
    /// Whether the policy or any shadow ranks by origin server. If none does, origins are not even
    /// hashed.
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

    /// A cache whose keys are [`Key::anonymous`]. It evicts the same objects in less memory, but cannot
    /// name them.
    pub fn anonymous(spec: &Spec) -> Self {
        Self::empty(spec, false)
    }

    fn empty(spec: &Spec, keeps_keys: bool) -> Self {
        let mut cache = Self::over(Store::new(&auto::starting_policy(spec), keeps_keys), spec);
        cache.shadow_set.set_live_policy(spec, cache.store.table());
        cache.start_or_stop_learner();
        cache
    }

    /// A cache around an existing store. The caller adds the shadows and the learner.
    fn over(store: Store, spec: &Spec) -> Self {
        Self {
            spec: spec.clone(),
            store,
            max_objects: MAX_OBJECTS,
            traffic: Traffic::default(),
            counters: Counters::default(),
            victims: None,
            newest_size: 0,
            is_origin_down: false,
            admissions: Admissions::default(),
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

    pub fn resize(&mut self, key: Key, size: u64) {
        if let Some(id) = self.store.table().find(key) {
            let object = self.store.table().get(id);
            // The miss was counted at the size first reported.
            if object.refs == 1 {
                let growth = size.saturating_sub(object.size);
                add(&mut self.counters.admitted_bytes, growth);
                // The origin's bytes were counted at that size too, unless the proxy reported them
                // separately.
                if object.payoff.share() == 1.0 {
                    add(&mut self.counters.missed_bytes, growth);
                    add(&mut self.counters.origin_bytes, growth);
                }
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

    pub fn remove(&mut self, key: Key, reason: Reason) {
        let victim = self.take_victim(key).map(|victim| victim.object);
        if let Some(id) = self.store.table().find(key) {
            return self.remove_resident(id, reason);
        }
        let reason = self.explained(reason, victim.as_ref());
        self.remove_from_shadows(key.fingerprint, victim.as_ref(), reason);
    }

    fn remove_resident(&mut self, id: Id, reason: Reason) {
        let object = self.store.table().get(id);
        let reason = self.explained(reason, Some(&object));
        self.remove_from_shadows(self.store.table().fingerprint(id), Some(&object), reason);
        let counters = &mut self.counters;
        add(&mut counters.removes, 1);
        match reason {
            Reason::Evicted => add(&mut counters.evicted_by_proxy, 1),
            Reason::Expired => add(&mut counters.expired, 1),
            Reason::Inactive => add(&mut counters.inactive, 1),
            Reason::Purged => add(&mut counters.purged, 1),
            _ => (),
        }
        match reason {
            Reason::Evicted | Reason::Expired | Reason::Inactive => {
                self.store.remove(id, &self.traffic)
            }
            _ => self.store.invalidate(id, &self.traffic),
        }
        if reason == Reason::Evicted {
            self.shadow_set.capacity.observe(self.bytes());
        }
    }

    /// A stale copy that leaves for no stated reason is taken to have expired.
    fn explained(&self, reason: Reason, object: Option<&Object>) -> Reason {
        match object {
            Some(it) if reason == Reason::Other && !self.is_clearly_fresh(it.expiry) => {
                Reason::Expired
            }
            _ => reason,
        }
    }

    /// Passes a removal on to the shadows. They ignore the proxy's evictions, as each evicts for
    /// itself, and an expiry applies only to those that hold the same copy.
    fn remove_from_shadows(&mut self, fingerprint: u64, object: Option<&Object>, reason: Reason) {
        let only = match (reason, object) {
            (Reason::Evicted, _) | (Reason::Expired, None) => return,
            (Reason::Expired, Some(object)) => Some(object.expiry),
            _ => None,
        };
        let size = object.map(|object| object.size);
        self.shadow_set
            .forget(fingerprint, size, only, &self.traffic);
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

    /// Sets the room that unfinished replies take while the following requests end.
    pub fn set_in_transit(&mut self, bytes: u64) {
        self.traffic.in_transit = bytes;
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
        let admits_by_size = self.shadow_set.is_tuning();
        let mut evicted = Evicted::default();
        while evicted.bytes < demand.bytes
            && evicted.count < demand.max
            && let Some(victim) = self.store.evict(
                Pressure {
                    held: self.bytes(),
                    wanted: demand.bytes - evicted.bytes,
                    stored: demand.stored,
                    admits_by_size,
                },
                &self.traffic,
                &mut named,
            )
        {
            evicted.count += 1;
            evicted.bytes = evicted.bytes.saturating_add(victim.object.size);
            if self.traffic.limits.is_some() {
                let (held, is_lru) = (self.bytes(), self.store.spec().name() == "lru");
                (self.admissions).evicted(&victim, 1, held, is_lru, &self.traffic);
            }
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
    pub fn prefetch(&self, keys: &[Key]) {
        self.store.prefetch(keys);
    }

    /// The proxy holds this object. A known key keeps its facts; a new one joins as the most recently
    /// used, which takes a tick of the clock.
    pub fn have(&mut self, key: Key, size: u64, refs: Option<u32>) -> Result<(), Full> {
        self.have_until(key, size, refs, None)
    }

    /// Like [`Cache::have`], with the lifetime of the copy.
    pub fn have_until(
        &mut self,
        key: Key,
        size: u64,
        refs: Option<u32>,
        lifetime: Option<Lifetime>,
    ) -> Result<(), Full> {
        let latency = Latency::from_ms(None);
        let expiry = Expiry::new(lifetime, self.traffic.unix_ms);
        let id = match self.store.table().find(key) {
            Some(id) => {
                self.revise(id, key, size, latency);
                // The copy may have been refreshed while the daemon was not listening.
                if expiry.is_known() && !self.is_clearly_fresh(self.store.table().get(id).expiry) {
                    self.store.renew(id, expiry, &self.traffic);
                }
                id
            }
            None => {
                self.check_room()?;
                // A listing is no traffic, and must not use up the learner's warm-up.
                self.tick_without_training();
                let object = Object {
                    refs: refs.unwrap_or(1).max(1),
                    expiry,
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

    pub fn objects(&self) -> usize {
        self.store.table().len()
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
        self.tick_without_training();
        self.train();
    }

    fn tick_without_training(&mut self) {
        self.traffic.clock += 1;
        if self.traffic.clock == 1 {
            self.list_comparisons();
        }
        self.shadow_set.tick(self.store.table(), &self.traffic);
    }

    fn learn_latency(&mut self, latency: Latency) {
        if let Some(ms) = latency.ms() {
            self.traffic.latency_ms.add(ms.into());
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
        // The table gets its bound only once it is full, as a bounded table allocates all its memory at
        // once.
        if victims.len() == KEEPABLE_VICTIMS.get() {
            victims.resize(KEEPABLE_VICTIMS);
        }
        victims.push(victim.fingerprint, victim);
    }

    fn take_victim(&mut self, key: Key) -> Option<Victim> {
        self.victims.as_mut()?.pop(&key.fingerprint)
    }
}
