//! Examples from the papers, extremes, and work that is done in slices.

use evictd_testkit::workload::Workload;

use super::{cache, evict, evict_all, key, serve, settle, spec};
use crate::cache::{Cache, Full, KEEPABLE_VICTIMS, Reason};
use crate::policy::{Object, catalog};

fn reference(cache: &mut Cache, name: &str, size: u64, latency_ms: Option<f32>, times: u32) {
    cache.admit(key(name), size, latency_ms).unwrap();
    (1..times).for_each(|_| assert!(cache.hit(key(name), None)));
}

fn refs(cache: &Cache, name: &str) -> u32 {
    cache.explain(key(name)).unwrap().refs
}

fn age_at(cache: &mut Cache, unix_ms: u64) {
    cache.set_time(unix_ms);
    cache.age();
    settle(cache);
}

#[test]
fn table_1_of_the_response_delay_paper() {
    let table = [
        ("O1", 20.0, 5),
        ("O2", 10.0, 7),
        ("O3", 8.0, 9),
        ("O4", 7.0, 20),
        ("O5", 4.0, 5),
        ("O6", 2.0, 35),
    ];
    for (policy, expected) in [("response-delay", "O6"), ("accumulative", "O5")] {
        let mut cache = cache(policy);
        for (name, seconds, requests) in table {
            reference(&mut cache, name, 1, Some(seconds * 1000.0), requests);
        }
        assert_eq!(evict(&mut cache, 1, 1, true), [expected], "{policy}");
    }
}

#[test]
fn an_unknown_latency_is_estimated_not_taken_for_zero() {
    let mut cache = cache("response-delay");
    for (name, latency) in [
        ("quick", Some(10.0)),
        ("slow", Some(900.0)),
        ("unknown", None),
    ] {
        reference(&mut cache, name, 1, latency, 1);
    }
    assert_eq!(evict_all(&mut cache), ["quick", "unknown", "slow"]);
}

#[test]
fn counts_in_the_millions_and_a_clock_in_the_billions_keep_their_order() {
    for policy in [
        "lppb-r1",
        "lppb-r2",
        "lppb-r2:exact=true",
        "alfu",
        "luv",
        "accumulative",
        "lfu",
        "gdsf",
        "lfuda",
    ] {
        let mut cache = cache(policy);
        cache.traffic.clock = 9_000_000_000;
        // The most used is the least recent, so a flattened order would come out reversed.
        for (name, refs) in [
            ("most", 3_002_000),
            ("more", 3_001_000),
            ("many", 3_000_000),
        ] {
            cache.have(key(name), 1000, Some(refs)).unwrap();
            cache.hit(key(name), None);
        }
        assert_eq!(evict_all(&mut cache), ["many", "more", "most"], "{policy}");
    }
}

#[test]
fn luv_tells_long_idle_objects_apart() {
    let mut cache = cache("luv:lambda=1");
    cache.traffic.clock = 9_000_000_000;
    reference(&mut cache, "small", 1000, None, 1);
    reference(&mut cache, "large", 2001, None, 1);
    cache.traffic.clock += 9_000_000_000;
    reference(&mut cache, "new", 1 << 40, None, 1);
    assert_eq!(evict_all(&mut cache), ["large", "small", "new"]);
}

#[test]
fn the_largest_sizes_and_counts_overflow_nothing() {
    for entry in catalog() {
        let mut cache = cache(entry.name);
        cache.set_shadows(&[spec("lru")]);
        for name in ["a", "b", "c"] {
            cache.have(key(name), u64::MAX, Some(u32::MAX)).unwrap();
            reference(&mut cache, name, u64::MAX, Some(f32::MAX), 300);
        }
        assert_eq!(
            (cache.bytes(), refs(&cache, "a")),
            (3 * Object::MAX_SIZE, u32::MAX)
        );
        (0..3).for_each(|_| assert_eq!(evict(&mut cache, 1, 9, true).len(), 1));
        assert_eq!(cache.bytes(), 0, "{}", entry.name);
    }
}

#[test]
fn aging_by_time_demotes_twice_with_no_event_between() {
    let mut cache = cache("lppb-r2:idle=1s");
    cache.set_time(10_000);
    reference(&mut cache, "stale", 1, None, 50);
    reference(&mut cache, "revived", 1, None, 50);
    let counts = |cache: &Cache| (refs(cache, "stale"), refs(cache, "revived"));
    age_at(&mut cache, 11_000);
    assert_eq!(counts(&cache), (50, 50));
    age_at(&mut cache, 15_000);
    assert_eq!(counts(&cache), (2, 2));
    cache.set_time(15_500);
    cache.hit(key("revived"), None);
    age_at(&mut cache, 16_000);
    assert_eq!(counts(&cache), (2, 3));
    age_at(&mut cache, 16_001);
    assert_eq!(counts(&cache), (1, 3));
    age_at(&mut cache, 16_600);
    assert_eq!(counts(&cache), (1, 2));
    assert_eq!(cache.stats().counters.aged, 4);
}

