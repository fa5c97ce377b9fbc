//! Shadows estimate the hit ratios that another policy would have had.

use evictd_testkit::workload::{Request, Workload};

use super::{cache, evict, hit_ratio, key, serve, settle, spec};
use crate::cache::{Cache, Reason};

#[test]
fn an_unsampled_shadow_has_the_ratios_of_its_policy_alone() {
    let requests = || Workload::Web.requests(40_000, 1);
    let mut live = cache("gdsf");
    live.set_shadows(&[spec("lru"), spec("lfu:admission=true")]);
    let ratio = hit_ratio(&mut live, requests(), 10 << 20);
    for shadow in live.stats().shadows {
        let alone = hit_ratio(&mut cache(&shadow.policy), requests(), 10 << 20);
        assert!(
            (shadow.hit_ratio.value - alone).abs() < 0.002,
            "{shadow:?} against {alone}"
        );
        assert_eq!(
            (
                shadow.hit_ratio.live,
                shadow.hit_ratio.error,
                shadow.requests
            ),
            (ratio, 0.0, 40_000)
        );
    }
}

#[test]
fn a_sampled_shadow_is_about_as_close_as_its_error_says() {
    let requests = || Workload::Web.requests(1_000_000, 2);
    let mut live = cache("gdsf");
    live.set_shadows(&[spec("lru")]);
    hit_ratio(&mut live, requests(), 1 << 30);
    let alone = hit_ratio(&mut cache("lru"), requests(), 1 << 30);
    let stats = live.stats();
    let estimate = stats.shadows[0].hit_ratio;
    assert!(
        stats.sampling >= 4 && estimate.error < 0.02 && estimate.live - alone > 0.05,
        "{stats:?}"
    );
    assert!(
        (estimate.value - alone).abs() < 1.5 * estimate.error,
        "{estimate:?} against {alone}"
    );
}

#[test]
fn a_small_cache_is_sampled_only_in_front_of_another() {
    const CAPACITY: u64 = 20 << 20;
    let [alone, in_front] = [false, true].map(|front| {
        let mut live = cache("gdsf");
        live.set_shadows(&[spec("lru")]);
        let mut limits = evictd_protocol::Limits::new(CAPACITY, CAPACITY);
        limits.front = front;
        live.set_limits(limits);
        hit_ratio(&mut live, Workload::Web.requests(40_000, 1), CAPACITY);
        live.stats()
    });
    assert!(
        alone.sampling == 1 && in_front.sampling >= 4,
        "{in_front:?}"
    );
    let [exact, estimate] = [alone, in_front].map(|it| it.shadows[0].hit_ratio);
    assert!(
        (estimate.value - exact.value).abs() < 1.5 * estimate.error,
        "{estimate:?} against {exact:?}"
    );
}

#[test]
fn a_shadow_added_later_starts_from_the_live_contents() {
    let mut requests = Workload::Web.requests(40_000, 1);
    let mut live = cache("lru");
    live.set_shadows(&[spec("fifo")]);
    hit_ratio(&mut live, requests.by_ref().take(39_000), 50 << 20);
    live.set_shadows(&[spec("lru"), spec("fifo")]);
    settle(&mut live);
    hit_ratio(&mut live, requests, 50 << 20);
    let [lru, fifo] = &live.stats().shadows[..] else {
        panic!("two shadows")
    };
    assert_eq!((lru.requests, fifo.requests), (1000, 40_000));
    assert!(
        (lru.hit_ratio.value - lru.hit_ratio.live).abs() < 0.005,
        "{lru:?}"
    );
}

#[test]
fn watching_a_proxys_own_lru_shows_the_hit_ratio_of_auto() {
    let requests = || Workload::Web.requests(40_000, 1);
    let (mut proxy, mut watcher) = (cache("lru"), cache("auto:goal=hits"));
    watcher.set_watch_only(true);
    for request in requests() {
        let name = request.key.to_string();
        match serve(&mut proxy, request, 20 << 20) {
            None => assert!(watcher.hit(key(&name), None)),
            Some(victims) => {
                watcher.admit(key(&name), request.size, None).unwrap();
                victims
                    .iter()
                    .for_each(|victim| watcher.remove(key(victim), Reason::Evicted));
            }
        }
    }
    let alone = hit_ratio(&mut cache("auto:goal=hits"), requests(), 20 << 20);
    let estimate = watcher.stats().shadows[0].hit_ratio;
    assert!(
        (estimate.value - alone).abs() < 0.01 && alone > estimate.live + 0.1,
        "{estimate:?} against {alone}"
    );
}

