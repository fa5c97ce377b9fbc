//! A replay follows the proxy that wrote the log, and a gain is promised only where it does.

use std::collections::HashMap;

use serde_json::{Value, json};

use crate::support::*;

const CAPACITY: u64 = 3_000_000;

/// A plain model of nginx, which writes its log.
#[derive(Clone, Copy)]
pub struct Nginx {
    pub capacity: u64,
    pub header_bytes: u64,
    pub inactive_s: u32,
    pub min_uses: u32,
    /// In seconds. None for a private reply.
    pub lifetime: fn(&Row) -> Option<u32>,
}

pub const NGINX: Nginx = Nginx {
    capacity: CAPACITY,
    header_bytes: 600,
    inactive_s: 600,
    min_uses: 1,
    lifetime: |_| Some(1_000_000),
};

struct Node {
    key: u64,
    uses: u32,
    used_at: u32,
    /// The room of its copy, and the last second in which that is fresh.
    copy: Option<(u64, u32)>,
}

impl Nginx {
    /// Twenty requests a second. `more` adds to each line.
    fn log_with(&self, more: impl Fn(Option<u32>) -> String) -> String {
        let (mut queue, mut log) = (Vec::<Node>::new(), String::new());
        for row in workload(12_000) {
            let (now, key, lifetime) = (row.seconds / 20, row.key, (self.lifetime)(&row));
            queue.retain(|node| now - node.used_at <= self.inactive_s);
            let old = queue.iter().position(|node| node.key == key);
            let (uses, copy) =
                (old.map(|at| queue.remove(at))).map_or((0, None), |it| (it.uses, it.copy));
            let room = (row.size + self.header_bytes).next_multiple_of(4096);
            let fetched = lifetime.map(|seconds| (room, now + seconds));
            let (status, copy) = match copy {
                Some((_, until)) if now <= until => ("HIT", copy),
                Some(_) => ("EXPIRED", fetched),
                None => ("MISS", fetched.filter(|_| uses + 1 >= self.min_uses)),
            };
            queue.push(Node {
                key,
                uses: uses + 1,
                used_at: now,
                copy,
            });
            let held = |queue: &[Node]| queue.iter().filter_map(|it| Some(it.copy?.0)).sum::<u64>();
            while status == "MISS" && held(&queue) > self.capacity {
                queue.remove(0);
            }
            let (time, ms) = (1_700_000_000 + now, row.seconds % 20 * 50);
            let (size, more) = (row.size, more(lifetime));
            log += &format!("{time}.{ms:03} \"GET /{key} HTTP/1.1\" 200 {size} {status}{more}\n");
        }
        log
    }

    pub fn log(&self) -> String {
        self.log_with(|_| String::new())
    }

    fn log_with_headers(&self) -> String {
        self.log_with(|lifetime| match lifetime {
            Some(seconds) => format!(" \"public, max-age={seconds}\""),
            None => " \"private\"".into(),
        })
    }
}

/// The JSON, and the headline of the page.
pub fn simulate(folder: &Folder, flags: &str) -> (Value, String) {
    let report = folder.json(&format!(
        "trace --policy lru --policy auto --html page.html {flags}"
    ));
    let page = folder.read("page.html");
    let headline = &page[page.find("<header>").unwrap()..page.find("</header>").unwrap()];
    (report, headline.into())
}

fn run(log: String, flags: &str) -> (Value, String) {
    simulate(
        &Folder::with(log),
        &format!("--capacity {CAPACITY} {flags}"),
    )
}

#[track_caller]
fn promised_points(report: &Value) -> f64 {
    let gain = report["answer"]["promise"]["hit_ratio_gain"].as_f64();
    100.0 * gain.unwrap_or_else(|| panic!("{}", report["answer"]))
}

fn excess_points(report: &Value) -> f64 {
    let ratio = |side: &str| {
        report["answer"]["check"][side]["hit_ratio"]
            .as_f64()
            .unwrap()
    };
    100.0 * (ratio("replayed") - ratio("logged"))
}

fn miss_shares(report: &Value) -> HashMap<&str, f64> {
    let counts = report["misses"].as_object().unwrap();
    let all: f64 = counts.values().filter_map(Value::as_f64).sum();
    let shares = counts
        .iter()
        .map(|(cause, count)| (&**cause, count.as_f64().unwrap() / all));
    shares.collect()
}

