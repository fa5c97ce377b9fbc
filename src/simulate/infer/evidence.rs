//! Learns from cache statuses whether each object is stored, and how long its copies stay fresh.
//!
//! A hit shows that the object is stored, and that its lifetime exceeds the copy's age. A stale copy
//! shows that the lifetime is at most that age. A miss that eviction cannot explain shows that the
//! object is not stored, or, where the log has no word for a stale copy, that it has expired.
//!
//! Most objects are requested too seldom to show any of this, yet a policy's gain comes from these
//! objects. Each gets a value drawn from the distribution of its class, within the bounds that its
//! own lines give.

use anyhow::Result;

use super::censored::{Bins, Class, Distribution, Observations};
use super::history::{History, Visit, subsecond_ms};
use super::unseen::Unseen;
use super::variants::{Likelihoods, Mixture};
use crate::cache::fingerprint;
use crate::simulate::proxy::{Kind, Proxy, Service};
use crate::simulate::spool::Spool;
use crate::trace::{Caching, Handling, Request};

/// Lifetimes are estimated in bins that are 19% apart.
const BINS_PER_DOUBLING: f32 = 4.0;
/// The bin of copies that never expire. The one before it ends at 29 years.
const FOR_EVER: usize = 160;
/// The bin for true in the distribution of a boolean.
const YES: usize = 0;
/// The bin for false, which is the value assumed without evidence.
const NO: usize = 1;
/// Stated lifetimes are ignored once the statuses contradict this share of them, since the proxy's
/// configuration then overrides the origin's headers. `private` is judged in the same way, but apart:
/// Varnish ignores it, and nothing else, in a reply with `Surrogate-Control`.
const TOLERATED_CONTRADICTIONS: f64 = 0.2;
/// That share is of at least this number of objects, so that two odd ones do not exceed it.
const LEAST_TESTED_STATEMENTS: usize = 10;
/// The tolerated error of a copy's age. Lines are logged when a reply ends, not when it is stored.
const AGE_SLACK_MS: f32 = 1500.0;
/// If more than this share of the stored objects miss again right after a miss, such a miss is no
/// evidence of an uncacheable reply. Under `min_uses` nearly all do; variants of a third of the
/// objects give a fifth.
const TOLERATED_REPEAT_MISSES: f64 = 0.4;
/// In a log without a status for stale copies, the number of misses before the eviction age, with
/// no hit, after which an object counts as never stored.
const MISSES_OF_UNSTORED: u32 = 3;

/// What one object's lines show.
#[derive(Clone, Copy)]
struct Evidence {
    class: Class,
    /// The greatest age at which a copy was fresh.
    fresh_ms: f32,
    /// The least age at which a copy was stale.
    stale_ms: f32,
    /// The total time for which copies were observed to stay fresh.
    exposure_ms: f32,
    /// How often a copy was found expired.
    expiries: u32,
    stated_ms: Option<f32>,
    is_stated_private: bool,
    was_found: bool,
    /// Whether the first miss that was soon followed by a request had left a copy.
    first_store: Option<bool>,
    revalidates: Option<bool>,
    was_served_stale: bool,
    requests: u8,
    likelihoods: Likelihoods,
    has_variants: bool,
}

impl Evidence {
    const NONE: Self = Self {
        class: Class::UNKNOWN,
        fresh_ms: 0.0,
        stale_ms: f32::INFINITY,
        exposure_ms: 0.0,
        expiries: 0,
        stated_ms: None,
        is_stated_private: false,
        was_found: false,
        first_store: None,
        revalidates: None,
        was_served_stale: false,
        requests: 0,
        likelihoods: Likelihoods::NONE,
        has_variants: false,
    };

