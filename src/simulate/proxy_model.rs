//! Serves a request as a real proxy would, and tells the `Cache` what its plugin would.
//!
//! The `Cache` decides whether a copy is still there and fresh, and whether a miss is stored.

use evictd_protocol::{Access, Fetch, Lifetime, Limits};

use super::proxy::{Proxy, Service};
use super::replay::Order;
use crate::cache::{Admission, Cache, Demand, Key, Reason};
use crate::trace::{Handling, Request};

/// Slots in the table of fetches that may still be running. A collision turns one miss into a hit.
const RUNNING_FETCHES: usize = 1024;

pub struct ProxyModel {
    pub proxy: Proxy,
    limits: Limits,
    order: Order,
    /// The plugin charges the overhead for each object beyond these.
    stock_objects: u64,
    /// The proxy has no plugin, and so evicts by its own rule.
    is_stock: bool,
    has_filled: bool,
    /// Accumulates the drop probability. Each time that it passes 1, an object is dropped.
    drops_due: f64,
    /// The keys whose latest request missed, direct-mapped.
    latest_misses: Vec<u64>,
}

impl ProxyModel {
    pub fn new(proxy: &Proxy, limits: Limits, order: Order, is_stock: bool) -> Self {
        Self {
            proxy: proxy.clone(),
            limits,
            order,
            stock_objects: proxy.stock_objects(&limits),
            is_stock,
            has_filled: false,
            drops_due: 0.0,
            latest_misses: vec![0; RUNNING_FETCHES],
        }
    }

    pub fn serve(&mut self, cache: &mut Cache, key: Key, request: &Request) -> Service {
        let slot = request.key as usize % RUNNING_FETCHES;
        let is_being_fetched = request.is_concurrent && self.latest_misses[slot] == request.key;
        let is_dropped = self.is_next_dropped();
        // With the whole capacity in transit, the shadow of the stock proxy drops the object too.
        cache.set_in_transit(self.limits.bytes.filter(|_| is_dropped).unwrap_or(0));
        let service = self.look_up_or_fetch(cache, key, request, is_being_fetched);
        let has_missed = service == Service::Miss || is_being_fetched;
        self.latest_misses[slot] = if has_missed { request.key } else { 0 };

        if is_dropped && (self.is_stock || cache.defers()) {
            cache.remove(key, Reason::Evicted);
        } else if service == Service::Miss {
            let wanted = cache.bytes().saturating_add(self.proxy.room(request.size));
            self.has_filled |= self.proxy.may_store(request) && Some(wanted) > self.limits.bytes;
        }
        service
    }

    /// Whether stock Squid's full memory cache would drop the next object after serving it.
    fn is_next_dropped(&mut self) -> bool {
        if self.has_filled {
            self.drops_due = self.drops_due.fract() + self.proxy.drop_probability;
        }
        self.drops_due >= 1.0
    }

    fn look_up_or_fetch(
        &self,
        cache: &mut Cache,
        key: Key,
        request: &Request,
        is_being_fetched: bool,
    ) -> Service {
        let proxy = &self.proxy;
        let room = proxy.room(request.size);
        let access = Access {
            bytes: (!request.is_failed).then(|| proxy.miss_bytes(request)),
            passes: proxy.passes(request),
            failed: request.is_failed,
            lifetime: self.lifetime(request),
        };
        let fetch = Fetch {
            bytes: Some(request.size),
            lifetime: access.lifetime,
            ..Fetch::default()
        };
        if request.handling == Some(Handling::Bypassed)
            || !proxy.may_store(request)
            || Some(room) > self.limits.bytes
        {
            cache.miss(
                key,
                None,
                Access {
                    passes: true,
                    ..access
                },
                false,
            );
            return Service::Miss;
        }
        let is_stock = self.is_stock || cache.defers();
        let (service, fetch) = match cache.look_up(key) {
            Some(_) if is_being_fetched => (Service::Refetched, fetch),
            Some(copy) if copy.is_fresh => {
                cache.serve(
                    key,
                    Access {
                        failed: false,
                        ..access
                    },
                );
                return Service::Hit;
            }
            _ if request.is_failed => {
                cache.miss(key, None, access, false);
                return Service::Miss;
            }
            Some(copy) => {
                let background = copy.may_serve && proxy.refreshes_in_background;
                if background {
                    cache.serve(key, access);
                }
                let revalidated = copy.may_revalidate && request.caching.revalidates;
                let service = if revalidated {
                    Service::Revalidated
                } else {
                    Service::Refetched
                };
                (
                    service,
                    Fetch {
                        background,
                        revalidated,
                        ..fetch
                    },
                )
            }
            None if access.passes || !cache.would_store(key, room, is_stock) => {
                cache.miss(key, Some(room), access, false);
                return Service::Miss;
            }
            None => (Service::Miss, fetch),
        };

        if self.order == Order::EvictFirst && service == Service::Miss {
            self.trim(cache, Some(room), is_stock);
        }
        let admission = Admission {
            size: room,
            latency_ms: request.measured.then_some(request.delay_ms),
            origin: request.origin,
            fetch,
        };
        // A cache at its limit of objects stores no more, here as in the daemon.
        if cache.admit_fetched(key, admission).is_ok() {
            self.trim(cache, None, is_stock);
        }
        service
    }

    fn lifetime(&self, request: &Request) -> Option<Lifetime> {
        let (proxy, caching) = (&self.proxy, request.caching);
        // Where the log has statuses, the default lifetime has been applied with regard to them.
        let default_s = proxy
            .settings
            .lifetime_s
            .filter(|_| request.handling.is_none());
        let for_ever_if = |is| if is { f32::INFINITY } else { 0.0 };
        let grace_s = proxy.settings.grace_s.or(caching.grace_s).unwrap_or(0.0);
        let grace = for_ever_if(proxy.settings.serves_stale).max(grace_s);
        let keep_s = proxy.settings.keep_s.filter(|seconds| *seconds > 0.0);
        Some(Lifetime {
            ttl: caching.ttl_s.or(default_s)?,
            age: 0.0,
            grace,
            revalidate: keep_s.map_or(for_ever_if(caching.revalidates), |keep_s| grace + keep_s),
        })
    }

    /// Evicts down to the limits, with room for a newcomer if one is to come.
    fn trim(&self, cache: &mut Cache, newcomer: Option<u64>, is_stock: bool) {
        let (limits, stored) = (&self.limits, newcomer.is_none());
        let overhead = u64::from(limits.overhead.filter(|_| !is_stock).unwrap_or(0));
        let room = if is_stock {
            limits.bytes
        } else {
            limits.target
        };
        loop {
            let objects = cache.objects() as u64 + u64::from(!stored);
            let charge = overhead * objects.saturating_sub(self.stock_objects);
            let wanted = cache.bytes().saturating_add(newcomer.unwrap_or(0) + charge);
            let excess = wanted.saturating_sub(room.unwrap_or(u64::MAX));
            let (bytes, max) = match objects.saturating_sub(limits.keys.unwrap_or(u64::MAX)) {
                0 if excess == 0 => return,
                0 => (excess, usize::MAX),
                keys => (cache.bytes(), keys as usize),
            };
            if cache.evict(Demand { bytes, max, stored }, |_, _| {}).count == 0 {
                return;
            }
        }
    }
}
