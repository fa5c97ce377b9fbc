//! What the origin is spared where copies expire and the proxy has limits of its own.

use std::collections::HashMap;

use evictd_protocol::{Access, Fetch, Lifetime, Limits};

use super::{cache, evict, key, restarted, spec};
use crate::cache::{Admission, Cache, Reason};

const START_MS: u64 = 1_800_000_000_000;
const FOR_EVER: f32 = f32::INFINITY;

fn lifetime(ttl: f32, grace: f32, revalidate: f32) -> Lifetime {
    Lifetime {
        ttl,
        age: 0.0,
        grace,
        revalidate,
    }
}

fn store(cache: &mut Cache, name: &str, size: u64, fetch: Fetch) {
    let admission = Admission {
        size,
        fetch,
        ..Admission::default()
    };
    cache.admit_fetched(key(name), admission).unwrap();
}

fn lasting(lifetime: Lifetime) -> Fetch {
    Fetch {
        lifetime: Some(lifetime),
        ..Fetch::default()
    }
}

#[derive(Clone, Copy)]
struct Page {
    number: u64,
    size: u64,
    lifetime: Lifetime,
    /// A request for a part, which stores nothing when it misses.
    is_range: bool,
}

/// A proxy that tells a cache what happens, and counts at its origin. Without a policy it is stock, and
/// then shares no code with the shadows: it keeps its own ages, counts and LRU order.
struct Proxy {
    cache: Option<Cache>,
    limits: Limits,
    entries: HashMap<u64, Entry>,
    held: u64,
    requests: u64,
    /// Requests, bytes, and requests that would have failed in an outage.
    origin: [f64; 3],
}

#[derive(Default)]
struct Entry {
    uses: u32,
    last_used: u64,
    /// The page, and the request that fetched it.
    copy: Option<(Page, u64)>,
}

/// The time between two requests.
const STEP_MS: u64 = 2;

impl Proxy {
    fn new(policy: Option<&str>, limits: Limits) -> Self {
        let mut cache = policy.map(cache);
        if let Some(cache) = &mut cache {
            cache.set_shadows(&[spec("lru")]);
            cache.set_limits(limits);
        }
        Self {
            cache,
            limits,
            entries: HashMap::new(),
            held: 0,
            requests: 0,
            origin: [0.0; 3],
        }
    }

    fn seconds_since(&self, request: u64) -> f32 {
        ((self.requests - request) * STEP_MS) as f32 / 1e3
    }

    fn tell(&mut self, event: impl FnOnce(&mut Cache)) {
        self.cache.as_mut().map(event);
    }

    fn remove(&mut self, number: u64, reason: Option<Reason>) {
        if let Some((page, _)) = self.entries.remove(&number).and_then(|entry| entry.copy) {
            self.held -= page.size;
            reason.inspect(|&it| self.tell(|cache| cache.remove(key(&number.to_string()), it)));
        }
    }

    fn sweep(&mut self) {
        let reason = |entry: &Entry| match entry.copy {
            _ if self
                .limits
                .inactive
                .is_some_and(|it| self.seconds_since(entry.last_used) > it) =>
            {
                Some(Reason::Inactive)
            }
            Some((Page { lifetime: it, .. }, fetched)) if self.limits.drops_expired => {
                (self.seconds_since(fetched) > it.ttl + it.grace.max(it.revalidate))
                    .then_some(Reason::Expired)
            }
            _ => None,
        };
        let mut gone: Vec<_> = (self.entries.iter())
            .filter_map(|(&number, it)| Some((number, reason(it)?)))
            .collect();
        gone.sort_by_key(|&(number, _)| number);
        gone.into_iter()
            .for_each(|(number, reason)| self.remove(number, Some(reason)));
    }

    fn get(&mut self, page: Page) {
        self.requests += 1;
        let (now, name) = (self.requests, page.number.to_string());
        self.tell(|cache| cache.set_time(START_MS + now * STEP_MS));
        if now.is_multiple_of(50) {
            self.sweep();
        }
        let entry = self.entries.entry(page.number).or_default();
        (entry.uses, entry.last_used) = (entry.uses + 1, now);
        let (uses, copy) = (entry.uses, entry.copy);
        let stale_for = copy.map(|(_, fetched)| self.seconds_since(fetched) - page.lifetime.ttl);
        let within = |seconds: f32| stale_for.is_some_and(|it| it < seconds);
        let bytes = if page.is_range {
            page.size / 10
        } else {
            page.size
        };
        let access = Access {
            bytes: Some(bytes),
            passes: page.is_range,
            lifetime: Some(page.lifetime),
            failed: false,
        };
        let (may_serve, revalidated) = (
            within(page.lifetime.grace),
            within(page.lifetime.revalidate),
        );
        if may_serve {
            self.tell(|cache| assert!(cache.serve(key(&name), access)));
        }
        if within(0.0) {
            return;
        }
        let cost = [1, if revalidated { 0 } else { bytes }, (!may_serve).into()];
        (self.origin.iter_mut().zip(cost)).for_each(|(sum, cost)| *sum += cost as f64);
        if copy.is_none() && (page.is_range || Some(uses) < self.limits.min_uses) {
            let size = (!page.is_range).then_some(page.size);
            return self.tell(|cache| cache.miss(key(&name), size, access, false));
        }
        let fetch = Fetch {
            revalidated,
            background: may_serve,
            ..lasting(page.lifetime)
        };
        self.tell(|cache| store(cache, &name, page.size, fetch));
        self.entries.entry(page.number).or_default().copy = Some((page, now));
        self.held += if copy.is_none() { page.size } else { 0 };
        self.trim();
    }

