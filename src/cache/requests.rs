//! The events that report a request: a stored reply, a hit, or a miss that was not stored.

use evictd_protocol::{Access, Fetch};

use super::shadows::{Counted, Outcome, Request};
use super::stats::add;
use super::store::Arrival;
use super::{Cache, Full, Key, fingerprint};
use crate::policy::{Cost, Expiry, Id, Latency, Object, Origin};

/// Events come late and in batches. So a refetch counts as an invalidation, rather than as expiry, only
/// if the copy had more than this number of milliseconds of freshness left.
const CLOCK_TOLERANCE_MS: u64 = 500;

/// A reply of the origin that was stored.
#[derive(Clone, Copy, Default)]
pub struct Admission {
    /// The bytes that it takes in the proxy's storage, which may differ from the size of its body.
    pub size: u64,
    pub latency_ms: Option<f32>,
    pub origin: Option<Origin>,
    pub fetch: Fetch,
}

impl Cache {
    /// A miss was stored. For a known key this is a new version.
    pub fn admit(&mut self, key: Key, size: u64, latency_ms: Option<f32>) -> Result<(), Full> {
        self.admit_fetched(
            key,
            Admission {
                size,
                latency_ms,
                ..Admission::default()
            },
        )
    }

    /// Like [`Cache::admit`], with all details that the proxy reports.
    #[inline]
    pub fn admit_fetched(&mut self, key: Key, admission: Admission) -> Result<(), Full> {
        self.admit_as(self.store.table().find(key), key, admission)
    }

    /// Like [`Cache::admit`] for a key that [`Cache::request`] has just missed, which saves the lookup.
    #[inline]
    pub fn admit_missed(
        &mut self,
        key: Key,
        size: u64,
        latency_ms: Option<f32>,
        origin: Option<Origin>,
    ) -> Result<(), Full> {
        self.admit_as(
            None,
            key,
            Admission {
                size,
                latency_ms,
                origin,
                fetch: Fetch::default(),
            },
        )
    }

    /// The digest of a server's name, if any policy here has a use for it.
    pub fn origin(&self, name: &[u8]) -> Option<Origin> {
        let digest = || Origin::new(fingerprint(name) as u32).unwrap_or(Origin::MIN);
        self.uses_origins.then(digest)
    }

    #[inline]
    fn admit_as(&mut self, known: Option<Id>, key: Key, admission: Admission) -> Result<(), Full> {
        if known.is_none() {
            self.check_room()?;
        }
        let (size, fetch) = (admission.size.min(Object::MAX_SIZE), admission.fetch);
        let origin = admission.origin.filter(|_| self.uses_origins);
        let latency = Latency::from_ms(admission.latency_ms);
        self.tick();
        self.learn_latency(latency);
        let counted = self.count_fetch(size, latency, fetch);
        self.shadow_set.capacity.admitted(size);
        self.newest_size = size;
        let now = self.traffic.unix_ms;
        let expiry = Expiry::new(fetch.lifetime, now);
        let before = known.map(|id| self.store.table().get(id).expiry);
        // Clients that miss together may each store a copy. The later ones replace a fresh copy, but
        // do not mean that the object has changed.
        let overlap_ms = CLOCK_TOLERANCE_MS.saturating_add(latency.ms().unwrap_or(0.0) as u64);
        let is_invalidation =
            before.is_some_and(|it| self.is_clearly_fresh(it) && !it.is_within(expiry, overlap_ms));
        let id = match known {
            Some(id) => {
                let admission = Admission { size, ..admission };
                self.replace(id, key, admission, expiry, is_invalidation);
                id
            }
            None => {
                let arrival = Arrival {
                    size,
                    latency,
                    expiry,
                    bytes: fetch.bytes,
                    payoff: None,
                };
                self.store.admit(key, arrival, &self.traffic)
            }
        };
        self.store.fetched(id, origin, &self.traffic);
        self.resync.note_present(id);
        if !self.is_observed() {
            return Ok(());
        }
        let object = self.store.table().get(id);
        // A client that states no limits may report partial bytes for hits and no bytes for misses.
        // Such a miss is compared at the bytes of the object's usual hit, or it would weigh more than
        // the hit that replaces it.
        let bytes = match fetch.bytes {
            None if self.traffic.limits.is_none() => object.read_bytes(),
            bytes => bytes.unwrap_or(size) as f64,
        };
        let sent = if fetch.revalidated { 0.0 } else { bytes };
        let had_stale_copy = before.is_some_and(|it| it.is_known() && it.at(now).may_serve);
        let (outcome, live) = match fetch {
            Fetch {
                uncounted: true, ..
            } => (Outcome::Touch, Cost::default()),
            Fetch {
                background: true, ..
            } => (Outcome::Background, Cost::refresh(sent, false, true)),
            _ => (Outcome::Fetch, Cost::refresh(sent, true, had_stale_copy)),
        };
        let request = Request {
            bytes,
            live,
            origin,
            is_forced: outcome == Outcome::Fetch
                && (is_invalidation || known.is_none() && object.payoff.always_changes()),
            ..Request::new(key.fingerprint, object, before, outcome)
        };
        self.observe(&request, counted);
        Ok(())
    }

