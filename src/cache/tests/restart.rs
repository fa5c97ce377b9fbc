//! A cache made from its snapshot carries on as if nothing had happened.

use std::collections::BTreeSet;

use evictd_testkit::workload::Workload;

use super::{cache, evict_all, hit_ratio, restarted, restarted_while, serve, settle, spec};
use crate::policy::catalog;

#[test]
fn a_restart_names_the_same_victims_under_every_policy() {
    for entry in catalog() {
        let mut requests = Workload::Mixed.requests(20_000, 5);
        let mut original = cache(entry.name);
        original.set_shadows(&[spec("lru"), spec("s3-fifo")]);
        hit_ratio(&mut original, requests.by_ref().take(10_000), 8 << 20);
        let mut copy = restarted(&mut original);
        for request in requests {
            assert_eq!(
                serve(&mut copy, request, 8 << 20),
                serve(&mut original, request, 8 << 20),
                "{}",
                entry.name
            );
        }
        assert_eq!(copy.stats(), original.stats());
    }
}

#[test]
fn a_restart_changes_no_victim_where_auto_samples_and_the_workload_shifts() {
    let capacity = 100 << 20;
    let mut requests = Workload::Bursts
        .requests(400_000, 5)
        .take(50_000)
        .chain(Workload::Shift.requests(250_000, 5));
    let mut original = cache("auto:goal=hits");
    hit_ratio(&mut original, requests.by_ref().take(120_000), capacity);
    let mut copy = restarted(&mut original);
    let mut shifts = BTreeSet::new();
    for request in requests {
        assert_eq!(
            serve(&mut copy, request, capacity),
            serve(&mut original, request, capacity)
        );
        shifts.extend(copy.traffic.model.as_ref().map(|it| it.latest_shift()));
    }
    assert!(shifts.last() > Some(&120_000), "{shifts:?}");
    let stats = copy.stats();
    assert_eq!(stats, original.stats());
    assert!(stats.sampling > 1, "{stats:#?}");
}

#[test]
fn a_snapshot_amid_traffic_and_swaps_is_a_sound_cache() {
    let mut requests = Workload::Web.requests(200_000, 7);
    let mut original = cache("gdsf");
    hit_ratio(&mut original, requests.by_ref().take(60_000), 200 << 20);
    let expected = original.stats().objects;
    let mut policies = ["sieve", "lppb-r2", "auto"].into_iter();
    let mut copy = restarted_while(&mut original, |cache| {
        hit_ratio(cache, requests.by_ref().take(20), 200 << 20);
        if let Some(policy) = policies.next() {
            cache.swap(&spec(policy));
            settle(cache);
        }
    });
    let objects = copy.stats().objects;
    assert!(
        objects.abs_diff(expected) < expected / 10,
        "{objects} of {expected}"
    );
    assert_eq!(copy.spec(), original.spec());
    let mut victims = evict_all(&mut copy);
    victims.sort();
    victims.dedup();
    assert_eq!((victims.len() as u64, copy.bytes()), (objects, 0));
}
