//! Ordinary traffic that must do no harm: large replies, changing pages and partial hits.

use evictd_testkit::workload::{Request, Workload};

use super::{cache, evict, hit_ratio, key, restarted, serve};
use crate::cache::{Cache, Reason};
use crate::policy::{Goal, catalog};

const HOT: u64 = 700;
const HOT_SIZE: u64 = 30_000;
const CAPACITY: u64 = HOT * HOT_SIZE;
const LARGE: u64 = 1 << 30;

fn request(key: u64, size: u64) -> Request {
    Request {
        key,
        size,
        latency_ms: 50.0,
    }
}

fn autos() -> impl Iterator<Item = String> {
    (Goal::COMMON.iter()).map(|goal| format!("auto:goal={}", goal.name()))
}

fn with_a_hot_set(policy: &str) -> Cache {
    let mut cache = cache(policy);
    let rounds = (0..3 * HOT).map(|at| request(at % HOT, HOT_SIZE));
    hit_ratio(&mut cache, rounds, CAPACITY);
    cache
}

fn hot_objects(cache: &Cache) -> u64 {
    let is_resident = |number: &u64| cache.explain(key(&number.to_string())).is_some();
    (0..HOT).filter(is_resident).count() as u64
}

#[test]
fn under_auto_one_reply_of_any_size_costs_at_most_a_fiftieth_of_the_hot_set() {
    for policy in autos() {
        for size in (0..24).map(|step| (50_000.0 * 1.4f64.powi(step)) as u64) {
            let mut cache = with_a_hot_set(&policy);
            serve(&mut cache, request(LARGE, size), CAPACITY);
            assert!(hot_objects(&cache) >= HOT - HOT / 50, "{policy}, {size}");
        }
    }
}

#[test]
fn a_large_reply_is_found_though_others_came_after_it_or_its_size_came_late() {
    let mut cache = with_a_hot_set("auto:goal=bytes");
    cache.admit(key("large"), 0, None).unwrap();
    cache.admit(key("small"), 1, None).unwrap();
    cache.resize(key("large"), CAPACITY / 2);
    assert_eq!(
        evict(&mut restarted(&mut cache), CAPACITY / 2, 999, true),
        ["large"]
    );
}

#[test]
fn an_object_larger_than_the_cache_goes_first_under_every_policy() {
    for entry in catalog() {
        let mut cache = with_a_hot_set(entry.name);
        for _ in 0..20 {
            let victims = serve(&mut cache, request(LARGE, CAPACITY + 1), CAPACITY);
            assert_eq!(victims, Some(vec![LARGE.to_string()]), "{}", entry.name);
        }
    }
}

#[test]
fn a_large_object_in_demand_gets_in() {
    for (policy, most_misses) in [
        ("auto", 60),
        ("auto:goal=bytes", 60),
        ("lppb-r2", 8),
        ("lfu", 8),
        ("gdsf", 8),
    ] {
        let mut cache = with_a_hot_set(policy);
        let mut hot = (0..).map(|at| request(at % HOT, HOT_SIZE));
        let misses = (0..100).take_while(|_| {
            hit_ratio(&mut cache, hot.by_ref().take(20), CAPACITY);
            serve(&mut cache, request(LARGE, CAPACITY * 2 / 3), CAPACITY).is_some()
                && cache.explain(key(&LARGE.to_string())).is_none()
        });
        let misses = misses.count();
        assert!((1..=most_misses).contains(&misses), "{policy}: {misses}");
    }
}

#[test]
fn a_large_object_that_comes_back_seldom_stays_rejected() {
    let mut cache = with_a_hot_set("lppb-r2");
    for _ in 0..10 {
        serve(&mut cache, request(LARGE, CAPACITY / 2), CAPACITY);
        let rounds = (0..5 * HOT).map(|at| request(at % HOT, HOT_SIZE));
        assert_eq!(hit_ratio(&mut cache, rounds, CAPACITY), 1.0);
    }
}