    #[inline]
    fn count_fetch(&mut self, size: u64, latency: Latency, fetch: Fetch) -> Counted {
        if fetch.uncounted {
            return Counted::default();
        }
        self.is_origin_down = false;
        let bytes = fetch.bytes.unwrap_or(size);
        let sent = if fetch.revalidated { 0 } else { bytes };
        add(&mut self.counters.origin_bytes, sent);
        add(
            &mut self.counters.with_lifetime,
            fetch.lifetime.is_some().into(),
        );
        add(&mut self.counters.revalidations, fetch.revalidated.into());
        if fetch.background {
            add(&mut self.counters.refreshes, 1);
            return Counted {
                requested: [0.0; 3],
                spent: [1.0, sent as f64, 0.0],
            };
        }
        add(&mut self.counters.admits, 1);
        add(&mut self.counters.admitted_bytes, size);
        let delay_ms = self.count_miss(bytes, latency);
        Counted {
            requested: [1.0, bytes as f64, delay_ms],
            spent: [1.0, sent as f64, delay_ms],
        }
    }

    /// Returns the delay in milliseconds.
    #[inline]
    fn count_miss(&mut self, bytes: u64, latency: Latency) -> f64 {
        let delay_ms = self.traffic.delay_ms(latency);
        self.traffic.requested_size.add(bytes as f64);
        add(&mut self.counters.missed_bytes, bytes);
        add(&mut self.counters.delay_spent_us, (delay_ms * 1e3) as u64);
        delay_ms
    }

    /// A resident has a new copy, or its copy a new lifetime.
    fn replace(
        &mut self,
        id: Id,
        key: Key,
        admission: Admission,
        mut expiry: Expiry,
        is_invalidation: bool,
    ) {
        let Admission { size, fetch, .. } = admission;
        let before = self.store.table().get(id);
        // The time of a 304 says little of what fetching the body takes.
        let latency = Latency::from_ms(admission.latency_ms.filter(|_| !fetch.revalidated));
        self.revise(id, key, size, latency);
        let has_expired = !self.is_clearly_fresh(before.expiry);
        if before.expiry.has_validator() && (has_expired || is_invalidation) {
            expiry = expiry.after_revalidation(fetch.revalidated);
            if before.expiry.was_unchanged().is_none() {
                self.traffic
                    .unchanged
                    .add(before.read_bytes(), fetch.revalidated);
            }
        }
        let copy = before.expiry.at(self.traffic.unix_ms);
        if copy.may_serve && !copy.is_fresh {
            self.traffic.refreshes_in_background = fetch.background;
        }
        let mut payoff = before.payoff;
        if let Some(bytes) = fetch.bytes {
            payoff = payoff.after_request(bytes, size, before.refs);
        }
        if !fetch.revalidated && !fetch.uncounted {
            add(&mut self.counters.expired, has_expired.into());
            if is_invalidation || before.expiry.is_never_fresh() {
                payoff = payoff.after_invalidation();
            }
        }
        if fetch.background {
            return self.store.renew(id, expiry, &self.traffic);
        }
        self.store.replace(id, payoff, expiry, &self.traffic);
        self.store.note_newest(key);
    }

    pub(super) fn is_clearly_fresh(&self, expiry: Expiry) -> bool {
        let soon = self.traffic.unix_ms.saturating_add(CLOCK_TOLERANCE_MS);
        expiry.at(soon).is_fresh
    }

    /// The proxy served an object from its cache. `bytes` is what a miss would have fetched; by
    /// default the object's size.
    pub fn hit(&mut self, key: Key, bytes: Option<u64>) -> bool {
        self.serve(
            key,
            Access {
                bytes,
                ..Access::default()
            },
        )
    }

    /// Like [`Cache::hit`], with all details that the proxy reports. Returns whether the key is known;
    /// if not, the hit is only counted.
    #[inline]
    pub fn serve(&mut self, key: Key, access: Access) -> bool {
        let known = self.store.table().find(key);
        match known {
            Some(id) => self.serve_resident(id, key, access),
            None => {
                self.tick();
                add(&mut self.counters.hits, 1);
                add(&mut self.counters.hit_bytes, access.bytes.unwrap_or(0));
                add(&mut self.counters.unknown_hits, 1);
            }
        }
        known.is_some()
    }

    /// Looks a key up as a proxy would: a hit if it is resident, else nothing has happened.
    #[inline]
    pub fn request(&mut self, key: Key, bytes: Option<u64>) -> bool {
        let Some(id) = self.store.table().find(key) else {
            return false;
        };
        self.serve_resident(
            id,
            key,
            Access {
                bytes,
                ..Access::default()
            },
        );
        true
    }