    fn add(&mut self, request: &Request, visit: &Visit, proxy: &Proxy) {
        let Some(service) = visit.service else {
            return;
        };
        let age_ms = visit.age_ms as f32;
        self.class = Class::of(request);
        self.requests = self.requests.saturating_add(1);
        self.stated_ms = stated_ttl_s(request, proxy).map(|seconds| seconds * 1e3);
        self.is_stated_private = request.caching.is_private;
        self.was_found |= service != Service::Miss;
        let may_have_expired = !proxy.logs_expiry && self.stated_ms.is_none_or(|ms| age_ms >= ms);
        if visit.is_held && visit.follows_miss && !(service == Service::Miss && may_have_expired) {
            self.first_store.get_or_insert(service != Service::Miss);
        }
        if visit.is_held && !may_have_expired && !self.is_stated_private {
            self.likelihoods.add(service != Service::Miss);
        } else if service == Service::Miss {
            self.likelihoods.restart();
        }
        let is_served_stale =
            matches!(request.handling, Some(Handling::Stale | Handling::Updating));
        let has_expired = match service {
            Service::Hit if is_served_stale => false,
            Service::Hit => {
                self.fresh_ms = self.fresh_ms.max(age_ms);
                self.exposure_ms += visit.idle.ms as f32;
                false
            }
            // While the origin fails, one copy is served stale again and again.
            Service::Revalidated | Service::Refetched => !self.was_served_stale,
            Service::Miss => visit.is_held && may_have_expired && self.stated_ms.is_none(),
        };
        if has_expired && visit.is_age_exact {
            self.stale_ms = self.stale_ms.min(age_ms.max(1.0));
            self.expiries = self.expiries.saturating_add(1);
        }
        self.was_served_stale = is_served_stale;
        match request.handling {
            Some(Handling::Revalidated) => self.revalidates = Some(true),
            Some(Handling::Expired | Handling::Modified) => {
                _ = self.revalidates.get_or_insert(false)
            }
            _ => (),
        }
    }

    /// The lower and upper bound of the lifetime. After a reload or a purge the bounds can cross,
    /// and the mean time between expiries then decides.
    fn lifetime_ms(&self) -> (f32, f32) {
        if self.fresh_ms < self.stale_ms {
            return ((self.fresh_ms + 1.0).min(self.stale_ms), self.stale_ms);
        }
        let mean_ms = self.exposure_ms / self.expiries as f32;
        let ms = mean_ms.clamp(self.stale_ms, self.fresh_ms);
        (ms, ms)
    }

    /// The bins that the lifetime may lie in, where each bin stands for its entry in `bin_lifetimes_ms`.
    fn lifetime_bins(&self, bin_lifetimes_ms: &[f32]) -> Bins {
        let (least, most) = self.lifetime_ms();
        let (first, last) = (lifetime_bin(least), lifetime_bin(most));
        last.min(first + usize::from(bin_lifetimes_ms[first] < least))..=last
    }

    fn shows_lifetime(&self) -> bool {
        self.is_never_stored() != Some(true) && (self.was_found || self.expiries > 0)
    }

    fn is_never_stored(&self) -> Option<bool> {
        match self.was_found || self.has_variants {
            true => Some(false),
            false if self.expiries >= MISSES_OF_UNSTORED => Some(true),
            false => self.first_store.map(|is_stored| !is_stored),
        }
    }

    /// Whether the statuses show a reply that is logged as private to be stored. None without evidence.
    fn contradicts_privacy(&self) -> Option<bool> {
        (self.is_never_stored().filter(|_| self.is_stated_private)).map(|is_never| !is_never)
    }

    /// Whether the statuses contradict the logged lifetime. None without evidence.
    fn contradicts_lifetime(&self) -> Option<bool> {
        let (stated, (least, most)) = (self.stated_ms?, self.lifetime_ms());
        let is_outside = stated + AGE_SLACK_MS < least || stated - AGE_SLACK_MS > most;
        (stated < least || most.is_finite()).then_some(is_outside)
    }
}

/// Three independent pseudo-random numbers from 0 to 1 for this seed.
pub fn quantiles(seed: u64) -> [f64; 3] {
    let digest = fingerprint(&seed.to_le_bytes());
    [0, 16, 32].map(|shift| f64::from((digest >> shift) as u16) / 65_536.0)
}

fn lifetime_bin(ms: f32) -> usize {
    ((ms.log2() * BINS_PER_DOUBLING).ceil() as usize).min(FOR_EVER)
}

/// The lifetime on the line. The configured default applies only if the log has no status for stale
/// copies.
fn stated_ttl_s(request: &Request, proxy: &Proxy) -> Option<f32> {
    let default_s = proxy.settings.lifetime_s.filter(|_| !proxy.logs_expiry);
    // nginx serves a copy until the end of its last second.
    let extra_s = if proxy.kind == Kind::Nginx { 1.0 } else { 0.0 };
    Some(request.caching.ttl_s.or(default_s)? + extra_s)
}

