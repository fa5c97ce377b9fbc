//! A cache that holds nothing: it follows the sampled requests to see what its policy would hit.

use super::sampler::Sampler;
use crate::cache::store::{Arrival, Key, Pressure, Store};
use crate::policy::{Id, Latency, Object, Origin, Payoff, Spec, Traffic, auto};

/// After a sudden drop in capacity, a shadow shrinks over several requests rather than stall one.
const MAX_VICTIMS_A_REQUEST: usize = 1024;

#[derive(Clone, Copy)]
pub struct Request {
    pub fingerprint: u64,
    pub size: u64,
    /// What a hit saved, or would have.
    pub bytes: f64,
    pub latency: Latency,
    pub payoff: Payoff,
    pub outcome: Outcome,
    pub origin: Option<Origin>,
}

/// How a request went in the live cache.
#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    Hit,
    Miss,
    /// A hit that is not counted.
    Touch,
    /// A new version was fetched, or likely was, so no policy would have hit.
    Refresh,
}

/// What all shadows of a cache share.
#[derive(Clone, Copy)]
pub struct Conditions<'a> {
    pub sampler: Sampler,
    pub capacity: Option<u64>,
    pub traffic: &'a Traffic,
}

pub struct Shadow {
    pub store: Store,
    /// The bytes that its objects stand for.
    pub load: u128,
    /// Whether it is still being filled from the live cache.
    pub is_seeding: bool,
    /// The object of the latest request, as it was then.
    pub referenced: Option<Object>,
    /// One that is asleep is empty, and takes in nothing.
    pub is_asleep: bool,
    follows_tuner: bool,
    is_wary: bool,
}

impl Shadow {
    pub fn new(spec: &Spec) -> Self {
        Self {
            store: Store::new(&auto::starting_policy(spec), false),
            load: 0,
            is_seeding: false,
            referenced: None,
            is_asleep: false,
            follows_tuner: spec.auto_goal().is_some(),
            is_wary: spec.auto_goal().is_some(),
        }
    }

    /// One that treats large newcomers as `auto` does, and relies on the history of the store that it advises.
    pub fn candidate(spec: &Spec) -> Self {
        Self {
            store: Store::new(spec, false).without_history(),
            is_wary: true,
            ..Self::new(spec)
        }
    }

    /// Returns whether the request was a hit.
    /// A newcomer takes over what is `known` of it, in place of this shadow's own history.
    pub fn request(
        &mut self,
        request: &Request,
        known: Option<Object>,
        conditions: Conditions,
    ) -> bool {
        let Request {
            fingerprint,
            size,
            latency,
            payoff,
            outcome,
            origin,
            ..
        } = *request;
        // The capacity may have fallen, and a shadow that only hits would never notice.
        self.trim(false, conditions);
        if let Some(id) = self.find(fingerprint) {
            self.revise(id, size, latency, conditions);
            match outcome {
                Outcome::Refresh => {
                    self.store.replace(id, payoff, conditions.traffic);
                    self.store.fetched(id, origin, conditions.traffic);
                }
                _ => self.store.hit(id, payoff, conditions.traffic),
            }
            self.referenced = Some(self.store.table().get(id));
            return outcome != Outcome::Refresh;
        }
        if conditions.capacity.is_some_and(|capacity| size > capacity) {
            self.referenced = None;
            return false;
        }
        self.load += conditions.sampler.load(size);
        // Making room first spares the newcomer, and costs less than sparing it afterwards.
        let admits_first = self.store.spec().admits_first()
            || (self.pressure(true, conditions)).finds_bulky(size, self.store.table().len(), 0);
        if !admits_first {
            self.trim(false, conditions);
        }
        let arrival = Arrival {
            size,
            latency,
            payoff: Some(payoff),
        };
        let key = Key::anonymous(fingerprint);
        let id = match known {
            Some(object) => self.store.join(key, object, conditions.traffic),
            None => self.store.admit(key, arrival, conditions.traffic),
        };
        self.store.fetched(id, origin, conditions.traffic);
        self.referenced = Some(self.store.table().get(id));
        if admits_first {
            self.trim(true, conditions);
        }
        false
    }

    /// Takes in a sampled object of the live cache, or brings its facts up to date.
    pub fn mirror(&mut self, fingerprint: u64, object: &Object, conditions: Conditions) {
        match self.find(fingerprint) {
            Some(id) => self.revise(id, object.size, object.latency, conditions),
            None if self.is_asleep => (),
            None => {
                self.load += conditions.sampler.load(object.size);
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

    pub fn forget(&mut self, fingerprint: u64, conditions: Conditions) {
        if let Some(id) = self.find(fingerprint) {
            self.load -= conditions.sampler.load(self.store.table().get(id).size);
            self.store.remove(id, conditions.traffic);
        }
    }

    /// Drops what the sampler no longer takes, and weighs the rest anew.
    pub fn resample(&mut self, sampler: Sampler, traffic: &Traffic) {
        let table = self.store.table();
        let mut dropped = Vec::new();
        self.load = 0;
        for id in table.ids() {
            let object = table.get(id);
            if sampler.takes(table.fingerprint(id), object.size) {
                self.load += sampler.load(object.size);
            } else {
                dropped.push(id);
            }
        }
        dropped
            .into_iter()
            .for_each(|id| self.store.discard(id, traffic));
    }

    /// Takes over a saved store, and says whether it could. It cannot where the list of shadows
    /// changed while the snapshot was taken.
    pub fn restore(&mut self, saved: Store, sampler: Sampler, traffic: &Traffic) -> bool {
        let fits = self.follows_tuner || saved.spec() == self.store.spec();
        if fits {
            self.is_asleep &= saved.table().len() == 0;
            self.store = match self.is_wary && !self.follows_tuner {
                true => saved.without_history(),
                false => saved,
            };
            self.resample(sampler, traffic);
        }
        fits
    }

    fn find(&self, fingerprint: u64) -> Option<Id> {
        self.store.table().find(Key::anonymous(fingerprint))
    }

    fn revise(&mut self, id: Id, size: u64, latency: Latency, conditions: Conditions) {
        self.load = self.load - conditions.sampler.load(self.store.table().get(id).size)
            + conditions.sampler.load(size);
        self.store.revise(id, size, latency, conditions.traffic);
    }

    fn pressure(&self, stored: bool, conditions: Conditions) -> Pressure {
        let held = u64::try_from(self.load).unwrap_or(u64::MAX);
        Pressure {
            held,
            wanted: held.saturating_sub(conditions.capacity.unwrap_or(u64::MAX)),
            stored,
            is_wary: self.is_wary,
        }
    }

    fn trim(&mut self, stored: bool, conditions: Conditions) {
        for _ in 0..MAX_VICTIMS_A_REQUEST {
            let pressure = self.pressure(stored, conditions);
            if pressure.wanted == 0 {
                break;
            }
            let Some(victim) = self.store.evict(pressure, conditions.traffic, |_, _| ()) else {
                break;
            };
            self.load -= conditions.sampler.load(victim.object.size);
        }
    }
}
