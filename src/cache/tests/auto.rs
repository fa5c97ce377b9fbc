//! `forecast` and `auto` follow the traffic. Their figures on the real traces are checked in `tests/`.

use std::collections::HashMap;

use evictd_testkit::workload::{Request, Workload};

use super::{cache, evict, evict_all, hit_ratio, key, restarted, serve, settle, spec};
use crate::cache::Cache;

/// Each object is asked for twice, the second time after 150 others.
fn pairs(count: u64) -> impl Iterator<Item = Request> {
    let request = |key| Request {
        key,
        size: 1000,
        latency_ms: 1.0,
    };
    (150..count).flat_map(move |key| [request(key), request(key - 150)])
}

#[test]
fn forecast_is_sound_from_the_first_request() {
    let mut cache = cache("forecast:goal=bytes");
    for name in ["old", "new"] {
        cache.admit(key(name), 100, None).unwrap();
        (0..40).for_each(|_| _ = cache.hit(key("unknown"), None));
    }
    assert_eq!(evict(&mut cache, 1, 1, true), ["old"]);
}

#[test]
fn forecast_learns_to_wait_for_a_request_that_lru_just_misses() {
    let ratio = |policy| hit_ratio(&mut cache(policy), pairs(20_000), 200_000);
    assert_eq!(ratio("lru"), 0.0);
    assert!(ratio("forecast") > 0.25, "{}", ratio("forecast"));
}

#[test]
fn forecast_explains_the_chance_of_a_request() {
    let mut cache = cache("forecast:goal=bytes");
    hit_ratio(&mut cache, pairs(20_000), u64::MAX);
    let prediction = |name| cache.explain(key(name)).unwrap().prediction.unwrap();
    let (due, done) = (prediction("19999"), prediction("19800"));
    assert!(
        due.chance > 0.8 && (300..=1024).contains(&due.within) && due.worth == 1000.0,
        "{due:?}"
    );
    assert!(done.chance < 0.1, "{done:?}");
}

#[test]
fn forecast_lets_go_of_a_hot_set_that_was_replaced() {
    let requests = || Workload::Shift.requests(600_000, 1);
    let ratio = |policy| hit_ratio(&mut cache(policy), requests(), 450 << 20);
    assert!(ratio("forecast:goal=bytes") > ratio("lru"));
}

/// Requests for about 3,000 objects of skewed popularity and of sizes up to 50 KB.
fn skewed() -> impl Iterator<Item = Request> {
    let mut random = fastrand::Rng::with_seed(1);
    std::iter::repeat_with(move || {
        let key = random.u64(1..100) * random.u64(1..100);
        Request {
            key,
            size: 1000 + key * 7919 % 50_000,
            latency_ms: 1.0,
        }
    })
}

/// Each digest is a hash of a sequence of victims. It must be the same on every CPU, and change only
/// with a deliberate change to the model. The second sequence runs past the end of the learner's
/// warm-up, which takes 262,144 requests.
#[test]
fn forecast_names_the_same_victims_everywhere() {
    let (mut cache, mut requests) = (cache("forecast"), skewed());
    let digests = [30_000, 270_000].map(|count| {
        let victims = (requests.by_ref().take(count))
            .flat_map(|request| serve(&mut cache, request, 5 << 20).unwrap_or_default());
        crate::cache::fingerprint(victims.collect::<Vec<_>>().join(" ").as_bytes())
    });
    assert_eq!(
        digests,
        [8_320_495_462_944_093_076, 959_184_129_675_188_581]
    );
}

/// The reference model has no `forecast`, so its lazy ranks are checked against a scan of exact values.
#[test]
fn the_victims_of_forecast_are_among_the_lowest_that_a_scan_finds() {
    let (mut cache, mut requests) = (cache("forecast"), skewed());
    hit_ratio(&mut cache, requests.by_ref().take(20_000), 5 << 20);
    let names: Vec<_> = (1..10_000).map(|key: u64| key.to_string()).collect();
    let mut shares_below = Vec::new();
    for _ in 0..100 {
        hit_ratio(&mut cache, requests.by_ref().take(100), 5 << 20);
        let values: HashMap<_, _> = (names.iter())
            .filter_map(|name| Some((name, cache.explain(key(name))?.value)))
            .collect();
        let victim = values[&evict(&mut cache, 1, 1, false)[0]];
        let below = values.values().filter(|&&value| value < victim).count();
        shares_below.push(below as f64 / values.len() as f64);
    }
    let mean = shares_below.iter().sum::<f64>() / shares_below.len() as f64;
    assert!(mean < 0.08, "{mean} of the residents had a lower value");
}

#[test]
fn lru_takes_over_where_it_does_better_and_gives_way_again() {
    let request = |key| Request {
        key,
        size: 1000,
        latency_ms: 1.0,
    };
    let leader = |cache: &Cache| cache.stats().leader.unwrap().policy;
    let mut tuned = cache("auto:goal=bytes");
    // LRU hits all that can be hit here, and the model meets each new stride unprepared.
    let mut strides = (0..400).flat_map(|round| {
        let (first, stride) = (round << 20, 1 << (round % 7));
        (first + stride..first + 200)
            .flat_map(move |key| [key, key - stride].repeat(1 + round as usize % 2))
    });
    let has_switched = strides.any(|key| {
        serve(&mut tuned, request(key), 140_000);
        leader(&tuned) == "lru"
    });
    assert!(has_switched);

    let mut copy = restarted(&mut tuned);
    for request in pairs(30_000) {
        assert_eq!(
            serve(&mut copy, request, 140_000),
            serve(&mut tuned, request, 140_000)
        );
    }
    assert_eq!(leader(&tuned), "forecast:goal=bytes");
}

#[test]
fn a_swap_to_auto_and_away_loses_nothing() {
    let mut cache = cache("lru");
    hit_ratio(&mut cache, Workload::Web.requests(100_000, 1), u64::MAX);
    let before = cache.stats();
    for (policy, has_leader) in [("auto", true), ("auto:goal=bytes", true), ("lru", false)] {
        cache.swap(&spec(policy));
        settle(&mut cache);
        let after = cache.stats();
        assert_eq!(
            (after.bytes, after.counters, after.leader.is_some()),
            (before.bytes, before.counters, has_leader)
        );
    }
    assert_eq!(evict_all(&mut cache).len() as u64, before.objects);
}

#[test]
fn a_listing_of_any_length_leaves_the_model_its_warm_up() {
    let mut cache = cache("auto");
    for name in (0..300_000).map(|key| format!("listed {key}")) {
        cache.have(key(&name), 1000, None).unwrap();
    }
    let slowdown = cache.learner.as_ref().map(|it| it.slowdown(0, false));
    assert_eq!(slowdown, Some(1.0));
}

#[test]
fn a_large_new_object_that_displaces_only_unused_ones_competes_by_rank() {
    let is_kept = |hits_on_each: usize| {
        let mut cache = cache("auto:goal=bytes");
        for name in (0..1000).map(|key| key.to_string()) {
            cache.have(key(&name), 1000, None).unwrap();
            (0..hits_on_each).for_each(|_| _ = cache.hit(key(&name), None));
        }
        cache.admit(key("large"), 30_000, None).unwrap();
        !evict(&mut cache, 30_000, usize::MAX, true).contains(&"large".into())
    };
    assert_eq!([is_kept(0), is_kept(1)], [true, false]);
}