#[test]
fn pages_that_change_every_time_cost_auto_little_however_the_proxy_tells_of_them() {
    const COUNT: usize = 60_000;
    let requests = || Workload::Changing.requests(COUNT, 1);
    let capacity = 12 << 20;
    for policy in autos() {
        let steady = || requests().filter(|request| !request.finds_changed());
        let never_stored = hit_ratio(&mut cache(&policy), steady(), capacity)
            * steady().count() as f64
            / COUNT as f64;
        let removed_first = hit_ratio(&mut cache(&policy), requests(), capacity);

        let mut cache = cache(&policy);
        let is_hit = |request: &Request| {
            if !request.finds_changed() {
                return serve(&mut cache, *request, capacity).is_none();
            }
            let (name, latency) = (request.key.to_string(), Some(request.latency_ms));
            cache.admit(key(&name), request.size, latency).unwrap();
            let excess = cache.bytes().saturating_sub(capacity);
            evict(&mut cache, excess, usize::MAX, true);
            false
        };
        let overwritten = requests().filter(is_hit).count() as f64 / COUNT as f64;
        for ratio in [removed_first, overwritten] {
            assert!(
                ratio > never_stored - 0.015,
                "{policy}: {ratio} against {never_stored}"
            );
        }
    }
}

#[test]
fn a_page_that_only_changes_goes_before_one_that_was_hit_once() {
    for policy in [
        "auto",
        "lppb-r1",
        "lppb-r2",
        "alfu",
        "luv",
        "lfu",
        "gdsf",
        "accumulative",
    ] {
        let mut cache = cache(policy);
        cache.admit(key("hit"), 100, None).unwrap();
        cache.hit(key("hit"), None);
        (0..50).for_each(|_| cache.admit(key("changing"), 100, None).unwrap());
        assert_eq!(evict(&mut cache, 1, 1, false), ["changing"], "{policy}");
    }
}

#[test]
fn an_object_that_is_hit_often_and_replaced_at_times_is_worth_what_it_saves() {
    for removes_first in [false, true] {
        let mut cache = cache("auto:goal=hits");
        for name in ["steady", "replaced"] {
            cache.admit(key(name), 100, None).unwrap();
        }
        for turn in 1..=100 {
            cache.hit(key("steady"), None);
            if turn % 5 != 0 {
                cache.hit(key("replaced"), None);
                continue;
            }
            if removes_first {
                cache.remove(key("replaced"), Reason::Other);
            }
            cache.admit(key("replaced"), 100, None).unwrap();
        }
        let value = |name| cache.explain(key(name)).unwrap().value;
        let share = value("replaced") / value("steady");
        assert!((0.75..0.95).contains(&share), "{share}");
    }
}

#[test]
fn a_page_that_stops_changing_is_kept_again() {
    let mut cache = with_a_hot_set("auto");
    let page = request(LARGE, HOT_SIZE);
    for _ in 0..100 {
        cache.remove(key(&LARGE.to_string()), Reason::Other);
        serve(&mut cache, page, CAPACITY);
    }
    let mut others = (2 * LARGE..).map(|number| request(number, HOT_SIZE));
    let misses = (0..100).filter(|_| {
        serve(&mut cache, others.next().unwrap(), CAPACITY);
        serve(&mut cache, page, CAPACITY).is_some()
    });
    assert!(misses.count() < 32);
}

#[test]
fn a_hit_is_worth_the_bytes_that_it_saved() {
    let mut cache = cache("auto:goal=bytes");
    for name in ["whole", "ranges"] {
        cache.admit(key(name), 3_000_000, None).unwrap();
    }
    (0..3).for_each(|_| assert!(cache.hit(key("whole"), None)));
    for _ in 0..50 {
        cache.hit(key("ranges"), Some(2000));
        cache.hit(key("ranges"), Some(0));
    }
    assert_eq!(cache.counters().hit_bytes, 9_100_000);
    assert_eq!(evict(&mut restarted(&mut cache), 1, 1, false), ["ranges"]);
}
