//! Replays requests against one `Cache`, as an ideal cache or through a model of the proxy.

use super::proxy::Proxy;
use super::proxy_model::ProxyModel;
use crate::cache::{Cache, Demand, Key, Reason};
use crate::policy::Spec;
use crate::trace::{Request, Totals};

/// Requests between two aging passes. The daemon uses a timer instead.
const REQUESTS_PER_AGING: u64 = 10_000;
/// Requests whose table entries are prefetched together.
const PREFETCH_BATCH: usize = 64;

/// Whether a miss is stored after or before room is made.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Order {
    /// Make room, then store, as most papers do
    EvictFirst,
    /// Store, then trim, as proxies do
    AdmitFirst,
}

impl Order {
    /// The order that a simulation of this policy uses unless told otherwise.
    pub fn usual_for(spec: &Spec) -> Self {
        if spec.admits_first() {
            Self::AdmitFirst
        } else {
            Self::EvictFirst
        }
    }
}

/// Serves one request from a cache of `capacity` bytes, and says whether it was a hit.
#[inline]
pub fn step(cache: &mut Cache, key: Key, request: &Request, capacity: u64, order: Order) -> bool {
    if cache.request(key, (!request.is_whole).then_some(request.sent)) {
        return true;
    }
    // Whatever part was asked for, a miss fetches the whole object.
    let (size, latency_ms) = (request.size, request.measured.then_some(request.delay_ms));
    if size <= capacity {
        let excess = cache.bytes().saturating_sub(capacity - size);
        let trim = |cache: &mut Cache, stored| {
            if excess > 0 {
                cache.evict(
                    Demand {
                        bytes: excess,
                        max: usize::MAX,
                        stored,
                    },
                    |_, _| {},
                );
            }
        };
        if order == Order::EvictFirst {
            trim(cache, false);
        }
        // A cache at its limit of objects stores no more, here as in the daemon.
        let admitted = cache.admit_missed(key, size, latency_ms, request.origin);
        if admitted.is_ok() && order == Order::AdmitFirst {
            trim(cache, true);
        }
    }
    false
}

pub struct Replay {
    cache: Cache,
    capacity: u64,
    order: Order,
    until_aging: u64,
    /// None for an ideal cache.
    proxy_model: Option<ProxyModel>,
    pub served: Totals,
}

impl Replay {
    pub fn new(spec: &Spec, capacity: u64, order: Order) -> Self {
        Self {
            cache: Cache::anonymous(spec),
            capacity,
            order,
            until_aging: REQUESTS_PER_AGING,
            proxy_model: None,
            served: Totals::default(),
        }
    }

    /// Applies this proxy's rules from now on: without evictd if `is_stock`, else with evictd
    /// attached.
    pub(super) fn model_proxy(&mut self, proxy: &Proxy, is_stock: bool) {
        let limits = proxy.limits(self.capacity);
        self.cache.set_limits(limits);
        self.proxy_model = Some(ProxyModel::new(proxy, limits, self.order, is_stock));
    }

    pub fn play(&mut self, requests: &[Request]) {
        let mut keys = [Key::anonymous(0); PREFETCH_BATCH];
        for requests in requests.chunks(PREFETCH_BATCH) {
            for (key, request) in keys.iter_mut().zip(requests) {
                *key = Key::anonymous(request.key);
            }
            self.cache.prefetch(&keys[..requests.len()]);
            requests.iter().for_each(|request| self.serve(request));
        }
        drop(self.cache.take_garbage());
    }

    fn serve(&mut self, request: &Request) {
        let key = Key::anonymous(request.key);
        self.cache.set_time(request.time_ms);
        if request.changed {
            self.cache.remove(key, Reason::Other);
        }
        if let Some(proxy_model) = &mut self.proxy_model {
            let service = proxy_model.serve(&mut self.cache, key, request);
            proxy_model.proxy.count(&mut self.served, request, service);
        } else if step(&mut self.cache, key, request, self.capacity, self.order) {
            self.served.add(request);
        }
        self.until_aging -= 1;
        if self.until_aging == 0 {
            self.until_aging = REQUESTS_PER_AGING;
            self.cache.age();
            while self.cache.work() {}
        }
    }
}
