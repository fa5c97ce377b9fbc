//! What the three reports hold.

use std::fs;

use crate::support::*;

#[test]
fn json_lists_each_capacity_and_within_it_each_policy_as_given() {
    let report = Folder::with("key,size\na,100\nb,99\na,100\n")
        .json("trace --policy sieve --policy fifo --capacity 1KiB --capacity 50%");
    let expected = [
        ("sieve", 1024, 1.0),
        ("fifo", 1024, 1.0),
        ("sieve", 99, 0.0),
        ("fifo", 99, 0.0),
    ]
    .map(|(policy, capacity, hits)| {
        serde_json::json!({
            "policy": policy, "capacity": capacity, "requests": 3, "hit_ratio": hits / 3.0,
            "byte_hit_ratio": hits * 100.0 / 299.0, "delay_savings": null,
        })
    });
    assert_eq!(results(&report), expected);
}

#[test]
fn with_no_flags_the_report_ends_in_the_command_for_the_best_policy_of_each_goal() {
    let folder = Folder::with(squid(&workload(3000)));
    let (text, report) = (folder.text("trace --ideal"), folder.json("trace --ideal"));
    for words in [
        "Hit ratio",
        "Byte hit ratio",
        "Delay savings",
        "\nlru ",
        "\ninfinite cache",
        "references, not bounds",
    ] {
        assert_says(&text, words);
    }
    let total = |policy: &str, field: &str| -> f64 {
        let rows = results(&report)
            .iter()
            .filter(|result| result["policy"] == policy);
        rows.map(|result| result[field].as_f64().unwrap()).sum()
    };
    let advice: Vec<_> = text.lines().rev().take(4).collect();
    for (goal, field) in [
        ("hits", "hit_ratio"),
        ("bytes", "byte_hit_ratio"),
        ("latency", "delay_savings"),
    ] {
        let line = advice
            .iter()
            .find(|line| line.trim_start().starts_with(goal))
            .unwrap();
        let (_, advised) = line.split_once("evictd policy ").unwrap();
        assert!(!advised.starts_with("belady"));
        for other in results(&report)
            .iter()
            .filter_map(|result| result["policy"].as_str())
        {
            assert!(
                other.starts_with("belady") || total(other, field) <= total(advised, field) + 1e-12,
                "{goal}: {other}"
            );
        }
    }
}

#[test]
fn the_page_is_self_contained_with_curves_around_one_capacity_and_keeps_names_as_text() {
    let name = "<script>&.log";
    let folder = Folder::new().and(name, squid(&workload(500)));
    folder.text(&format!(
        "{name} --policy gdsf --policy belady --capacity 20% --ideal --html page.html"
    ));
    let page = folder.read("page.html");
    // The points of each line in the three charts: 1 for Belady, 5 for each of two policies, and 1 for
    // the log's own ratio.
    let lines = page.split("<polyline points=\"").skip(1);
    let points = lines.map(|line| line[..line.find('"').unwrap()].split_whitespace().count());
    assert_eq!(points.collect::<Vec<_>>(), [1, 5, 5, 1].repeat(3));
    assert_says(&page, "14 Nov 2023 22:13 to 14 Nov 2023 22:21 UTC");
    assert_says(&page, "&lt;script&gt;&amp;.log");
    for foreign in ["<script", "src=", "href=", "url(", "NaN", "inf,"] {
        assert!(!page.contains(foreign), "{foreign}");
    }
}

#[test]
fn a_trace_of_one_request_still_gives_a_page() {
    let folder = Folder::with("1 a 1\n");
    folder.text("trace --capacity 1% --html page.html");
    assert_says(folder.read("page.html"), "no object is requested twice");
    assert!(!folder.read("page.html").contains("NaN"));
}

#[test]
fn a_closed_output_is_no_failure_and_a_full_one_is() {
    let folder = Folder::with(plain(&workload(50)));
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    succeeded(
        folder
            .command("trace --html page.html")
            .stdout(writer)
            .output()
            .unwrap(),
    );
    assert_says(folder.read("page.html"), "</html>");
    let full = fs::File::options().write(true).open("/dev/full").unwrap();
    assert_says(
        failed(folder.command("trace").stdout(full).output().unwrap()),
        "No space",
    );
}
