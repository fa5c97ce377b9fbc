//! The text report and the page begin with the summary, and its figures are those of plain replays.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::promise::NGINX;
use crate::support::*;

fn headline(text: &str) -> &str {
    &text[..text.find("Read ").unwrap()]
}

#[test]
fn lru_matches_the_default_at_the_size_named_and_not_a_little_below() {
    let folder = Folder::with(csv(&workload(8000)));
    let report = folder.json("trace --capacity 2MB --capacity 1%");
    let summary = &report["answer"];
    assert_eq!(summary["capacity"], 2_000_000);
    let replay = |policy: &str, capacity: u64| -> Value {
        folder.json(&format!("trace --policy {policy} --capacity {capacity}"))["results"][0].clone()
    };
    let default = replay("auto", 2_000_000);
    assert_eq!(summary["earned"]["hit_ratio"], default["hit_ratio"]);
    let requested: u64 = workload(8000).iter().map(|row| row.size).sum();
    let missed = 1.0 - default["byte_hit_ratio"].as_f64().unwrap();
    assert_eq!(
        summary["earned"]["fetched_bytes"],
        (missed * requested as f64).round() as u64
    );

    for (measure, field) in [("for_hits", "hit_ratio"), ("for_bytes", "byte_hit_ratio")] {
        let needed = summary["lru_needs"][measure].as_u64().unwrap();
        let [below, at] =
            [needed * 95 / 100, needed].map(|size| replay("lru", size)[field].as_f64());
        let goal = default[field].as_f64();
        assert!(
            needed > 2_000_000 && below < goal && goal <= at,
            "{measure}: {needed}"
        );
    }
}

#[test]
fn both_reports_lead_with_the_gain_the_proxys_own_ratio_and_the_next_command() {
    let folder = Folder::new().and("my log", NGINX.log());
    let run = |more: &str| succeeded(folder.command(more).arg("my log").output().unwrap());

    let text = run("--capacity 3MB --policy auto --html page.html");
    let page = folder.read("page.html");
    assert!(
        text.starts_with("With a cache of 2.9 MiB, evictd gets "),
        "{text}"
    );
    for start in [headline(&text), &page[..page.find("</header>").unwrap()]] {
        for words in [
            "more hits than LRU",
            "fewer bytes",
            "LRU would need",
            "nginx, by its log",
            "first requests",
        ] {
            assert_says(start, words);
        }
        assert_says(start, "sudo evictd doctor");
    }
    assert_says(
        headline(&run("--policy gdsf")),
        "\n  evictd simulate --policy gdsf 'my log' --capacity SIZE\n",
    );
    assert_says(
        headline(&run("--capacity 3MB --policy gdsf")),
        "sudo evictd policy gdsf",
    );

    let worse = run("--capacity 3MB --policy fifo");
    assert_says(headline(&worse), "fifo will not help");
    assert!(!headline(&worse).contains("Next"), "{worse}");
}

#[test]
fn a_log_too_short_to_tell_gets_no_advice() {
    for (requests, capacity, reason) in [
        (600, "1%", "few_repeats"),
        (4000, "1GiB", "cache_hardly_fills"),
    ] {
        let folder = Folder::with(csv(&workload(requests)));
        let text = folder.text(&format!("trace --capacity {capacity}"));
        assert!(text.starts_with("This log is too short to tell"), "{text}");
        assert!(
            !text.contains("evictd policy") && !text.contains("would need"),
            "{text}"
        );
        let summary = &folder.json(&format!("trace --capacity {capacity}"))["answer"];
        assert_eq!(
            [&summary["too_short"], &summary["lru_needs"]],
            [&json!(reason), &json!(null)]
        );
    }
}

#[test]
fn a_long_trace_gets_fewer_replays_and_still_the_summary() {
    let report = Folder::with(gzip(&oracle(&workload(501))).repeat(1000)).json("trace");
    assert_eq!(results(&report).len(), 3 * 5);
    let tenth = report["trace"]["unique_bytes"].as_u64().unwrap() / 10;
    assert_eq!(report["answer"]["capacity"], tenth);
}

#[test]
fn the_readme_shows_what_the_sample_log_gives() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let readme = fs::read_to_string(root.join("README.md")).unwrap();
    let command = readme
        .lines()
        .find_map(|line| line.split_once("evictd simulate docs/sample"));
    let mut evictd = Folder::new().command(&format!("docs/sample{}", command.unwrap().1));
    let text = succeeded(evictd.current_dir(root).output().unwrap());
    let printed = headline(&text).trim_end();
    let start = readme.find("With a cache of").unwrap();
    let shown = start..start + readme[start..].find("\n```").unwrap();
    if std::env::var_os("EVICTD_UPDATE_README").is_some() {
        let updated = [&readme[..shown.start], printed, &readme[shown.end..]].concat();
        return fs::write(root.join("README.md"), updated).unwrap();
    }
    assert!(
        readme[shown] == *printed,
        "README.md is out of date. Run this test with EVICTD_UPDATE_README=1 to write:\n\n{printed}\n"
    );
}