#[test]
fn room_is_counted_as_the_proxy_does_and_the_replay_then_gives_the_logged_hits() {
    let (report, headline) = run(NGINX.log(), "");
    let check = &report["answer"]["check"];
    assert_eq!(check["replayed"], check["logged"]);
    assert_eq!(
        check["logged"]["hit_ratio"],
        report["replayed"]["logged"]["hit_ratio"]
    );
    assert!(promised_points(&report) > 5.0);
    assert_says(&headline, "sudo evictd doctor");
    let shares = miss_shares(&report);
    assert!(shares["first_request"] + shares["evicted"] > 0.99);

    let (ideal, headline) = run(NGINX.log(), "--ideal");
    let (unmarked, other) = run(NGINX.log().replace(" HIT", "").replace(" MISS", ""), "");
    assert_eq!(results(&ideal), results(&unmarked));
    assert!(ideal["answer"]["lru"]["hit_ratio"].as_f64() > check["logged"]["hit_ratio"].as_f64());
    for (report, headline, reason) in [(ideal, headline, "ideal"), (unmarked, other, "no_statuses")]
    {
        assert_eq!(report["answer"]["no_promise"]["reason"], reason);
        assert_says(&headline, "This is an upper bound");
        assert!(!headline.contains("install evictd"));
    }
}

#[test]
fn statuses_alone_give_the_gain_that_the_true_lifetimes_give() {
    let lifetimes: [fn(&Row) -> Option<u32>; 3] = [
        |row| Some(if row.size < 8192 { 2 } else { 1_000_000 }),
        |row| Some([1, 10, 60, 1_000_000][row.key as usize % 4]),
        |row| (row.size > 2000 && row.key % 5 > 0).then_some(1_000_000),
    ];
    for (lifetime, cause) in lifetimes
        .into_iter()
        .zip(["expired", "expired", "uncacheable"])
    {
        let nginx = Nginx { lifetime, ..NGINX };
        let [(inferred, _), (stated, _)] =
            [nginx.log(), nginx.log_with_headers()].map(|log| run(log, ""));
        assert!(excess_points(&stated).abs() < 0.1);
        let points = [&inferred, &stated].map(promised_points);
        assert!((points[0] - points[1]).abs() < 1.0, "{cause}: {points:?}");
        let shares = [&inferred, &stated].map(|report| miss_shares(report)[cause]);
        assert!(
            shares[1] > 0.2 && (shares[0] - shares[1]).abs() < 0.05,
            "{cause}: {shares:?}"
        );
    }
}

#[test]
fn where_eviction_is_not_the_cause_the_report_says_what_would_help() {
    let short = Nginx {
        lifetime: |_| Some(1),
        ..NGINX
    };
    let private = Nginx {
        lifetime: |_| None,
        ..NGINX
    };
    let idle = Nginx {
        inactive_s: 3,
        ..NGINX
    };
    for (nginx, flags, remedy) in [
        (short, "", "A longer lifetime would help"),
        (private, "", "the proxy does not cache their replies"),
        (idle, "--inactive 3500ms", "A longer `inactive` would help"),
    ] {
        let (report, headline) = run(nginx.log(), flags);
        assert!(promised_points(&report).abs() < 0.5, "{remedy}");
        assert_says(&headline, "evictd will not help");
        assert_says(&headline, remedy);
        assert!(!headline.contains("Next"), "{headline}");
    }
}

#[test]
fn a_replay_that_differs_from_the_log_promises_nothing_and_names_the_flag() {
    for (nginx, words, flag) in [
        (
            Nginx {
                inactive_s: 6,
                ..NGINX
            },
            "idle for 7 seconds (--inactive)",
            "--inactive 6500ms",
        ),
        (
            Nginx {
                min_uses: 2,
                ..NGINX
            },
            "(--min-uses)",
            "--min-uses 2",
        ),
        (
            Nginx {
                capacity: 2 * CAPACITY,
                ..NGINX
            },
            "acts as one of about 5.",
            "",
        ),
    ] {
        let folder = Folder::with(nginx.log());
        let (report, headline) = simulate(&folder, &format!("--capacity {CAPACITY}"));
        assert_eq!(report["answer"]["promise"], json!(null));
        assert_eq!(report["answer"]["no_promise"]["reason"], "replay_differs");
        assert_says(&headline, words);
        assert_says(&headline, "watch-only mode");
        assert!(!headline.contains("more hits"), "{headline}");

        let (settled, _) = simulate(&folder, &format!("--capacity {} {flag}", nginx.capacity));
        promised_points(&settled);
    }
}