    fn trim(&mut self) {
        let lacks_keys = |it: &Self| {
            it.limits
                .keys
                .is_some_and(|keys| it.entries.len() as u64 > keys)
        };
        while let Some(cache) = self.cache.as_mut().filter(|cache| !cache.defers()) {
            let excess = self.held.saturating_sub(self.limits.target.unwrap());
            let keys = self.limits.keys.unwrap_or(u64::MAX);
            if excess == 0 && self.entries.len() as u64 <= keys {
                return;
            }
            let victim = evict(cache, excess.max(1), 1, true).remove(0);
            self.remove(victim.parse().unwrap(), None);
        }
        while self.held > self.limits.bytes.unwrap() || lacks_keys(self) {
            let oldest = self.entries.iter().min_by_key(|(_, entry)| entry.last_used);
            self.remove(*oldest.unwrap().0, Some(Reason::Evicted));
        }
    }
}

/// Skewed requests for pages of 1 to 64 KB. `shape` completes each.
fn traffic(shape: impl Fn(&mut Page, &mut fastrand::Rng)) -> impl Iterator<Item = Page> {
    let mut random = fastrand::Rng::with_seed(1);
    (0..20_000).map(move |_| {
        let number = (random.f64().powi(3) * 4000.0) as u64;
        let size = 1000 << (number * 2_654_435_761 % 1001 % 7);
        let mut page = Page {
            number,
            size,
            lifetime: lifetime(FOR_EVER, 0.0, 0.0),
            is_range: false,
        };
        shape(&mut page, &mut random);
        page
    })
}

/// The stock proxy, and the one under `policy`.
fn twins(policy: &str, limits: Limits, pages: impl Iterator<Item = Page>) -> [Proxy; 2] {
    let mut both = [None, Some(policy)].map(|policy| Proxy::new(policy, limits));
    pages.for_each(|page| both.iter_mut().for_each(|proxy| proxy.get(page)));
    both
}

fn limits(change: impl FnOnce(&mut Limits)) -> Limits {
    let mut limits = Limits::new(8_000_000, 7_800_000);
    change(&mut limits);
    limits
}

#[test]
fn the_default_is_no_worse_than_stock_and_reports_the_gain_that_the_origin_sees() {
    type Shape<'a> = &'a dyn Fn(&mut Page, &mut fastrand::Rng);
    let small_ones =
        |page: &mut Page, it| page.lifetime = if page.size < 8000 { it } else { page.lifetime };
    let plain = limits(|_| ());
    let (short, in_grace, validated) = (
        lifetime(1.0, 0.0, 0.0),
        lifetime(1.0, FOR_EVER, 0.0),
        lifetime(1.0, 0.0, FOR_EVER),
    );
    let nothing: Shape = &|_, _| ();
    let samples: [(&str, Limits, Shape); 9] = [
        ("nothing expires", plain, nothing),
        ("short lifetimes", plain, &|page, _| small_ones(page, short)),
        ("background updates", plain, &|page, _| {
            small_ones(page, in_grace)
        }),
        ("revalidation", plain, &|page, _| page.lifetime = validated),
        (
            "dropped after grace",
            limits(|it| it.drops_expired = true),
            &|page, _| small_ones(page, lifetime(1.0, 2.0, 0.0)),
        ),
        ("inactive", limits(|it| it.inactive = Some(2.0)), nothing),
        ("min_uses", limits(|it| it.min_uses = Some(2)), nothing),
        ("few keys", limits(|it| it.keys = Some(300)), nothing),
        ("ranges", plain, &|page, random| {
            page.is_range = page.size > 8000 && random.bool()
        }),
    ];
    for (name, limits, shape) in samples {
        let [stock, ours] = twins("auto", limits, traffic(shape));
        let stats = ours.cache.unwrap().stats();
        let totals = [stats.counters.requests(), stats.counters.requested_bytes()];
        let counted = [
            stats.counters.origin_requests(),
            stats.counters.origin_bytes,
        ];
        assert_eq!(counted.map(|it| it as f64), ours.origin[..2], "{name}");
        let seen = [0, 1, 2].map(|at| stock.origin[at] - ours.origin[at]);
        let claimed = stats.shadows[0].extra_at_origin;
        let figures = format!(
            "{name}: {seen:?} of {:?}, claimed {claimed:?}",
            stock.origin
        );
        assert!(
            (0..3).all(|at| seen[at] > -0.01 * stock.origin[at]),
            "{figures}"
        );
        assert!(
            (0..2).all(|at| (claimed[at] - seen[at]).abs() < 0.01 * totals[at] as f64),
            "{figures}"
        );
    }
}