#[test]
fn an_aging_pass_works_only_for_what_it_demotes() {
    let mut cache = cache("lppb-r2:idle=10");
    (0..50_000).for_each(|number| reference(&mut cache, &number.to_string(), 1, None, 1));
    cache.age();
    assert!(!cache.work(), "objects with a count of one were walked");
}

#[test]
fn a_swap_in_slices_ends_as_one_made_at_once() {
    for entry in catalog()
        .iter()
        .filter(|entry| !spec(entry.name).keeps_history() && entry.name != "lru")
    {
        let mut requests = Workload::Web.requests(40_000, 3);
        let [mut at_once, mut sliced] = [cache("lru"), cache("lru")];
        let mut both = |at_once: &mut Cache, sliced: &mut Cache, count| {
            for request in requests.by_ref().take(count) {
                for cache in [&mut *at_once, &mut *sliced] {
                    serve(cache, request, u64::MAX);
                    cache.remove(key(&(request.key / 2).to_string()), Reason::Other);
                }
            }
        };
        both(&mut at_once, &mut sliced, 30_000);
        at_once.swap(&spec(entry.name));
        settle(&mut at_once);
        sliced.swap(&spec(entry.name));
        let mut slices = 0;
        while sliced.work() {
            both(&mut at_once, &mut sliced, 1000);
            slices += 1;
        }
        assert!(slices > 1);
        assert_eq!(
            evict_all(&mut sliced),
            evict_all(&mut at_once),
            "{}",
            entry.name
        );
    }
}

#[test]
fn a_resync_drops_only_what_was_neither_listed_nor_used() {
    let mut cache = cache("lfu");
    for name in ["listed", "hit", "gone"] {
        reference(&mut cache, name, 10, None, 3);
    }
    let resync = cache.begin_resync();
    cache.have(key("listed"), 20, Some(1)).unwrap();
    cache.have(key("new"), 5, Some(7)).unwrap();
    cache.hit(key("hit"), None);
    assert!(cache.finish_resync(resync));
    reference(&mut cache, "late", 1, None, 1);
    settle(&mut cache);
    assert_eq!(
        (refs(&cache, "listed"), refs(&cache, "new"), cache.bytes()),
        (3, 7, 36)
    );
    assert_eq!(evict_all(&mut cache), ["late", "listed", "hit", "new"]);
}

#[test]
fn a_resync_cut_short_or_superseded_drops_nothing() {
    let mut cache = cache("lru");
    reference(&mut cache, "a", 10, None, 1);
    let (first, second) = (cache.begin_resync(), cache.begin_resync());
    assert!(!cache.finish_resync(first));
    cache.abandon_resync(second);
    assert!(!cache.finish_resync(second));
    settle(&mut cache);
    assert_eq!(cache.bytes(), 10);
}

#[test]
fn a_full_table_refuses_new_keys_and_still_takes_known_ones() {
    let mut cache = Cache::new(&spec("lru"), 1);
    reference(&mut cache, "a", 10, None, 1);
    assert_eq!(cache.admit(key("b"), 1, None), Err(Full(1)));
    assert_eq!(cache.have(key("b"), 1, None), Err(Full(1)));
    assert_eq!(cache.admit(key("a"), 20, None), Ok(()));
}

#[test]
fn only_the_latest_victims_can_be_given_back() {
    let mut cache = cache("lru");
    (0..=KEEPABLE_VICTIMS.get())
        .for_each(|number| reference(&mut cache, &number.to_string(), 1, None, 1));
    evict_all(&mut cache);
    assert!(!cache.keep(key("0")) && cache.keep(key("1")) && !cache.keep(key("1")));
}

#[test]
fn keys_of_every_length_come_back_whole_from_reused_memory() {
    let mut cache = cache("fifo");
    for letter in ["x", "y"] {
        let names: Vec<_> = (1..=600)
            .chain([8191, 8192])
            .map(|length| letter.repeat(length))
            .collect();
        names
            .iter()
            .for_each(|name| reference(&mut cache, name, 1, None, 1));
        assert_eq!(evict_all(&mut cache), names);
    }
    assert_eq!(cache.store.table().id_limit(), 602);
}

#[test]
fn history_stays_in_proportion_to_the_residents() {
    let mut cache = cache("lfu:history=true");
    for number in 0..100_000 {
        reference(&mut cache, &number.to_string(), 1, None, 1);
        evict(&mut cache, u64::from(number >= 200), 1, false);
    }
    assert!(
        (200..=201 * 64).contains(&cache.stats().history),
        "{}",
        cache.stats().history
    );
}

#[test]
fn second_chances_run_out_before_a_whole_large_cache_is_walked() {
    let mut cache = cache("sieve");
    (0..100_000).for_each(|number| reference(&mut cache, &number.to_string(), 1, None, 2));
    assert_eq!(evict(&mut cache, 2, 2, false), ["65536", "65665"]);
}
