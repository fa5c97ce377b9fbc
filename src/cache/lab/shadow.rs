//! A cache that holds nothing: it follows the sampled requests to see what its policy would hit.

use super::sampler::Sampler;
use crate::cache::store::{Key, Store};
use crate::policy::{Id, Latency, Object, Spec, Traffic, auto};

/// After a sudden drop in capacity, a shadow shrinks over several requests rather than stall one.
const MAX_VICTIMS_A_REQUEST: usize = 1024;

#[derive(Clone, Copy)]
pub struct Request {
    pub fingerprint: u64,
    pub size: u64,
    pub latency: Latency,
    pub outcome: Outcome,
}

/// How a request went in the live cache.
#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    Hit,
    Miss,
    /// A new version was fetched, so no policy would have hit.
    Refresh,
}

/// What all shadows of a cache share.
#[derive(Clone, Copy)]
pub struct Bench<'a> {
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
    follows_tuner: bool,
}

impl Shadow {
    pub fn new(spec: &Spec) -> Self {
        Self {
            store: Store::new(&auto::starting_policy(spec), false),
            load: 0,
            is_seeding: false,
            follows_tuner: spec.auto_goal().is_some(),
        }
    }

    pub fn fork(&self, spec: &Spec, traffic: &Traffic) -> Self {
        Self {
            store: self.store.fork(spec, traffic),
            ..*self
        }
    }

    /// Returns whether the request was a hit.
    pub fn request(&mut self, request: &Request, bench: Bench) -> bool {
        let Request {
            fingerprint,
            size,
            latency,
            outcome,
        } = *request;
        // The capacity may have fallen, and a shadow that only hits would never notice.
        self.trim(bench);
        if let Some(id) = self.find(fingerprint) {
            self.revise(id, size, latency, bench);
            self.store.hit(id, bench.traffic);
            return outcome != Outcome::Refresh;
        }
        if bench.capacity.is_some_and(|capacity| size > capacity) {
            return false;
        }
        // The load rises first either way, so that evicting first leaves room for the newcomer.
        self.load += bench.sampler.load(size);
        let admits_first = self.store.spec().admits_first();
        if !admits_first {
            self.trim(bench);
        }
        self.store
            .admit(Key::anonymous(fingerprint), size, latency, bench.traffic);
        if admits_first {
            self.trim(bench);
        }
        false
    }

    /// Takes in a sampled object of the live cache, or brings its facts up to date.
    pub fn mirror(&mut self, fingerprint: u64, object: &Object, bench: Bench) {
        match self.find(fingerprint) {
            Some(id) => self.revise(id, object.size, object.latency, bench),
            None => {
                self.load += bench.sampler.load(object.size);
                self.store
                    .join(Key::anonymous(fingerprint), *object, bench.traffic);
            }
        }
    }

    pub fn correct(&mut self, fingerprint: u64, object: &Object, bench: Bench) {
        if let Some(id) = self.find(fingerprint) {
            self.revise(id, object.size, object.latency, bench);
        }
    }

    pub fn forget(&mut self, fingerprint: u64, bench: Bench) {
        if let Some(id) = self.find(fingerprint) {
            self.load -= bench.sampler.load(self.store.table().get(id).size);
            self.store.remove(id, bench.traffic);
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

    /// Takes over a saved store. That ran another policy if this shadow follows a tuner, or if the
    /// list of shadows changed while the snapshot was taken.
    pub fn restore(&mut self, saved: Store, sampler: Sampler, traffic: &Traffic) {
        let keep_order = self.follows_tuner || saved.spec() == self.store.spec();
        self.store = if keep_order {
            saved
        } else {
            saved.fork(self.store.spec(), traffic)
        };
        self.resample(sampler, traffic);
    }

    pub fn objects_not_in(&self, other: &Shadow) -> impl Iterator<Item = &Object> {
        let table = self.store.table();
        table
            .ids()
            .filter(|&id| other.find(table.fingerprint(id)).is_none())
            .map(|id| table.get(id))
    }

    fn find(&self, fingerprint: u64) -> Option<Id> {
        self.store.table().find(Key::anonymous(fingerprint))
    }

    fn revise(&mut self, id: Id, size: u64, latency: Latency, bench: Bench) {
        self.load = self.load - bench.sampler.load(self.store.table().get(id).size)
            + bench.sampler.load(size);
        self.store.revise(id, size, latency, bench.traffic);
    }

    fn trim(&mut self, bench: Bench) {
        let capacity = bench.capacity.map_or(u128::MAX, u128::from);
        for _ in 0..MAX_VICTIMS_A_REQUEST {
            let wanted = u64::try_from(self.load.saturating_sub(capacity)).unwrap_or(u64::MAX);
            if wanted == 0 {
                break;
            }
            let Some(victim) = self.store.evict(wanted, false, bench.traffic, |_, _| ()) else {
                break;
            };
            self.load -= bench.sampler.load(victim.object.size);
        }
    }
}