fn boolean_bins(value: Option<bool>) -> Bins {
    match value {
        Some(true) => YES..=YES,
        Some(false) => NO..=NO,
        None => YES..=NO,
    }
}

/// How the proxy caches each object.
pub struct Model<'a> {
    proxy: &'a Proxy,
    objects: Vec<Evidence>,
    never_stored: Distribution,
    revalidates: Distribution,
    lifetimes: Distribution,
    /// For each bin, the least age in it at which a copy was stale.
    bin_lifetimes_ms: Vec<f32>,
    /// The lifetime of objects that no line shows to expire.
    longest_ms: f32,
    /// The longest that a copy was served past its stated lifetime, where the log calls that a hit.
    grace_s: f32,
    trusts_privacy: bool,
    trusts_lifetimes: bool,
    /// Objects that do get stored often miss right after a miss.
    pub stores_late: bool,
    /// See [`Mixture::relative_error`].
    pub relative_error: f64,
    /// The objects that were seen to expire, on which the estimated lifetimes rest.
    pub expired_objects: usize,
    unseen: Unseen,
}

impl<'a> Model<'a> {
    pub fn learn(history: &History, spool: &mut Spool<Request>, proxy: &'a Proxy) -> Result<Self> {
        let (mut objects, mut grace_s) = (vec![Evidence::NONE; history.objects()], 0f32);
        history.walk(spool, |request, visit| {
            objects[visit.object?].add(request, visit, proxy);
            if request.handling == Some(Handling::Hit) && visit.service != Some(Service::Hit) {
                let late_s = visit.age_ms as f32 / 1e3 - stated_ttl_s(request, proxy)?;
                grace_s = grace_s.max(request.caching.grace_s.map_or(late_s, |_| 0.0));
            }
            None
        })?;
        let share = |test: fn(&Evidence) -> Option<bool>, least_objects: usize| {
            let values = objects.iter().filter_map(test);
            values.clone().filter(|is| *is).count() as f64
                / values.count().max(least_objects) as f64
        };
        let [trusts_privacy, trusts_lifetimes] = [
            Evidence::contradicts_privacy,
            Evidence::contradicts_lifetime,
        ]
        .map(|test| share(test, LEAST_TESTED_STATEMENTS) <= TOLERATED_CONTRADICTIONS);
        let stores_late = share(
            |it| it.first_store.filter(|_| it.was_found).map(|is| !is),
            1,
        ) > TOLERATED_REPEAT_MISSES;

        let [mut never_stored, mut revalidates, mut lifetimes] =
            std::array::from_fn(|_| Observations::default());
        let mut bin_lifetimes_ms = vec![f32::INFINITY; FOR_EVER + 1];
        let mut oldest_ms = 0f32;
        let likelihoods = objects.iter().map(|object| object.likelihoods);
        let mixture = Mixture::fit(likelihoods);
        let untested = objects
            .iter()
            .filter(|it| !it.likelihoods.is_tested() && !it.is_stated_private);
        let unseen = Unseen::fit(
            untested.map(|it| (it.requests, it.was_found)),
            mixture.share_never_stored(),
        );
        for (index, object) in (0..).zip(&mut objects) {
            object.first_store = object.first_store.filter(|_| !stores_late);
            let no_hit = (!object.was_found).then(|| unseen.likelihood(object.requests) as f32);
            object.has_variants = !stores_late
                && quantiles(index)[0] < mixture.probability(object.likelihoods, no_hit);
            // Counting objects with hits alone would bias the class, as their misses could be
            // evictions.
            let is_tested = object.first_store.is_some() || !object.was_found;
            let is_stated = trusts_privacy && object.is_stated_private;
            if is_tested && !is_stated && object.is_never_stored().is_some() {
                never_stored.add(object.class, boolean_bins(object.is_never_stored()));
            }
            if object.revalidates.is_some() {
                revalidates.add(object.class, boolean_bins(object.revalidates));
            }
            if object.shows_lifetime() {
                let (_, most_ms) = object.lifetime_ms();
                let least_in_bin = &mut bin_lifetimes_ms[lifetime_bin(most_ms)];
                *least_in_bin = least_in_bin.min(most_ms);
                oldest_ms = oldest_ms.max(object.fresh_ms);
            }
        }
        for object in objects.iter().filter(|it| it.shows_lifetime()) {
            lifetimes.add(object.class, object.lifetime_bins(&bin_lifetimes_ms));
        }
        let default_ms = proxy.settings.lifetime_s.map(|seconds| seconds * 1e3);
        Ok(Self {
            proxy,
            never_stored: never_stored.fit(NO),
            revalidates: revalidates.fit(NO),
            lifetimes: lifetimes.fit(FOR_EVER),
            relative_error: mixture.relative_error(),
            expired_objects: objects.iter().filter(|it| it.expiries > 0).count(),
            unseen,
            bin_lifetimes_ms,
            longest_ms: (default_ms.filter(|ms| *ms > oldest_ms)).unwrap_or(f32::INFINITY),
            objects,
            grace_s,
            trusts_privacy,
            trusts_lifetimes,
            stores_late,
        })
    }

