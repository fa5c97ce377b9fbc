//! Works out from a log's cache statuses how its proxy cached each object, and why it missed.
//!
//! | module | finds |
//! |---|---|
//! | `history` | what the proxy had at each request |
//! | `evidence` | each object's lifetime, and whether it is stored, by its own hits and misses |
//! | `censored` | the distribution of those values, for objects whose lines leave them open |
//! | `variants` | which objects have variants |
//! | `unseen` | how far the lack of any hit suggests that an object is never stored |
//! | `drops` | how often Squid's memory cache drops an object that it has served |
//!
//! The results are written into each request, so that all replays apply them alike.

mod censored;
mod drops;
mod evidence;
mod history;
mod unseen;
mod variants;

use anyhow::Result;
use serde::Serialize;

use super::proxy::{Kind, NGINX_INACTIVE_S, Proxy, Service};
use super::spool::Spool;
use crate::cache::fingerprint;
use crate::trace::{Request, Stats, Totals};
use drops::Drops;
use evidence::{Model, quantiles};
use history::{History, Visit};
use variants::VARIANTS;

/// The largest share of the stored bytes that may exceed [`Proxy::reserve_bytes`], and so make room by
/// LRU, which the replay does not model. Empirical: above it, the twin trial's gains were up to 7 points
/// below the replay's.
const TOLERATED_BEYOND_RESERVE: f64 = 0.1;

/// Why a request went to the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    FirstRequest,
    Uncacheable,
    Expired,
    Inactive,
    /// The copy should have been there: it was purged, say, or is another variant.
    Unexplained,
    Evicted,
}

/// Requests to the origin, by cause.
#[derive(Clone, Copy, Debug, Default)]
pub struct Misses([u64; Self::CAUSES.len()]);

impl Misses {
    const CAUSES: [Cause; 6] = [
        Cause::FirstRequest,
        Cause::Uncacheable,
        Cause::Expired,
        Cause::Inactive,
        Cause::Unexplained,
        Cause::Evicted,
    ];

    /// The misses of an ideal replay, in which a copy stays fresh until its object changes.
    pub fn of_ideal_replay(trace: &Stats, served: &Totals) -> Self {
        let mut misses = Self::default();
        misses.0[Cause::FirstRequest as usize] = trace.all.objects;
        misses.0[Cause::Expired as usize] = trace.all.new_versions;
        misses.0[Cause::Evicted as usize] = trace.repeated.all().requests - served.all().requests;
        misses
    }

    pub fn count(&self, cause: Cause) -> u64 {
        self.0[cause as usize]
    }

    pub fn counts(&self) -> impl Iterator<Item = (Cause, u64)> {
        Self::CAUSES.into_iter().zip(self.0)
    }

    pub fn share(&self, cause: Cause) -> f64 {
        self.count(cause) as f64 / self.0.iter().sum::<u64>().max(1) as f64
    }
}

/// What the log shows of the proxy that wrote it.
#[derive(Debug, Default)]
pub struct Logged {
    /// What the origin was spared.
    pub spared: Totals,
    /// The savings without hits on first requests, which a replay cannot have since it starts
    /// empty.
    pub spared_if_empty: Totals,
    pub misses: Misses,
    /// The longest idle time after which a copy was still cached.
    pub longest_idle_ms: u64,
    /// Objects that do get stored often miss right after a miss, which the replay would not show.
    pub stores_late: bool,
    /// The sum of the squared sizes of the misses whose object had been stored and was gone.
    pub evicted_bytes_squared: f64,
    /// Varnish's hits without a known lifetime. Any of them may have been in grace, and have caused
    /// a fetch.
    pub hits_of_unknown_lifetime: u64,
    /// nginx's requests for slices after an object's first, which its log does not show.
    pub hidden_slices: u64,
    /// The relative standard error of a gain, from estimating how objects are cached.
    pub relative_error: f64,
}