    #[inline]
    fn serve_resident(&mut self, id: Id, key: Key, access: Access) {
        let before = self.store.table().get(id);
        let bytes = access.bytes.unwrap_or(before.size);
        self.tick();
        self.traffic.requested_size.add(bytes as f64);
        let delay_ms = self.traffic.delay_ms(before.latency);
        add(&mut self.counters.hits, 1);
        add(&mut self.counters.hit_bytes, bytes);
        add(&mut self.counters.delay_saved_us, (delay_ms * 1e3) as u64);
        add(&mut self.counters.failures, access.failed.into());
        self.is_origin_down |= access.failed;
        let payoff = before.payoff.after_request(bytes, before.size, before.refs);
        let expiry = match before.expiry.is_known() {
            true => before.expiry,
            false => Expiry::new(access.lifetime, self.traffic.unix_ms),
        };
        self.store
            .hit(id, payoff.after_hit(), expiry, &self.traffic);
        self.resync.note_present(id);
        if self.is_observed() {
            let object = self.store.table().get(id);
            let request = Request {
                bytes: bytes as f64,
                passes: access.passes,
                is_origin_down: self.is_origin_down,
                ..Request::new(key.fingerprint, object, Some(before.expiry), Outcome::Hit)
            };
            let requested = [1.0, bytes as f64, delay_ms];
            self.observe(
                &request,
                Counted {
                    requested,
                    spent: [0.0; 3],
                },
            );
        }
    }

    /// A use that counts as a reference for the policy, but not as a hit in the statistics.
    pub fn touch(&mut self, key: Key) {
        let Some(id) = self.store.table().find(key) else {
            return;
        };
        let Object { payoff, expiry, .. } = self.store.table().get(id);
        self.tick();
        self.store
            .hit(id, payoff.after_hit(), expiry, &self.traffic);
        self.resync.note_present(id);
        if self.is_observed() {
            let object = self.store.table().get(id);
            let request = Request::new(key.fingerprint, object, Some(expiry), Outcome::Touch);
            self.observe(&request, Counted::default());
        }
    }

    /// A miss that was not stored. It is a reference all the same, and a shadow may have had the
    /// object. `size` is the bytes that the object would take in storage. An `uncounted` miss
    /// happened in another cache, and is left out of this one's statistics.
    pub fn miss(&mut self, key: Key, size: Option<u64>, access: Access, uncounted: bool) {
        let bytes = access.bytes.or(size).unwrap_or(0);
        let passes = access.passes || access.failed || size.is_none();
        self.tick();
        let mut counted = Counted::default();
        if !uncounted {
            self.is_origin_down = access.failed;
            add(&mut self.counters.misses, 1);
            add(&mut self.counters.failures, access.failed.into());
            add(&mut self.counters.origin_bytes, bytes);
            let amounts = [
                1.0,
                bytes as f64,
                self.count_miss(bytes, Latency::from_ms(None)),
            ];
            counted = Counted {
                requested: amounts,
                spent: amounts,
            };
        }
        let known = self.store.table().find(key);
        let before = known.map(|id| self.store.table().get(id).expiry);
        let object = match known {
            Some(id) => {
                let Object { payoff, expiry, .. } = self.store.table().get(id);
                self.store.hit(id, payoff, expiry, &self.traffic);
                Some(self.store.table().get(id))
            }
            None => {
                let size = size.or_else(|| self.shadow_set.size_of(key.fingerprint));
                let arrival = Arrival {
                    size: size.unwrap_or(bytes),
                    latency: Latency::from_ms(None),
                    expiry: Expiry::new(access.lifetime, self.traffic.unix_ms),
                    bytes: access.bytes.filter(|_| size.is_some() && !access.failed),
                    payoff: None,
                };
                // A reply that can never be stored must not push others out of the history.
                let (object, is_remembered) =
                    self.store
                        .reference_absent(key, arrival, !passes, &self.traffic);
                (is_remembered || size.is_some()).then_some(object)
            }
        };
        let Some(object) = object.filter(|_| self.is_observed()) else {
            return self.shadow_set.count(counted);
        };
        let request = Request {
            bytes: bytes as f64,
            live: Cost::miss(bytes as f64),
            passes,
            is_origin_down: access.failed,
            is_forced: before.is_some_and(|it| self.is_clearly_fresh(it)),
            ..Request::new(key.fingerprint, object, before, Outcome::Miss)
        };
        self.observe(&request, counted);
    }

    fn is_observed(&self) -> bool {
        self.shadow_set.is_active() || self.learner.is_some()
    }

    /// Passes a request on to the shadows and to the model's training. Under `auto`, this is also where
    /// the live store gets new weights or starts to swap to a new leader.
    #[inline]
    fn observe(&mut self, request: &Request, counted: Counted) {
        self.shadow_set.count(counted);
        if request.is_passing_range() {
            self.store.note_range(request.object.size);
        }
        let is_stock = self.counters.evictions == 0;
        if self.shadow_set.is_tuning() {
            self.store.pace(&self.traffic);
        }
        let (advice, shadowed) =
            (self.shadow_set).observe(request, is_stock, &self.store, &self.traffic);
        advice.apply(&mut self.store, &self.traffic);
        if request.outcome != Outcome::Background {
            self.learn_from(request.fingerprint, request.object, shadowed);
        }
    }
}