#[test]
fn varnishs_hits_in_grace_reach_the_origin_and_need_the_lifetime_to_be_told() {
    // With endless grace, Varnish logs every request for a copy as a hit.
    let nginx = Nginx {
        lifetime: |_| Some(2),
        header_bytes: 4096,
        ..NGINX
    };
    let as_varnish = |log: String| {
        log.replace("HIT", "hit")
            .replace("EXPIRED", "hit")
            .replace("MISS", "miss")
    };
    let flags = "--proxy varnish-file --capacity 3000000";
    let (blind, _) = simulate(&Folder::with(as_varnish(nginx.log())), flags);
    assert_eq!(blind["answer"]["no_promise"]["reason"], "lifetimes_unknown");
    let (told, _) = simulate(&Folder::with(as_varnish(nginx.log_with_headers())), flags);
    assert!(promised_points(&told) < 1.0);
    assert!(miss_shares(&told)["expired"] > 0.5);
}

#[test]
fn a_ttl_column_or_a_default_lifetime_lets_copies_expire() {
    let rows = "0,a,10,5\n4,a,10,5\n6,a,10,5\n10,a,10,5\n10,b,10,\n900,b,10,\n";
    let folder = Folder::with(format!("time,key,size,ttl\n{rows}"));
    let hits = |flags: &str| {
        let report = folder.json(&format!("trace --policy lru --capacity 100 {flags}"));
        (results(&report)[0]["hit_ratio"].as_f64().unwrap() * 6.0).round()
    };
    assert_eq!(["", "--lifetime 1m", "--ideal"].map(hits), [3.0, 2.0, 4.0]);
}

#[test]
fn heads_and_304s_of_unknown_size_take_room_and_count() {
    let plain = NGINX.log();
    let disguise = |(number, line): (usize, &str)| {
        let words: Vec<_> = line.split(' ').collect();
        let (time, url, cache) = (words[0], words[2], words[6]);
        match number % 5 {
            0 => format!("{time} \"HEAD {url} HTTP/1.1\" 200 0 {cache}\n"),
            1 => format!("{time} \"GET {url} HTTP/1.1\" 304 0 {cache}\n"),
            _ => format!("{line}\n"),
        }
    };
    let (report, _) = run(plain.lines().enumerate().map(disguise).collect(), "");
    let (whole, _) = run(plain, "");
    assert!(excess_points(&report).abs() < 0.5);
    assert!((promised_points(&report) - promised_points(&whole)).abs() < 1.0);
    assert_eq!(
        report["trace"]["left_out"],
        json!({"other_method": 2400, "not_modified": 2400})
    );
}

#[test]
fn a_log_with_statuses_and_no_sizes_counts_objects() {
    let rows = "key,cache\na,MISS\nb,MISS\na,HIT\nb,HIT\n";
    let report = Folder::with(rows).json("trace --policy lru --capacity 2");
    assert_eq!(
        (&report["proxy"], &results(&report)[0]["hit_ratio"]),
        (&json!("nginx"), &json!(0.5))
    );
}

#[test]
fn a_reference_outlasts_a_copy_whose_size_changes_as_it_expires() {
    let rows =
        "0,a,10,MISS\n9,a,9000,EXPIRED\n9,b,10,MISS\n9,c,9000,MISS\n9,b,10,HIT\n9,c,9000,HIT\n";
    let folder = Folder::with(format!(
        "time,key,size,cache,status\n{}",
        rows.replace('\n', ",200\n")
    ));
    let report = folder.json("trace --policy belady-size --capacity 9010");
    assert_eq!(results(&report)[0]["hit_ratio"], 2.0 / 6.0);
    assert_says(&report["warnings"], "the references ignore lifetimes");
}

#[test]
fn a_line_without_a_known_status_bypasses_the_cache_and_is_warned_of() {
    let rows = "key,size,cache_status\na,9,MISS\na,9,HIT\na,9,HIT\na,9,HIT\na,9,HIT\na,9,HOT\n";
    let report = Folder::with(rows).json("trace --policy lru --capacity 1MB");
    assert_eq!(results(&report)[0]["hit_ratio"], 4.0 / 6.0);
    assert_says(&report["warnings"], "1 requests have no known cache status");
}
