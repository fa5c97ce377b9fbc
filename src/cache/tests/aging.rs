//! Tests LPPB-R's aging with `idle=auto`, which follows the traffic, and with `origin_idle`.

use evictd_testkit::workload::{self, Request};

use super::{Cache, cache, evict, hit_ratio, key, restarted, settle, spec};

const OBJECTS: u64 = 1500;

/// Objects of one byte, from a hot set that is replaced after each `period` requests.
fn shifting(period: usize) -> impl Iterator<Item = Request> {
    workload::replaced_hot_sets(5 * OBJECTS, period, 1).map(|key| Request {
        key,
        size: 1,
        latency_ms: 1.0,
    })
}

fn ratio(policy: &str, period: usize) -> f64 {
    hit_ratio(&mut cache(policy), shifting(period).take(150_000), OBJECTS)
}

/// Returns the victims.
fn serve_from(cache: &mut Cache, request: Request, site: u32) -> Vec<String> {
    let name = request.key.to_string();
    if !cache.request(key(&name), None) {
        let (size, latency) = (request.size, Some(request.latency_ms));
        super::admit_from(cache, &name, size, latency, &site.to_le_bytes());
    }
    evict(
        cache,
        cache.bytes().saturating_sub(8 << 20),
        usize::MAX,
        true,
    )
}

fn serve_sites(cache: &mut Cache) {
    for (request, site) in workload::sites(100_000, 1) {
        serve_from(cache, request, site.get());
    }
}

#[test]
fn the_default_recovers_from_a_replaced_hot_set_without_the_timer() {
    let [default, never, lru] =
        ["lppb-r2", "lppb-r2:idle=never", "lru"].map(|it| ratio(it, 50_000));
    assert!(
        default > lru && never < lru - 0.2,
        "{default} {never} {lru}"
    );
}

#[test]
fn the_default_costs_steady_traffic_nothing() {
    let [default, never] = ["lppb-r2", "lppb-r2:idle=never"].map(|it| ratio(it, usize::MAX));
    assert!(default > never - 0.005, "{default} {never}");
}

#[test]
fn a_cache_that_evicts_nothing_is_not_aged_by_default() {
    let mut cache = cache("lppb-r2");
    hit_ratio(&mut cache, shifting(10_000).take(50_000), u64::MAX);
    cache.age();
    settle(&mut cache);
    assert_eq!(cache.counters().aged, 0);
    assert_eq!(cache.stats().last_pass.unwrap().idle, None);
}

#[test]
fn the_last_pass_tells_what_it_cut_and_else_what_an_earlier_one_did() {
    let mut cache = cache("lppb-r2:idle=100");
    hit_ratio(&mut cache, shifting(1000).take(2000), u64::MAX);
    let pass_at = |cache: &mut Cache, unix_ms| {
        cache.set_time(unix_ms);
        cache.age();
        settle(cache);
        let pass = cache.stats().last_pass?;
        Some((pass.unix_ms, pass.idle, pass.cut, pass.earlier))
    };
    let first = pass_at(&mut cache, 5);
    let cut = cache.counters().aged;
    assert!(cut > 0);
    assert_eq!(first, Some((5, Some(100), cut, None)));
    assert_eq!(
        pass_at(&mut cache, 6),
        Some((6, Some(100), 0, Some((5, cut))))
    );
    cache.swap(&spec("lru"));
    settle(&mut cache);
    assert_eq!(pass_at(&mut cache, 7), None);
}

#[test]
fn aging_by_origin_gains_where_whole_sites_fall_out_of_favour() {
    let [by_object, by_both] = ["lppb-r2", "lppb-r2:origin_idle=auto"].map(|policy| {
        let mut cache = cache(policy);
        serve_sites(&mut cache);
        cache.counters().hits
    });
    assert!(by_both > by_object, "{by_both} {by_object}");
}

#[test]
fn a_restart_changes_no_victim_where_origins_count() {
    let mut original = cache("lppb-r2:origin_idle=auto");
    let mut requests = workload::sites(40_000, 1);
    for (request, site) in requests.by_ref().take(20_000) {
        serve_from(&mut original, request, site.get());
    }
    settle(&mut original);
    let mut copy = restarted(&mut original);
    for (request, site) in requests {
        let victims = serve_from(&mut original, request, site.get());
        assert_eq!(serve_from(&mut copy, request, site.get()), victims);
    }
}

#[test]
fn a_full_table_of_origins_takes_new_ones_once_the_old_are_spent() {
    let mut cache = cache("lppb-r2:idle=never,origin_idle=0");
    let count_aged = |cache: &mut Cache, names: std::ops::Range<u32>| {
        for name in names.clone().map(|name| name.to_string()) {
            super::admit_from(cache, &name, 1, None, name.as_bytes());
            cache.hit(key(&name), None);
        }
        for _ in 0..2 {
            cache.hit(key("unknown"), None);
            cache.age();
            settle(cache);
        }
        let refs = |name: u32| cache.explain(key(&name.to_string())).unwrap().refs;
        names.filter(|&name| refs(name) == 1).count()
    };
    assert_eq!(count_aged(&mut cache, 0..20_000), 16_384);
    assert_eq!(count_aged(&mut cache, 20_000..20_100), 100);
}
