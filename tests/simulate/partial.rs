//! Ranges and 304s are replayed with the bytes that they save.

use serde_json::{Value, json};

use crate::support::*;

const HEADER: &str = "url,status,bytes,range\n";

fn replay(rows: &str, capacity: u64) -> Value {
    Folder::with(format!("{HEADER}{rows}"))
        .json(&format!("trace --policy lru --capacity {capacity}"))
}

fn ratios(report: &Value) -> [f64; 2] {
    ["hit_ratio", "byte_hit_ratio"].map(|field| report["results"][0][field].as_f64().unwrap())
}

#[test]
fn a_hit_saves_what_was_sent_and_a_miss_fetches_the_whole_object() {
    let rows = "/a,200,1000,\n/a,206,100,bytes=0-99\n/a,304,250,\n/b,200,1000,\n/a,206,100,\n";
    let report = replay(rows, 1000);
    assert_eq!(ratios(&report["replayed"]), [2.0 / 5.0, 100.0 / 3100.0]);
    assert_eq!(
        [
            &report["replayed"]["partial"],
            &report["replayed"]["not_modified"]
        ],
        [2, 1]
    );

    // `results` and `trace` count whole replies only.
    assert_eq!(ratios(&report), [0.0, 0.0]);
    assert_eq!(report["trace"]["requests"], 2);
    assert_eq!(
        report["trace"]["left_out"],
        json!({"partial": 2, "not_modified": 1})
    );
}

#[test]
fn a_304_keeps_its_object_in_the_cache() {
    let rows = "/a,200,1000,\n/b,200,1000,\n/a,304,0,\n/c,200,1000,\n/a,200,1000,\n";
    assert_eq!(ratios(&replay(rows, 2000))[0], 1.0 / 4.0);
    assert_eq!(ratios(&replay(&rows.replace("304", "404"), 2000))[0], 0.0);
}

#[test]
fn the_policy_ranks_by_the_bytes_that_hits_save() {
    // Ranges of a few bytes make `/large` the most requested object, and the least worth keeping.
    let round = format!(
        "{}/x,200,5000,\n/y,200,5000,\n",
        "/large,206,10,\n".repeat(5)
    );
    let rows = format!("/large,200,6000,\n{}", round.repeat(200));
    let folder = Folder::with(format!("{HEADER}{rows}"));
    let whole_hits = |goal: &str| {
        let policy = format!("luv:lambda=0,goal={goal},history=true,admission=true");
        ratios(&folder.json(&format!("trace --capacity 10000 --policy {policy}")))[0]
    };
    assert!(whole_hits("bytes") > 0.9 && whole_hits("hits") < 0.6);
}

#[test]
fn the_ranges_of_an_object_never_seen_whole_are_slices() {
    let rows = "/a,206,100,bytes=0-99\n/a,206,100,bytes=100-199\n/a,206,100,bytes=0-99\n/b,206,100,bytes=0-99\n";
    let report = Folder::with(format!("{HEADER}{rows}")).json("trace --policy lru --capacity 100%");
    let replayed = &report["replayed"];
    assert_eq!([&replayed["objects"], &replayed["unique_bytes"]], [3, 300]);
    assert_eq!(replayed["results"][0]["capacity"], 300);
    assert_eq!(ratios(replayed), [0.25, 0.25]);
    assert_eq!(report["trace"]["requests"], 0);
    assert_says(&report["warnings"], "4 are 206 replies");
}

#[test]
fn a_log_that_gives_the_objects_size_needs_no_whole_reply() {
    let report = quick_with_format(
        "/a 206 10 500\n/a 206 20 500\n/a 200 500 500\n",
        "$url $status $size $total_size",
    );
    assert_eq!(
        report["replayed"]["infinite"]["byte_hit_ratio"],
        520.0 / 1020.0
    );
    assert_eq!(
        [
            &report["trace"]["objects"],
            &report["trace"]["unique_bytes"]
        ],
        [1, 500]
    );
}

#[test]
fn a_large_share_left_out_is_said_beside_the_summary() {
    let content = format!("{HEADER}{}{}", "/a,200,10,\n".repeat(99), "/b,206,99000,\n");
    let text = Folder::with(content).text("trace");
    let summary = &text[..text.find("Read ").unwrap()];
    assert_says(
        summary,
        "1% of the lines and 99% of the bytes are left out, most as 206 replies",
    );
    assert_says(summary, "the Range header");
}

#[test]
fn a_log_of_mostly_304s_is_warned_of() {
    let report = quick(format!("{HEADER}/a,200,900,\n{}", "/a,304,0,\n".repeat(5)));
    assert_eq!(report["trace"]["requests"], 1);
    assert_says(&report["warnings"], "5 are 304 replies");
}
