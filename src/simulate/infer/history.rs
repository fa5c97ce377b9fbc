//! Follows each object through the log, to tell what the proxy had when a request came.

use std::num::NonZeroU64;

use anyhow::Result;

use crate::simulate::progress;
use crate::simulate::proxy::{Kind, Proxy, Service};
use crate::simulate::spool::Spool;
use crate::trace::{Handling, KeyMap, Request, Stats};

/// The quantile of the hits' idle times that is taken as LRU's eviction age. The rest may be
/// outliers, such as variants that the log shows as one object.
const EVICTION_AGE_QUANTILE: f64 = 0.98;
/// The greatest stack distance, as a share of the capacity, at which a copy counts as still cached.
/// The bound matters in a loop over about as much as the cache holds, where hits and misses have
/// the same distance.
const MAX_HELD_DISTANCE: f64 = 0.75;
/// A hit adds `room * min(1, distance / window)` to the stack distance of other objects, so that a
/// popular object counts once per window. This is the window, as a share of the capacity.
const DISTINCT_WINDOW: f64 = 0.5;
/// The resolution of the histograms of idle times: buckets are 9% apart.
const STEPS_PER_DOUBLING: f64 = 8.0;

/// How long ago an object was last requested.
#[derive(Clone, Copy, Debug, Default)]
pub struct Idle {
    pub ms: u64,
    /// An estimate of the distinct bytes requested in that time: LRU's stack distance.
    pub bytes: u64,
}

/// The state of an object at one request, as earlier lines of the log imply it.
#[derive(Clone, Copy)]
pub struct Visit {
    /// The object's index. None for an object that is requested only once.
    pub object: Option<usize>,
    /// How the log says the request was served. None if it bypassed the cache, or failed.
    pub service: Option<Service>,
    pub idle: Idle,
    /// The age of the proxy's copy; only a lower bound unless `is_age_exact`.
    pub age_ms: u64,
    pub is_age_exact: bool,
    /// The request before left a copy, if this object is ever stored.
    pub had_copy: bool,
    /// The idle time is below LRU's eviction age.
    pub is_recent: bool,
    /// The proxy must still have that copy.
    pub is_held: bool,
    /// A miss that began before the previous miss for this object had ended.
    pub is_concurrent: bool,
    pub follows_miss: bool,
}

#[derive(Clone, Copy, Default)]
struct ObjectState {
    requested_ms: u64,
    fetched_ms: u64,
    /// `Position::distinct_bytes` at the latest request.
    distinct_bytes: u64,
    /// Misses in a row, which `min_uses` counts.
    misses: u32,
    is_age_exact: bool,
    has_copy: bool,
}

/// Running totals of a pass over the log.
#[derive(Default)]
struct Position {
    fetched_bytes: u64,
    /// Its increase over an interval estimates the distinct bytes requested in that interval.
    distinct_bytes: u64,
}

pub struct History<'a> {
    proxy: &'a Proxy,
    /// What a full cache holds.
    full_bytes: f64,
    /// Maps the key of each object that is requested more than once to its index plus 1.
    repeated: KeyMap,
    /// By index, the size that a repeated request showed, or else the greatest estimate.
    sizes: Vec<u64>,
    /// LRU's eviction age: a copy that has been idle for no longer than this is still cached.
    pub eviction_age: Idle,
    /// The longest idle time after which a copy was still cached.
    pub longest_idle_ms: u64,
    /// The fetched bytes after which a miss may leave no copy, because Squid's full memory cache
    /// drops new objects.
    trusted_bytes: u64,
    /// The handling assumed for a line without a cache status.
    unmarked: Handling,
}

