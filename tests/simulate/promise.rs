//! A replay follows the proxy that wrote the log, and a gain is promised only where it does.

use std::collections::{HashMap, HashSet};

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
    /// The number of an object's variants.
    pub variants: fn(&Row) -> u64,
    pub workload: fn() -> Vec<Row>,
}

pub const NGINX: Nginx = Nginx {
    capacity: CAPACITY,
    header_bytes: 600,
    inactive_s: 600,
    min_uses: 1,
    lifetime: |_| Some(1_000_000),
    variants: |_| 1,
    workload: || workload(12_000),
};

struct Node {
    /// The object and its variant.
    key: (u64, u64),
    uses: u32,
    used_at: u32,
    /// The room of its copy, and the last second in which that is fresh.
    copy: Option<(u64, u32)>,
}

impl Nginx {
    /// Twenty requests a second. `more` adds to each line.
    fn log_with(&self, more: impl Fn(Option<u32>) -> String) -> String {
        let (mut queue, mut log) = (Vec::<Node>::new(), String::new());
        let mut random = fastrand::Rng::with_seed(1);
        for row in (self.workload)() {
            let (now, lifetime) = (row.seconds / 20, (self.lifetime)(&row));
            let key = (row.key, random.u64(..(self.variants)(&row)));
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
            let (key, size, more) = (row.key, row.size, more(lifetime));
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

fn estimation_error_points(report: &Value) -> f64 {
    report["answer"]["check"]["uncertainty"]["from_estimates"][0]
        .as_f64()
        .unwrap()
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
        let error = estimation_error_points(&inferred);
        assert!(
            (points[0] - points[1]).abs() < 2.0 * error && error < 0.7,
            "{cause}: {points:?} ± {error}"
        );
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
fn variants_that_the_log_does_not_show_give_the_gain_of_separate_objects() {
    let nginx = Nginx {
        variants: |row| if row.key % 4 == 0 { 3 } else { 1 },
        ..NGINX
    };
    let separate = Nginx {
        workload: || {
            let (mut rows, mut random) = (workload(12_000), fastrand::Rng::with_seed(2));
            for row in rows.iter_mut().filter(|row| row.key % 4 == 0) {
                row.key += random.u64(..3) << 32;
            }
            rows
        },
        ..NGINX
    };
    let points = [nginx, separate].map(|nginx| promised_points(&run(nginx.log(), "").0));
    assert!((points[0] - points[1]).abs() < 1.5, "{points:?}");
}

#[test]
fn a_loop_without_hits_over_more_than_the_capacity_gets_no_promise() {
    let nginx = Nginx {
        workload: || {
            let rows = workload(6000).into_iter();
            rows.map(|row| Row {
                key: u64::from(row.seconds) % 500,
                size: 7000,
                ..row
            })
            .collect()
        },
        ..NGINX
    };
    let (report, headline) = run(nginx.log(), "");
    assert!(miss_shares(&report)["evicted"] > 0.9);
    assert_eq!(report["answer"]["no_promise"]["reason"], "uncertain");
    assert_says(&headline, "Too few objects were requested again");
    assert_says(&headline, "all 5500 repeated requests missed");

    // Without a capacity that explains the misses, the replies seem to be private.
    let report = Folder::with(nginx.log()).json("trace --policy lru");
    assert!(miss_shares(&report)["uncacheable"] > 0.9);
}

#[test]
fn a_loops_gain_is_not_promised_if_it_rests_on_the_lifetimes_of_few_objects() {
    let nginx = Nginx {
        lifetime: |row| Some(if row.key % 2 == 0 { 2 } else { 1_000_000 }),
        // Every object of the loop is requested twice in a row, which shows that it is stored.
        // Four popular ones show the lifetimes.
        workload: || {
            let key = |at: u64| {
                if at % 20 < 2 {
                    1000 + at / 20 % 4
                } else {
                    at / 2 % 500
                }
            };
            let rows = workload(9000).into_iter();
            rows.map(|row| Row {
                key: key(row.seconds.into()),
                size: 7000,
                ..row
            })
            .collect()
        },
        ..NGINX
    };
    let (inferred, _) = run(nginx.log(), "");
    assert_eq!(inferred["answer"]["no_promise"]["reason"], "uncertain");
    assert!(estimation_error_points(&inferred) > 1.0);
    assert!(estimation_error_points(&run(nginx.log_with_headers(), "").0) < 0.5);
}

#[test]
fn large_replies_in_a_varnish_file_storage_get_no_promise() {
    let log = NGINX
        .log_with_headers()
        .to_lowercase()
        .replace("get", "GET");
    let (_, headline) = simulate(&Folder::with(log), "--proxy varnish-file --capacity 400kB");
    assert_says(headline, "large replies make room by LRU");
}

#[test]
fn evictd_wins_the_hits_that_squids_full_memory_loses_by_dropping_served_objects() {
    let hit_ratios = |drop_probability: f64| {
        let (mut held, mut free, mut log) = (HashSet::new(), CAPACITY, String::new());
        let mut random = fastrand::Rng::with_seed(1);
        let mut has_filled = false;
        for row in workload(12_000) {
            let room = 16_384;
            let is_hit = held.remove(&row.key);
            free += if is_hit { room } else { 0 };
            has_filled |= room > free;
            if room <= free && !(has_filled && random.f64() < drop_probability) {
                held.insert(row.key);
                free -= room;
            }
            let result = ["TCP_MISS/200", "TCP_MEM_HIT/200"][usize::from(is_hit)];
            let request = format!("GET /{}", row.key);
            log += &squid_line(row.seconds / 1000, 0.0, result, room, &request);
        }
        let (report, _) = run(log, "");
        assert!(excess_points(&report).abs() < 1.5, "{}", report["answer"]);
        ["lru", "earned"].map(|side| report["answer"][side]["hit_ratio"].as_f64().unwrap())
    };
    let [[calm_stock, calm], [busy_stock, busy]] = [0.0, 0.2].map(hit_ratios);
    assert!(busy_stock < calm_stock - 0.05, "{busy_stock} {calm_stock}");
    assert!((busy - calm).abs() < 0.02, "{busy} {calm}");
}

#[test]
fn a_server_error_stores_nothing_and_is_a_hit_for_a_cache_that_has_the_object() {
    let rows = "a,9,200,MISS\nb,9,200,MISS\na,150,503,MISS\nc,150,502,MISS\nc,9,200,MISS\n";
    let folder = Folder::with(format!("key,size,status,cache\n{rows}"));
    let summary = |capacity: u64| {
        let flags = format!("--policy lru --policy fifo --proxy other --capacity {capacity}");
        let report = folder.json(&format!("trace --html page.html {flags}"));
        report["answer"]["lru"].clone()
    };
    assert_eq!(summary(12), json!({"hit_ratio": 0.0, "fetched_bytes": 27}));
    assert_eq!(summary(20), json!({"hit_ratio": 0.2, "fetched_bytes": 27}));
}

#[test]
fn a_request_during_a_fetch_of_its_object_misses_in_every_cache() {
    let rows = "1.0,a,9,MISS,500\n1.1,a,9,MISS,500\n1.2,a,9,MISS,500\n2.0,a,9,HIT,1\n";
    let folder = Folder::with(format!("time,key,size,cache,latency_ms\n{rows}"));
    let hit_ratio = |flags: &str| {
        let report = folder.json(&format!("trace --policy lru --capacity 1MB {flags}"));
        results(&report)[0]["hit_ratio"].as_f64().unwrap()
    };
    assert_eq!(hit_ratio(""), 0.25);
    assert_eq!(hit_ratio("--columns time=none"), 0.75);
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
fn stated_lifetimes_hold_where_the_proxy_ignores_only_private() {
    let nginx = Nginx {
        lifetime: |row| Some(if row.key % 2 == 0 { 2 } else { 1_000_000 }),
        ..NGINX
    };
    let log = nginx.log_with_headers().replace("EXPIRED", "MISS");
    let expired = |log: String| miss_shares(&run(log, "--proxy varnish").0)["expired"];
    let shares = [
        log.replace("public, max-age=1000000", "private, max-age=1000000"),
        log,
    ]
    .map(expired);
    assert!(
        shares[1] > 0.2 && (shares[0] - shares[1]).abs() < 0.05,
        "{shares:?}"
    );
}

#[test]
fn squids_directory_holds_half_a_seconds_stores_above_its_low_watermark() {
    // A loop over 95 blocks, in a directory of 100 that Squid trims to 90.
    let hit_ratio = |requests_a_second: u32| {
        let line = |at: u32| {
            let request = format!("GET /{}", at % 95);
            squid_line(at / requests_a_second, 0.0, "TCP_MISS/200", 4096, &request)
        };
        let folder = Folder::with((0..190).map(line).collect::<String>());
        let report = folder.json("trace --policy lru --proxy squid --capacity 409600");
        results(&report)[0]["hit_ratio"].as_f64().unwrap()
    };
    assert_eq!([1, 20].map(hit_ratio), [0.0, 0.5]);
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
fn a_few_statuses_in_another_spelling_do_not_change_the_proxy() {
    let proxy = |usual: &str, odd: &str| {
        let rows = format!("a,9,{usual}\n").repeat(5) + &format!("a,9,{odd}\n");
        let folder = Folder::with(format!("key,size,cache_status\n{rows}"));
        folder.json("trace --policy lru")["proxy"].clone()
    };
    for odd in ["hit", "Hit", "HIT."] {
        assert_eq!(proxy("HIT", odd), "nginx");
    }
    assert_eq!(proxy("hit", "MISS"), "varnish");
    assert_eq!(proxy("hit", "dynamic"), "other");
    assert_eq!(proxy("Hit", "HIT"), "other");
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
