//! Serves a request as a real proxy would, and tells the `Cache` what its plugin would.
//!
//! The `Cache` decides whether a copy is still there and fresh, and whether a miss is stored.

use evictd_protocol::{Access, Fetch, Lifetime, Limits};

use super::proxy::{Proxy, Service};
use super::replay::Order;
use crate::cache::{Admission, Cache, Demand, Key};
use crate::trace::{Handling, Request};

pub struct ProxyModel {
    pub proxy: Proxy,
    pub limits: Limits,
    pub order: Order,
    /// The plugin charges the overhead for each object beyond these.
    pub stock_objects: u64,
    /// The proxy has no plugin, and so evicts by its own rule.
    pub is_stock: bool,
}

impl ProxyModel {
    pub fn serve(&self, cache: &mut Cache, key: Key, request: &Request) -> Service {
        let proxy = &self.proxy;
        let room = proxy.room(request.size);
        let access = Access {
            bytes: Some(proxy.miss_bytes(request)),
            passes: proxy.passes(request),
            failed: false,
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
            Some(copy) if copy.is_fresh => {
                cache.serve(key, access);
                return Service::Hit;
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
        loop {
            let objects = cache.objects() as u64 + u64::from(!stored);
            let charge = overhead * objects.saturating_sub(self.stock_objects);
            let wanted = cache.bytes().saturating_add(newcomer.unwrap_or(0) + charge);
            let excess = wanted.saturating_sub(limits.bytes.unwrap_or(u64::MAX));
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
