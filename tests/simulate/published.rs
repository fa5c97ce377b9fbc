//! Real traces give the figures of independent implementations. The traces are not in the
//! repository, so these tests are ignored unless `make test-traces` runs them.

use std::collections::BTreeMap;
use std::fs;

use evictd_testkit::trace;

use crate::support::*;

fn read(name: &str) -> Vec<u8> {
    let path = trace::folder().join(name);
    fs::read(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

fn read_table(name: &str) -> String {
    String::from_utf8(read(name)).unwrap()
}

/// Replays the rows of `table` that `policy_for` names a policy for, and returns how many.
fn compare(
    table: &str,
    policy_for: impl Fn(&str) -> Option<String>,
    tolerances: [f64; 3],
) -> usize {
    let text = read_table(table);
    let mut cases = BTreeMap::<_, Vec<_>>::new();
    for line in text.lines().skip(1) {
        let cells: Vec<_> = line.split('\t').collect();
        if let Some(policy) = policy_for(cells[3]) {
            cases
                .entry((cells[0], cells[1]))
                .or_default()
                .push((policy, cells));
        }
    }
    let mut wrong = Vec::new();
    for ((trace, fraction), rows) in &cases {
        let percent = 100.0 * fraction.parse::<f64>().unwrap();
        let policies: String = rows
            .iter()
            .map(|(policy, _)| format!(" --policy {policy}"))
            .collect();
        let folder = Folder::with(read(&format!("{trace}.csv.gz")));
        let report = folder.json(&format!(
            "trace --order evict-first --capacity {percent}% {policies}"
        ));
        assert_eq!(results(&report).len(), rows.len());
        for (result, (policy, cells)) in results(&report).iter().zip(rows) {
            assert_eq!(result["capacity"].to_string(), cells[2], "{trace}");
            for ((field, expected), tolerance) in ["hit_ratio", "byte_hit_ratio", "delay_savings"]
                .iter()
                .zip(&cells[4..])
                .zip(tolerances)
            {
                let agrees = match (result[field].as_f64(), expected.parse::<f64>().ok()) {
                    (Some(ours), Some(theirs)) => (ours - theirs).abs() <= tolerance,
                    (ours, theirs) => ours == theirs,
                };
                if !agrees {
                    wrong.push(format!(
                        "{trace} {percent}% {policy} {field}: {}, not {expected}",
                        result[field]
                    ));
                }
            }
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
    cases.values().map(Vec::len).sum()
}

#[test]
#[ignore = "needs the real traces; run `make test-traces`"]
fn lru_fifo_lfu_and_belady_match_libcachesim_to_four_places() {
    let policy_for = |name: &str| {
        ["LRU", "FIFO", "LFU", "Belady"]
            .contains(&name)
            .then(|| name.to_lowercase())
    };
    assert_eq!(compare("peer.tsv", policy_for, [0.00005; 3]), 48);
}

#[test]
#[ignore = "needs the real traces; run `make test-traces`"]
fn the_size_aware_reference_is_close_to_libcachesims_which_samples() {
    // Both aim at the hit ratio; their bytes follow from which objects each happens to pick.
    let policy_for = |name: &str| (name == "BeladySize").then(|| "belady-size".into());
    assert_eq!(compare("peer.tsv", policy_for, [0.01, 0.03, 0.0]), 12);
}

#[test]
#[ignore = "needs the real traces; run `make test-traces`"]
fn every_policy_matches_a_plain_implementation_of_its_definition() {
    // The plain implementations do not age.
    let unaged = |name: &str| match name.starts_with("lppb") {
        true => Some(format!("{name},idle=never")),
        false => Some(name.into()),
    };
    assert!(compare("expected.tsv", unaged, [0.003; 3]) >= 100);
}

#[test]
#[ignore = "needs the real traces; run `make test-traces`"]
fn auto_leads_the_best_of_libcachesim_chosen_with_hindsight() {
    let text = read_table("peer.tsv");
    // For each trace and capacity: the best hit ratio and byte hit ratio of any online policy.
    let mut best = BTreeMap::<_, [f64; 2]>::new();
    for line in text.lines().skip(1).filter(|line| !line.contains("Belady")) {
        let cells: Vec<_> = line.split('\t').collect();
        let case = best.entry((cells[0], cells[2])).or_default();
        *case = [0, 1].map(|at| case[at].max(cells[4 + at].parse().unwrap()));
    }
    let fields = ["hit_ratio", "byte_hit_ratio"];
    let mut mean_leads = [0.0; 2];
    for (case @ (trace, capacity), peer) in &best {
        let folder = Folder::with(read(&format!("{trace}.csv.gz")));
        let policies =
            "--policy auto:goal=hits --policy auto:goal=bytes --policy auto --policy lru";
        let report = folder.json(&format!("trace --capacity {capacity} {policies}"));
        // One long loop decides cloudphysics, and the model's initial weights alone move it by points.
        let tolerance = if *trace == "cloudphysics" {
            0.015
        } else {
            0.01
        };
        for (at, field) in fields.into_iter().enumerate() {
            let ratio = |policy: usize| results(&report)[policy][field].as_f64().unwrap();
            assert!(
                ratio(at) > peer[at] - tolerance,
                "{case:?}: {field} trails {peer:?}"
            );
            assert!(
                ratio(2) > ratio(3),
                "{case:?}: balanced is below LRU in {field}"
            );
            mean_leads[at] += (ratio(at) - peer[at]) / best.len() as f64;
        }
    }
    assert!(
        mean_leads.iter().all(|&lead| lead >= 0.008),
        "{mean_leads:?}"
    );
}
