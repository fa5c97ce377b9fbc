//! What a proxy does to its cache besides evicting: it drops inactive and expired copies, and stores
//! only some misses. The shadows and the simulator follow these rules.

use evictd_protocol::{Limits, Reason};
use lru::LruCache;

use super::store::{Store, Victim};
use super::{Cache, Key};
use crate::policy::{Freshness, Host, Id, Object, Traffic};

/// The most keys whose uses are counted at a time. The least recently used one is forgotten.
const MAX_COUNTED_KEYS: usize = 1 << 18;

/// Blocks of ids that one request may search for expired copies to drop.
const BLOCKS_PER_REQUEST: usize = 4;

/// Keys count as the only limit once `keys used / key limit - bytes used / byte limit` reaches this
/// value. Below it, objects compete for keys and bytes in proportion.
const KEYS_BIND_FULLY: f64 = 0.1;

/// Decides which misses a proxy would store.
pub struct Admissions {
    /// For keys below `min_uses`: the number of uses, the tick of the last, and the key's sampling
    /// weight.
    uses: LruCache<u64, (u32, u64, u64)>,
    /// The sum of the weights in `uses`.
    pub keys: u64,
    /// Counts last used up to this tick are forgotten.
    forgotten_until: u64,
    /// When the latest half turnover of the cache began, and the bytes evicted since.
    turnover: (u64, u64),
    next_eviction_ms: u64,
}

/// A miss that the proxy could store.
pub struct Newcomer {
    pub fingerprint: u64,
    /// Its sampling weight: the number of objects that it stands for.
    pub weight: u64,
    /// Whether the proxy would have to evict for it by its own rule.
    pub needs_stock_eviction: bool,
}

impl Default for Admissions {
    fn default() -> Self {
        Self {
            uses: LruCache::unbounded(),
            keys: 0,
            forgotten_until: 0,
            turnover: (0, 0),
            next_eviction_ms: 0,
        }
    }
}

impl Admissions {
    /// Counts the miss, and says whether it is stored.
    pub fn permits(&mut self, newcomer: Newcomer, limits: &Limits, traffic: &Traffic) -> bool {
        if let Some(min_uses @ 2..) = limits.min_uses {
            self.forget_old(traffic);
            let (uses, _, weight) = self.uses.pop(&newcomer.fingerprint).unwrap_or_default();
            self.keys -= weight;
            if uses < min_uses - 1 {
                self.count(newcomer.fingerprint, uses + 1, newcomer.weight, traffic);
                return false;
            }
        }
        if let Some(rate) = limits.evictions_per_second
            && newcomer.needs_stock_eviction
        {
            if traffic.unix_ms < self.next_eviction_ms {
                return false;
            }
            let pause_ms = (newcomer.weight as f32 * 1e3 / rate) as u64;
            self.next_eviction_ms = traffic.unix_ms.saturating_add(pause_ms);
        }
        true
    }

    /// nginx keeps the counts in the queue that it evicts from, so under LRU each victim takes the older
    /// ones along. Under another policy the module lets a victim keep its count, and a count lasts from
    /// half a turnover of the cache to a whole one. `held` is the bytes in the cache.
    #[inline]
    pub fn evicted(
        &mut self,
        victim: &Victim,
        weight: u64,
        held: u64,
        is_lru: bool,
        traffic: &Traffic,
    ) {
        if traffic
            .limits
            .is_none_or(|limits| limits.min_uses <= Some(1))
        {
            return;
        }
        if is_lru {
            self.forgotten_until = victim.object.last_used;
        } else {
            // Its weight is 0, or evicting to free a key would free none.
            self.count(victim.fingerprint, u32::MAX, 0, traffic);
            let (began, evicted) = &mut self.turnover;
            *evicted = evicted.saturating_add(victim.object.size.saturating_mul(weight));
            if *evicted > held / 2 {
                self.forgotten_until = *began;
                self.turnover = (traffic.clock, 0);
            }
        }
        self.forget_old(traffic);
    }

    fn count(&mut self, fingerprint: u64, uses: u32, weight: u64, traffic: &Traffic) {
        let former = self
            .uses
            .put(fingerprint, (uses, traffic.clock.max(1), weight));
        self.keys = self.keys + weight - former.map_or(0, |(.., weight)| weight);
    }