    pub fn object_has_variants(&self, visit: &Visit) -> bool {
        (visit.object).is_some_and(|object| self.objects[object].has_variants)
    }

    /// How a copy fetched for this request would be cached, and its object's lifetime.
    pub fn caching(&self, request: &Request, visit: &Visit) -> (Caching, f32) {
        let own = (visit.object).map_or(&Evidence::NONE, |object| &self.objects[object]);
        let class = Class::of(request);
        // The three random draws come from the key, so that all requests for an object agree.
        let [lifetime_quantile, stored_quantile, validator_quantile] = quantiles(request.key);
        let is_yes = |distribution: &Distribution, own, quantile| {
            distribution.draw(class, boolean_bins(own), quantile) == YES
        };
        let stored_quantile = self
            .unseen
            .posterior_quantile(own.requests, stored_quantile);

        let (least_ms, most_ms) = own.lifetime_ms();
        let lifetime_ms = match stated_ttl_s(request, self.proxy) {
            Some(seconds) if self.trusts_lifetimes => seconds * 1e3,
            _ => match self.lifetimes.draw(
                class,
                own.lifetime_bins(&self.bin_lifetimes_ms),
                lifetime_quantile,
            ) {
                FOR_EVER => self.longest_ms,
                bin => self.bin_lifetimes_ms[bin],
            },
        };
        let mut lifetime_ms = lifetime_ms.clamp(least_ms, most_ms);
        if self.proxy.kind.keeps_stale_copies() {
            lifetime_ms = (lifetime_ms / 1e3).ceil() * 1e3;
        }
        let ttl_ms = lifetime_ms - subsecond_ms(self.proxy, request.time_ms) as f32;
        let is_stated_private = self.trusts_privacy && request.caching.is_private;
        let caching = Caching {
            ttl_s: ttl_ms.is_finite().then_some(ttl_ms / 1e3),
            grace_s: request.caching.grace_s.or(Some(self.grace_s)),
            is_private: (is_stated_private && !own.was_found)
                || is_yes(&self.never_stored, own.is_never_stored(), stored_quantile),
            revalidates: ttl_ms.is_finite()
                && is_yes(&self.revalidates, own.revalidates, validator_quantile),
        };
        (caching, lifetime_ms)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hit_rules_out_a_lifetime_of_its_own_age_even_within_one_bin() {
        let bin = lifetime_bin(2000.0);
        let mut bin_lifetimes_ms = [f32::INFINITY; FOR_EVER + 1];
        bin_lifetimes_ms[bin] = 2000.0;
        let bins = |fresh_ms, stale_ms| {
            let evidence = Evidence {
                fresh_ms,
                stale_ms,
                ..Evidence::NONE
            };
            evidence.lifetime_bins(&bin_lifetimes_ms)
        };
        assert_eq!(bins(1990.0, f32::INFINITY), bin..=FOR_EVER);
        assert_eq!(bins(2000.0, f32::INFINITY), bin + 1..=FOR_EVER);
        assert_eq!(bins(2000.0, 2010.0), bin..=bin);
    }
}