#[test]
fn a_set_that_fits_only_without_the_headroom_is_left_to_the_proxy() {
    let pages = traffic(|page, random| (page.number, page.size) = (random.u64(..400), 20_000));
    let [stock, ours] = twins("auto", limits(|_| ()), pages);
    assert!(ours.cache.unwrap().defers());
    assert!(ours.origin[0] < stock.origin[0] + 40.0, "{:?}", ours.origin);
}

#[test]
fn large_files_stay_until_their_ranges_come_but_those_that_nobody_wants_soon_stop_getting_room() {
    let with_large_files = |are_read: bool| {
        let mut requests = 0;
        let pages = traffic(|_, _| ()).map(move |page| {
            requests += 1;
            let (round, at) = (requests / 2000, requests % 2000);
            let large = Page {
                number: 10_000 + round,
                size: 600_000,
                is_range: at > 0,
                ..page
            };
            let exceeds_share = at == 0 || are_read && (100..200).contains(&at);
            if round > 0 && exceeds_share {
                large
            } else {
                page
            }
        });
        twins("auto", limits(|it| it.passes_ranges = true), pages)
    };
    let [stock, ours] = with_large_files(true);
    assert!(
        ours.origin[1] < stock.origin[1],
        "{:?} {:?}",
        ours.origin,
        stock.origin
    );
    let [_, ours] = with_large_files(false);
    assert!(!ours.entries.contains_key(&10_010));
}

#[test]
fn a_proxy_that_seldom_evicts_keeps_the_lead_on_a_loop_and_loses_it_on_skewed_requests() {
    // Whether `auto` left eviction to the proxy after each request.
    let deferrals = |front, pages: &mut dyn Iterator<Item = Page>| -> Vec<bool> {
        let mut cache = cache("auto");
        cache.set_limits(limits(|it| {
            (it.evictions_per_second, it.front) = (Some(1.0), front)
        }));
        let serve = |(at, page): (u64, Page)| {
            let name = page.number.to_string();
            cache.set_time(START_MS + at * STEP_MS);
            if cache.request(key(&name), None) {
                return cache.defers();
            }
            if cache.defers() && cache.bytes() + page.size > 8_000_000 {
                cache.miss(key(&name), Some(page.size), Access::default(), false);
            } else {
                store(&mut cache, &name, page.size, Fetch::default());
                let excess = cache.bytes().saturating_sub(8_000_000);
                evict(&mut cache, excess, usize::MAX, true);
            }
            cache.defers()
        };
        (0..5000).zip(pages).map(serve).collect()
    };
    let looping = || {
        let pages = traffic(|_, _| ()).zip((0..500).cycle());
        pages.map(|(page, number)| Page {
            number,
            size: 20_000,
            ..page
        })
    };
    assert!(deferrals(false, &mut looping()).iter().all(|&it| it));
    assert!(!deferrals(true, &mut looping())[0]);
    let skewed = deferrals(false, &mut traffic(|_, _| ()));
    assert!(skewed[0] && !skewed[4999]);
}

#[test]
fn a_stock_cache_that_seldom_evicts_keeps_most_of_a_loop_and_auto_knows_it() {
    let mut cache = cache("lru");
    cache.set_shadows(&[spec("lru")]);
    cache.set_limits(limits(|it| it.evictions_per_second = Some(1.0)));
    for at in 0..5000 {
        cache.set_time(START_MS + at * STEP_MS);
        store(
            &mut cache,
            &(at % 500).to_string(),
            20_000,
            Fetch::default(),
        );
        let excess = cache.bytes().saturating_sub(7_800_000);
        evict(&mut cache, excess, 1, true);
    }
    let stock = cache.stats().shadows[0].hit_ratio;
    assert!(stock.live == 0.0 && stock.value > 0.7, "{stock:?}");
}

