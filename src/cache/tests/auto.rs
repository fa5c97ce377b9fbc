//! `auto` follows the traffic. Its figures on the real traces are checked in `tests/`.

use evictd_testkit::workload::Workload;

use super::{cache, evict_all, hit_ratio, settle, spec};
use crate::policy::{Goal, auto};

#[test]
fn every_scale_has_distinct_candidates_and_the_first_leader_among_them() {
    for &goal in Goal::COMMON {
        for scale in 0..=auto::scale_of(usize::MAX) {
            let candidates = auto::candidates(goal, scale);
            assert!(candidates.contains(&auto::first_leader(goal)));
            for (at, candidate) in candidates.iter().enumerate() {
                assert!(
                    candidate.keeps_history() && !candidates[..at].contains(candidate),
                    "{candidate}"
                );
            }
        }
    }
}

#[test]
fn with_200_objects_it_leaves_its_first_leader_when_that_does_badly() {
    let requests = || Workload::Bursts.requests(60_000, 1);
    let mut tuned = cache("auto:goal=bytes");
    let earned = hit_ratio(&mut tuned, requests(), 4 << 20);
    let first_leader = auto::first_leader(Goal::Bytes).to_string();
    assert!(earned > hit_ratio(&mut cache(&first_leader), requests(), 4 << 20) + 0.05);
    assert!(earned > hit_ratio(&mut cache("lru"), requests(), 4 << 20));
    let stats = tuned.stats();
    let leader = stats.leader.unwrap();
    assert!(
        stats.objects < 400 && leader.policy != first_leader && leader.reason.contains("saved")
    );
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