impl<'a> History<'a> {
    pub fn new(
        spool: &mut Spool<Request>,
        trace: &Stats,
        proxy: &'a Proxy,
        capacity: u64,
        is_capacity_known: bool,
    ) -> Result<Self> {
        let mut history = Self {
            proxy,
            full_bytes: capacity as f64 * proxy.fill(),
            repeated: KeyMap::default(),
            sizes: Vec::new(),
            eviction_age: Idle::default(),
            longest_idle_ms: 0,
            trusted_bytes: match proxy.kind {
                Kind::SquidMemory => capacity,
                _ => u64::MAX,
            },
            // HAProxy marks only its hits; nginx marks all but the requests that it does not cache.
            unmarked: match trace.lines_with(Handling::Miss) {
                0 => Handling::Miss,
                _ => Handling::Bypassed,
            },
        };
        let mut is_sized = Vec::new();
        for range in spool.batches() {
            for request in spool.read(range)? {
                if request.is_first {
                    continue;
                }
                let object = history.number(&request).unwrap_or_else(|| {
                    let number = NonZeroU64::MIN.saturating_add(history.sizes.len() as u64);
                    history.repeated.insert(request.key, number);
                    history.sizes.push(0);
                    is_sized.push(false);
                    history.sizes.len() - 1
                });
                if !(request.is_unsized && is_sized[object]) {
                    is_sized[object] = !request.is_unsized;
                    history.sizes[object] = request.size;
                }
            }
        }
        let (mut ms, mut bytes, mut longest_ms) = (Histogram::new(), Histogram::new(), 0);
        history.walk(spool, |request, visit| {
            if !request.is_first && visit.service.is_some_and(|it| it != Service::Miss) {
                ms.add(visit.idle.ms);
                bytes.add(visit.idle.bytes);
                longest_ms = visit.idle.ms.max(longest_ms);
            }
            None
        })?;
        history.longest_idle_ms = longest_ms;
        // Squid's full memory cache hardly evicts, so a copy can outlast any distance.
        let max_bytes = match is_capacity_known && proxy.kind != Kind::SquidMemory {
            true => (history.full_bytes * MAX_HELD_DISTANCE) as u64,
            false => u64::MAX,
        };
        history.eviction_age = Idle {
            ms: ms.quantile(EVICTION_AGE_QUANTILE),
            bytes: (bytes.quantile(EVICTION_AGE_QUANTILE)).min(max_bytes),
        };
        Ok(history)
    }

    /// How many objects are requested again.
    pub fn objects(&self) -> usize {
        self.sizes.len()
    }

    fn number(&self, request: &Request) -> Option<usize> {
        Some(self.repeated.get(request.key)?.get() as usize - 1)
    }

    /// Calls `visit` for each request in turn. A request that it returns replaces the one given.
    pub fn walk(
        &self,
        spool: &mut Spool<Request>,
        mut visit: impl FnMut(&Request, &Visit) -> Option<Request>,
    ) -> Result<()> {
        let mut states = vec![ObjectState::default(); self.objects()];
        let mut position = Position::default();
        let bar = progress::studying(spool.len());
        for range in spool.batches() {
            let (mut requests, mut is_changed) = (spool.read(range.clone())?, false);
            for group in requests.chunks_mut(KeyMap::PREFETCH_BATCH) {
                self.repeated
                    .prefetch(group.iter().map(|request| request.key));
                for request in group {
                    let object = self.number(request);
                    if let Some(object) = object.filter(|_| request.is_unsized)
                        && self.sizes[object] >= request.sent.max(1)
                    {
                        request.size = self.sizes[object];
                    }
                    let mut only = ObjectState::default();
                    let state = object.map_or(&mut only, |object| &mut states[object]);
                    request.handling.get_or_insert(self.unmarked);
                    let seen = self.advance(state, request, &mut position);
                    if let Some(new) = visit(request, &Visit { object, ..seen }) {
                        (*request, is_changed) = (new, true);
                    }
                }
            }
            if is_changed {
                spool.write(range.start, &requests)?;
            }
            bar.set_position(range.end);
        }
        Ok(())
    }