#[test]
fn a_useless_copy_goes_first_however_popular_and_a_stale_one_of_use_does_not() {
    let mut cache = cache("auto");
    cache.set_time(START_MS);
    for number in 0..200 {
        store(&mut cache, &number.to_string(), 1000, Fetch::default());
    }
    let pages = [
        ("served", FOR_EVER, 0.0),
        ("revalidated", 0.0, FOR_EVER),
        ("useless", 2.0, 3.0),
    ];
    for (name, grace, revalidate) in pages {
        store(
            &mut cache,
            name,
            1000,
            lasting(lifetime(1.0, grace, revalidate)),
        );
        (0..200).for_each(|_| _ = cache.hit(key(name), None));
    }
    let mut cache = restarted(&mut cache);
    for (seconds, is_gone) in [(0, false), (3, false), (5, true)] {
        cache.set_time(START_MS + seconds * 1000);
        let victims = evict(&mut cache, 3000, 3, false);
        assert_eq!(victims[0] == "useless", is_gone, "{victims:?}");
        assert!(victims[1..].iter().all(|name| name.parse::<u32>().is_ok()));
    }
}

#[test]
fn expiry_and_inactivity_take_nothing_from_a_page_and_unstored_misses_add_to_it() {
    let mut cache = cache("auto:goal=hits");
    for round in 0..10 {
        cache.set_time(START_MS + round * 5000);
        let access = Access {
            passes: true,
            ..Access::default()
        };
        cache.miss(key("page"), None, access, false);
        cache.miss(key("private"), None, access, false);
        store(&mut cache, "page", 100, lasting(lifetime(1.0, 0.0, 0.0)));
        match round % 3 {
            1 => cache.remove(key("page"), Reason::Inactive),
            2 => cache.remove(key("page"), Reason::Expired),
            _ => (),
        }
    }
    let page = cache.explain(key("page")).unwrap();
    assert_eq!((page.refs, page.prediction.unwrap().worth), (19, 1.0));
    let stats = cache.stats();
    assert_eq!(
        (
            stats.history,
            stats.counters.inactive,
            stats.counters.expired
        ),
        (0, 3, 6)
    );
}

#[test]
fn the_simulator_gets_the_limits_of_the_proxy_applied() {
    let mut cache = cache("lru");
    cache.set_limits(limits(|it| {
        (it.inactive, it.min_uses, it.drops_expired) = (Some(10.0), Some(2), true)
    }));
    cache.set_time(START_MS);
    assert_eq!(
        [(); 2].map(|()| cache.would_store(key("idle"), 1, true)),
        [false, true]
    );
    store(&mut cache, "idle", 1, Fetch::default());
    store(&mut cache, "brief", 1, lasting(lifetime(1.0, 1.0, 0.0)));
    let mut held_after = |seconds: u64| {
        cache.set_time(START_MS + seconds * 1000);
        ["idle", "brief"].map(|name| cache.look_up(key(name)).map(|it| it.is_fresh))
    };
    assert_eq!(held_after(1), [Some(true), Some(false)]);
    assert_eq!(held_after(3), [Some(true), None]);
    assert_eq!(held_after(11), [None, None]);
}

#[test]
fn concurrent_misses_are_no_invalidation_and_cost_a_cache_with_the_object_nothing() {
    for ttl in [3600.0, FOR_EVER] {
        let mut cache = cache("forecast:goal=hits");
        cache.set_shadows(&[spec("lru")]);
        cache.set_limits(limits(|_| ()));
        for seconds in [0, 10] {
            cache.set_time(START_MS + seconds * 1000);
            evict(&mut cache, 1, 1, false);
            (0..5).for_each(|_| store(&mut cache, "a", 100, lasting(lifetime(ttl, 0.0, 0.0))));
        }
        assert_eq!(
            cache.explain(key("a")).unwrap().prediction.unwrap().worth,
            1.0
        );
        assert_eq!(cache.stats().shadows[0].extra_at_origin, [-5.0, -500.0]);
    }
}

#[test]
fn the_baseline_gives_up_what_the_stock_proxy_would() {
    let baseline_hits = |limits: Limits, in_transit: u64| {
        let mut cache = cache("lru");
        cache.set_shadows(&[spec("lru")]);
        cache.set_limits(limits);
        (0..800)
            .for_each(|number| store(&mut cache, &number.to_string(), 10_000, Fetch::default()));
        evict(&mut cache, 1, 1, false);
        cache.set_in_transit(in_transit);
        store(&mut cache, "large", 60_000, Fetch::default());
        cache.hit(key("large"), None);
        let baseline = &cache.stats().shadows[0];
        let is_cut_off = limits.evictions_per_store < Some(6);
        assert_eq!(baseline.abandoned_bytes > 0.0, is_cut_off);
        baseline.extra_at_origin[0] == 0.0
    };
    let at_most = |victims| limits(|it| it.evictions_per_store = Some(victims));
    assert!(baseline_hits(at_most(6), 0));
    assert!(!baseline_hits(at_most(5), 0));
    assert!(!baseline_hits(at_most(6), 1));
}