    fn forget_old(&mut self, traffic: &Traffic) {
        let until = self.forgotten_until.max(traffic.host.inactive_until);
        while let Some((_, &(_, last_used, weight))) = self.uses.peek_lru()
            && (last_used <= until || self.uses.len() >= MAX_COUNTED_KEYS)
        {
            self.uses.pop_lru();
            self.keys -= weight;
        }
    }
}

/// Why the proxy would have dropped an object by now, if it would.
pub fn dropped_for(object: &Object, limits: &Limits, traffic: &Traffic) -> Option<Reason> {
    if object.last_used <= traffic.host.inactive_until {
        return Some(Reason::Inactive);
    }
    (limits.drops_expired && object.expiry.at(traffic.unix_ms).is_useless())
        .then_some(Reason::Expired)
}

/// Some of the copies that the proxy would have dropped as they expired.
pub fn newly_useless(store: &mut Store, limits: &Limits, traffic: &Traffic) -> Vec<Id> {
    if !limits.drops_expired {
        return Vec::new();
    }
    let blocks = std::iter::from_fn(|| store.expire_block(traffic));
    let mut ids: Vec<_> = blocks.take(BLOCKS_PER_REQUEST).flatten().collect();
    ids.retain(|&id| {
        store
            .table()
            .get(id)
            .expiry
            .at(traffic.unix_ms)
            .is_useless()
    });
    ids
}

impl Cache {
    /// From now on the capacity is the stated one, and is not learned.
    pub fn set_limits(&mut self, limits: Limits) {
        self.shadow_set.capacity.state(limits);
        self.traffic.limits = Some(limits);
        self.update_host();
    }

    /// Whether `auto` finds that the proxy does better by its own eviction.
    pub fn defers(&self) -> bool {
        self.traffic.limits.is_some() && self.shadow_set.is_baseline_leading()
    }

    /// For the simulator: drops what the proxy's limits would have dropped, and returns the state of
    /// the key's copy.
    pub fn look_up(&mut self, key: Key) -> Option<Freshness> {
        let limits = self.traffic.limits.unwrap_or_default();
        for id in newly_useless(&mut self.store, &limits, &self.traffic) {
            self.remove_resident(id, Reason::Expired);
        }
        let id = self.store.table().find(key)?;
        let object = self.store.table().get(id);
        if let Some(reason) = dropped_for(&object, &limits, &self.traffic) {
            self.remove_resident(id, reason);
            return None;
        }
        Some(object.expiry.at(self.traffic.unix_ms))
    }

    /// For the simulator, once for each miss that could be stored: whether the proxy stores it.
    /// `is_stock` says that the proxy evicts for itself.
    pub fn would_store(&mut self, key: Key, size: u64, is_stock: bool) -> bool {
        let limits = self.traffic.limits.unwrap_or_default();
        let is_full = (limits.bytes).is_some_and(|limit| self.bytes().saturating_add(size) > limit);
        let newcomer = Newcomer {
            fingerprint: key.fingerprint,
            weight: 1,
            needs_stock_eviction: is_stock && is_full,
        };
        self.admissions.permits(newcomer, &limits, &self.traffic)
    }

    /// Call when the time or the limits have changed.
    pub(super) fn update_host(&mut self) {
        let Some(limits) = self.traffic.limits else {
            return;
        };
        let (objects, bytes) = (self.store.table().len() as f64, self.bytes() as f64);
        let fill = |used: f64, limit: Option<u64>| limit.map_or(0.0, |it| used / it.max(1) as f64);
        // The bytes count as full at what LRU would hold, so that favouring large objects never takes
        // more disk than the stock proxy.
        let room = [
            self.shadow_set.capacity.estimate,
            self.shadow_set.baseline_bytes(),
        ];
        let lead = fill(objects, limits.keys) - fill(bytes, room.into_iter().flatten().min());
        let key_share = (lead / KEYS_BIND_FULLY).clamp(0.0, 1.0);
        let inactive_ms = limits.inactive.map(|seconds| (seconds * 1e3) as u64);
        let now = self.traffic.unix_ms;
        self.traffic.host = Host {
            key_share,
            bytes_per_key: key_share * (bytes / objects.max(1.0)).max(1.0)
                + f64::from(limits.overhead.unwrap_or(0)),
            inactive_until: (inactive_ms.and_then(|ms| self.clock_by_time.before(now, ms)))
                .unwrap_or(0),
        };
    }
}