    fn advance(
        &self,
        state: &mut ObjectState,
        request: &Request,
        position: &mut Position,
    ) -> Visit {
        let (proxy, now_ms) = (self.proxy, request.time_ms);
        let clock_ms = now_ms - subsecond_ms(proxy, now_ms);
        if request.is_first {
            (state.requested_ms, state.fetched_ms) = (now_ms, clock_ms);
            state.distinct_bytes = position.distinct_bytes;
        }
        let idle = Idle {
            ms: now_ms - state.requested_ms,
            bytes: position.distinct_bytes - state.distinct_bytes,
        };
        let is_recent = idle.ms <= self.eviction_age.ms && idle.bytes <= self.eviction_age.bytes;
        let age_ms = clock_ms - state.fetched_ms;
        let ttl_s = request.caching.ttl_s.or(proxy.settings.lifetime_s);
        let service = match request.handling {
            _ if request.is_failed => None,
            // Varnish logs a hit in grace as any other, though it asks the origin.
            Some(Handling::Hit)
                if proxy.kind.is_varnish() && ttl_s.is_some_and(|s| age_ms as f32 > s * 1e3) =>
            {
                Some(Service::Refetched)
            }
            Some(Handling::Hit | Handling::Updating) => Some(Service::Hit),
            Some(Handling::Revalidated) => Some(Service::Revalidated),
            Some(Handling::Stale | Handling::Expired | Handling::Modified) => {
                Some(Service::Refetched)
            }
            Some(Handling::Miss) => Some(Service::Miss),
            _ => None,
        };
        let follows_miss = state.misses > 0;
        // In a log without times, every request would seem to overlap the previous one.
        let has_duration = request.is_whole && request.measured && now_ms > 0;
        let overlaps = has_duration && is_recent && (idle.ms + 1) as f32 <= request.delay_ms;
        let is_concurrent = service == Some(Service::Miss) && follows_miss && overlaps;
        let had_copy = state.has_copy && !is_concurrent;
        let visit = Visit {
            object: None,
            service,
            idle,
            age_ms,
            is_age_exact: state.is_age_exact,
            had_copy,
            is_recent,
            is_held: had_copy && is_recent && position.fetched_bytes < self.trusted_bytes,
            is_concurrent,
            follows_miss,
        };

        if service != Some(Service::Hit) && !request.is_failed {
            // A reply that bypassed the cache may or may not have replaced the copy.
            (state.fetched_ms, state.is_age_exact) = (clock_ms, service.is_some());
        }
        let mut room = proxy.room(request.size);
        match service {
            None => return visit,
            Some(Service::Miss) => {
                state.misses = if is_recent { state.misses } else { 0 }.saturating_add(1);
                state.has_copy =
                    !proxy.passes(request) && Some(state.misses) >= proxy.settings.min_uses;
                position.fetched_bytes = position.fetched_bytes.saturating_add(room);
            }
            Some(_) => {
                (state.misses, state.has_copy) = (0, true);
                let windows = idle.bytes as f64 / (self.full_bytes * DISTINCT_WINDOW);
                room = (room as f64 * windows.min(1.0)) as u64;
            }
        }
        position.distinct_bytes = position.distinct_bytes.saturating_add(room);
        (state.requested_ms, state.distinct_bytes) = (now_ms, position.distinct_bytes);
        visit
    }
}

/// The part of a time that the proxy's clock does not count.
pub fn subsecond_ms(proxy: &Proxy, time_ms: u64) -> u64 {
    if proxy.kind.keeps_stale_copies() {
        time_ms % 1000
    } else {
        0
    }
}

/// A histogram with logarithmic buckets.
struct Histogram(Vec<u64>);

impl Histogram {
    fn new() -> Self {
        Self(vec![0; Self::step(u64::MAX) + 1])
    }

    fn step(number: u64) -> usize {
        ((number.max(1) as f64).log2() * STEPS_PER_DOUBLING).ceil() as usize
    }

    fn add(&mut self, number: u64) {
        self.0[Self::step(number)] += 1;
    }

    /// The upper bound of the bucket at this quantile; `u64::MAX` if the histogram is empty.
    fn quantile(&self, share: f64) -> u64 {
        let mut left = share * self.0.iter().sum::<u64>() as f64;
        let step = self.0.iter().position(|count| {
            left -= *count as f64;
            left < 0.0
        });
        step.map_or(u64::MAX, |step| {
            (step as f64 / STEPS_PER_DOUBLING).exp2() as u64
        })
    }
}