#[test]
fn the_capacity_is_learned_in_either_order() {
    for stored in [false, true] {
        let mut cache = cache("lru");
        for request in Workload::Web.requests(1_000_000, 1).take(3000) {
            let name = format!("{}", cache.stats().counters.admits);
            let wanted = (cache.bytes() + request.size).saturating_sub(5 << 20);
            evict(
                &mut cache,
                if stored { 0 } else { wanted },
                usize::MAX,
                false,
            );
            cache.admit(key(&name), request.size, None).unwrap();
            evict(
                &mut cache,
                if stored { wanted } else { 0 },
                usize::MAX,
                true,
            );
        }
        assert_eq!(cache.stats().capacity, Some(5 << 20));
    }
}

#[test]
fn a_shadow_shrinks_with_the_cache_even_if_it_would_only_hit() {
    let mut live = cache("lru");
    live.set_shadows(&[spec("lru")]);
    (0..200).for_each(|number| live.have(key(&number.to_string()), 10, None).unwrap());
    evict(&mut live, 1500, usize::MAX, true);
    let cycle = (0..800).map(|at| Request {
        key: at % 200,
        size: 10,
        latency_ms: 1.0,
    });
    hit_ratio(&mut live, cycle, 500);
    assert_eq!(live.stats().shadows[0].hit_ratio.value, 0.0);
}

#[test]
fn other_capacities_and_the_matching_lru_are_as_if_they_ran_alone() {
    const CAPACITY: u64 = 10 << 20;
    let requests = || Workload::Web.requests(60_000, 1);
    let mut live = cache("auto");
    live.set_shadows(&[spec("lru")]);
    let ratio = hit_ratio(&mut live, requests(), CAPACITY);
    let sizing = live.stats().sizing.unwrap();
    let matching = (sizing.lru_match[0].unwrap().factor * CAPACITY as f64) as u64;
    for (policy, capacity, expected) in [
        ("auto", CAPACITY / 2, sizing.half.hit_ratio.value),
        ("auto", CAPACITY * 2, sizing.twice.hit_ratio.value),
        ("lru", matching, ratio),
    ] {
        let alone = hit_ratio(&mut cache(policy), requests(), capacity);
        assert!(
            (alone - expected).abs() < 0.01,
            "{policy} at {capacity}: {alone} against {expected}"
        );
    }
    live.set_shadows(&[]);
    assert_eq!(live.stats().sizing, None);
}

#[test]
fn forecast_learns_as_a_shadow_of_a_policy_without_history() {
    let requests = || Workload::Web.requests(60_000, 1);
    let mut live = cache("fifo");
    live.set_shadows(&[spec("forecast:goal=bytes")]);
    hit_ratio(&mut live, requests(), 10 << 20);
    let alone = hit_ratio(&mut cache("forecast:goal=bytes"), requests(), 10 << 20);
    let shadow = live.stats().shadows[0].hit_ratio;
    assert!(
        (shadow.value - alone).abs() < 0.01 && alone > shadow.live + 0.1,
        "{shadow:?} against {alone}"
    );
}

#[test]
fn a_shadow_knows_the_origin_of_what_only_the_live_cache_hits() {
    let shadow_hits = |origin_of_a: &[u8]| {
        let mut cache = cache("fifo");
        cache.set_shadows(&[spec("hybrid:wn=0")]);
        let fetch = |cache: &mut Cache, name: &str, ms, origin: &[u8]| {
            super::admit_from(cache, name, 10, Some(ms), origin);
            evict(cache, cache.bytes().saturating_sub(30), 1, true);
        };
        for (name, ms, origin) in [("b", 50.0, b"b"), ("c", 60.0, b"c")] {
            fetch(&mut cache, name, ms, origin);
        }
        // The shadow gives up the quick `a` for `d`, and the live cache keeps it.
        fetch(&mut cache, "a", 1.0, origin_of_a);
        fetch(&mut cache, "d", 1000.0, b"slow");
        // Back in the shadow, `a` outlasts `e` only if it is known to be from the slow origin.
        assert!(cache.hit(key("a"), None));
        fetch(&mut cache, "e", 70.0, b"e");
        assert!(cache.hit(key("a"), None));
        cache.stats().shadows[0].hit_ratio.value
    };
    assert!(shadow_hits(b"slow") > shadow_hits(b"quick"));
}