/// Writes into each request how `proxy` caches it. An nginx without a known `inactive` gets the
/// default one, unless the log rules that out. Unsized requests get their final sizes, and only now
/// join the trace's totals.
pub fn annotate(
    spool: &mut Spool<Request>,
    trace: &mut Stats,
    proxy: &mut Proxy,
    capacity: u64,
    is_capacity_known: bool,
) -> Result<Logged> {
    let history = History::new(spool, trace, proxy, capacity, is_capacity_known)?;
    let model = Model::learn(&history, spool, proxy)?;
    let mut logged = Logged {
        longest_idle_ms: history.longest_idle_ms,
        // The replay of Squid's memory drops newcomers too.
        stores_late: model.stores_late && proxy.kind != Kind::SquidMemory,
        ..Logged::default()
    };
    // nginx's cache manager may sleep for ten seconds, and so drop an inactive copy late.
    let fits_default = history.longest_idle_ms as f32 / 1e3 <= NGINX_INACTIVE_S + 11.0;
    let default_s = (proxy.kind == Kind::Nginx && fits_default).then_some(NGINX_INACTIVE_S);
    let inactive_s = proxy.settings.inactive_s.or(default_s);

    let (mut drops, mut position) = (Drops::new(capacity), 0);
    let (mut estimated_expiries, mut stored_bytes, mut beyond_reserve) = (0.0, 0.0, 0.0);
    let reserve_bytes = proxy.reserve_bytes(capacity).unwrap_or(u64::MAX);
    let default_lifetime_ms = proxy.settings.lifetime_s.map(|seconds| seconds * 1e3);
    history.walk(spool, |request, visit| {
        let (caching, lifetime_ms) = model.caching(request, visit);
        let has_variants = model.object_has_variants(visit);
        // The log does not show the variant, so it is drawn. Each is an object of its own.
        position += u64::from(has_variants && !visit.is_concurrent);
        let variant = has_variants.then(|| quantiles(position)[0] * f64::from(VARIANTS));
        let annotated = Request {
            key: variant.map_or(request.key, |variant| {
                fingerprint(&(request.key ^ variant as u64).to_le_bytes())
            }),
            is_concurrent: visit.is_concurrent,
            caching,
            // A fresh copy is served even if the origin has a newer one.
            changed: request.changed && caching.ttl_s.is_none(),
            ..*request
        };
        drops.add(&annotated, visit, proxy, has_variants);
        if let Some(slice_bytes) = proxy.settings.slice_bytes {
            logged.hidden_slices += request.sent.saturating_sub(1) / slice_bytes;
        }
        if request.is_unsized {
            trace.requested.add(request);
        }
        let service = visit.service.unwrap_or(Service::Miss);
        proxy.count(&mut logged.spared, request, service);
        let if_empty = if request.is_first {
            Service::Miss
        } else {
            service
        };
        proxy.count(&mut logged.spared_if_empty, request, if_empty);
        if service == Service::Hit {
            let ttl_s = request.caching.ttl_s.or(proxy.settings.lifetime_s);
            logged.hits_of_unknown_lifetime +=
                u64::from(proxy.kind.is_varnish() && ttl_s.is_none());
        } else {
            let cause = cause(&annotated, visit, proxy, lifetime_ms, inactive_s);
            logged.misses.0[cause as usize] += 1;
            let is_known = request.caching.ttl_s.is_some()
                || request.changed
                || Some(lifetime_ms) == default_lifetime_ms;
            let is_estimate = cause == Cause::Expired && service == Service::Miss && !is_known;
            estimated_expiries += f64::from(is_estimate);
            if proxy.may_store(&annotated) && !proxy.passes(request) {
                stored_bytes += proxy.room(request.size) as f64;
                beyond_reserve += request.size.saturating_sub(reserve_bytes) as f64;
            }
            if matches!(cause, Cause::Evicted | Cause::Expired)
                && visit.service == Some(Service::Miss)
            {
                logged.evicted_bytes_squared += (proxy.miss_bytes(request) as f64).powi(2);
            }
        }
        Some(annotated)
    })?;
    // A gain comes from the misses put down to eviction. Some of those put down to an estimated
    // lifetime may be evictions too: a share estimated from `n` objects has a standard error of up
    // to `0.5 / sqrt(n)`.
    let misjudged = 0.5 * estimated_expiries / (model.expired_objects as f64 + 1.0).sqrt();
    let lifetime_error = misjudged / logged.misses.count(Cause::Evicted).max(1) as f64;
    logged.relative_error = model.relative_error.hypot(lifetime_error.min(1.0));
    proxy.settings.inactive_s = inactive_s;
    if let Some(first_ms) = trace.first_time_ms {
        let seconds = trace.last_time_ms.saturating_sub(first_ms) as f64 / 1e3;
        proxy.add_untrimmed_stores(stored_bytes / seconds / capacity as f64);
    }
    if beyond_reserve > TOLERATED_BEYOND_RESERVE * stored_bytes {
        let reason = "a file storage, in which this log's large replies make room by LRU";
        proxy.settings.unsupported = Some(reason.into());
    }
    if proxy.kind == Kind::SquidMemory {
        proxy.drop_probability = drops.probability();
        if is_capacity_known {
            drops::calibrate(spool, proxy, &logged, capacity)?;
        }
    }
    Ok(logged)
}

/// A miss counts as an eviction only if a copy that had been kept would have been a hit.
fn cause(
    request: &Request,
    visit: &Visit,
    proxy: &Proxy,
    lifetime_ms: f32,
    inactive_s: Option<f32>,
) -> Cause {
    match visit.service {
        None => Cause::Uncacheable,
        Some(Service::Revalidated | Service::Refetched) => Cause::Expired,
        _ if request.is_first => Cause::FirstRequest,
        _ if !proxy.may_store(request) || !visit.had_copy => Cause::Uncacheable,
        _ if request.changed || visit.age_ms as f32 >= lifetime_ms => Cause::Expired,
        _ if inactive_s.is_some_and(|limit| visit.idle.ms as f32 > limit * 1e3) => Cause::Inactive,
        _ if visit.is_held => Cause::Unexplained,
        _ => Cause::Evicted,
    }
}
