//! The documented rules for which lines are replayed, and with which size, latency and origin.

use serde_json::json;

use crate::support::*;

/// Elapsed time, result, size and request of each line.
fn log(lines: &[(f32, &str, u64, &str)]) -> String {
    lines
        .iter()
        .map(|&(elapsed, result, size, request)| squid_line(0, elapsed, result, size, request))
        .collect()
}

#[test]
fn what_is_no_whole_successful_get_is_left_out_and_counted() {
    let report = quick(log(&[
        (5.0, "TCP_MISS/200", 900, "GET /a"),
        (5.0, "TCP_TUNNEL/200", 900, "CONNECT a:443"),
        (5.0, "TCP_MISS/200", 900, "POST /a"),
        (5.0, "TCP_MISS/200", 300, "HEAD /a"),
        (5.0, "TCP_IMS_HIT/304", 300, "GET /a"),
        (5.0, "TCP_HIT/206", 400, "GET /a"),
        (5.0, "TCP_HIT_ABORTED/200", 400, "GET /a"),
        (5.0, "TCP_MISS_TIMEDOUT/200", 400, "GET /a"),
        (5.0, "TCP_MISS/404", 400, "GET /b"),
        (5.0, "NONE_NONE/200", 400, "GET /c"),
        (5.0, "TCP_MISS/200", 0, "GET /d"),
    ]));
    assert_eq!(report["trace"]["requests"], 1);
    let expected = json!({
        "tunnel": 1, "other_method": 2, "not_modified": 1, "partial": 1, "aborted": 2,
        "other_status": 1, "proxy_reply": 1, "no_size": 1,
    });
    assert_eq!(report["trace"]["left_out"], expected);
}

#[test]
fn a_hit_saves_the_last_fetch_time_and_not_its_own_elapsed_time() {
    let report = quick(log(&[
        (300.0, "TCP_MISS/200", 900, "GET /a"),
        (100.0, "TCP_MISS/200", 900, "GET /b"),
        (9000.0, "TCP_MEM_HIT/200", 900, "GET /a"),
        (7.0, "TCP_REFRESH_UNMODIFIED/200", 900, "GET /b"),
        (1.0, "TCP_HIT/200", 900, "GET /fetched-before-the-log-began"),
    ]));
    assert_eq!(
        report["infinite"]["delay_savings"],
        (300.0 + 100.0) / (2.0 * 400.0 + 200.0)
    );
}

#[test]
fn a_small_change_of_size_keeps_the_version_and_a_large_one_does_not() {
    let content = log(&[
        (5.0, "TCP_MISS/200", 5000, "GET /a"),
        (5.0, "TCP_MEM_HIT/200", 5043, "GET /a"),
        (5.0, "TCP_MISS/200", 4991, "GET /a"),
        (5.0, "TCP_CLIENT_REFRESH_MISS/200", 5000, "GET /a"),
        (5.0, "TCP_MISS/200", 9000, "GET /a"),
        (5.0, "TCP_REFRESH_MODIFIED/200", 9000, "GET /a"),
    ]);
    let report =
        Folder::with(content).json("trace --policy lru --policy belady --capacity 100% --ideal");
    assert_eq!(report["trace"]["new_versions"], 2);
    assert_eq!(report["trace"]["unique_bytes"], 9000);
    for result in results(&report).iter().chain([&report["infinite"]]) {
        assert_eq!(result["hit_ratio"], 0.5);
        assert_eq!(
            (result["byte_hit_ratio"].as_f64().unwrap() * 38_000.0).round(),
            15_000.0
        );
    }
}

#[test]
fn an_object_larger_than_the_cache_misses_and_evicts_nothing() {
    let folder = Folder::with("key,size\na,10\nhuge,5000000000\nhuge,5000000000\na,10\n");
    for order in ["evict-first", "admit-first"] {
        let report = folder.json(&format!(
            "trace --policy lru --policy belady --capacity 100 --order {order}"
        ));
        assert!(
            results(&report)
                .iter()
                .all(|result| result["hit_ratio"] == 0.25)
        );
    }
}

#[test]
fn the_order_decides_whether_a_newcomer_can_be_refused() {
    let folder = Folder::with("key,size\nsmall,10\nlarge,95\nsmall,10\nsmall,10\n");
    let hit_ratio = |more: &str| {
        folder.json(&format!("trace --capacity 100 --policy {more}"))["results"][0]["hit_ratio"]
            .clone()
    };
    assert_eq!(hit_ratio("size"), 0.25);
    assert_eq!(hit_ratio("size:admission=true"), 0.5);
    assert_eq!(hit_ratio("size:admission=true --order evict-first"), 0.25);
    assert_eq!(hit_ratio("belady"), 0.25);
    assert_eq!(hit_ratio("belady --order admit-first"), 0.5);
}

#[test]
fn aging_follows_the_times_of_the_trace() {
    // `old` was popular, then idle for hours. Unless aged, it keeps the slot that `a` and `b` need.
    let old = (0..50).map(|_| "0 old 10\n".to_owned());
    let rest =
        (0..40_000).map(|second| format!("{second} {} 10\n", ["a", "a", "b", "b"][second % 4]));
    let report = Folder::with(old.chain(rest).collect::<String>())
        .json("trace --capacity 20 --policy lppb-r1:idle=1h --policy lppb-r1:idle=100h");
    let [aged, polluted] = [0, 1].map(|at| report["results"][at]["hit_ratio"].as_f64().unwrap());
    assert!(aged > 0.7 && polluted < 0.51, "{aged} {polluted}");
}

#[test]
fn the_origin_comes_from_a_url_a_host_or_a_column_of_its_own() {
    type Line = fn(&str, &str) -> String;
    let formats: [(&str, Line); 5] = [
        ("key,size,origin\n", |site, name| {
            format!("{name},10,{site}\n")
        }),
        ("host,path,size\n", |site, name| {
            format!("{site},/{name},10\n")
        }),
        ("", |site, name| {
            format!("{{\"url\":\"https://{site}/{name}\",\"size\":10}}\n")
        }),
        ("", |site, name| {
            squid_line(
                0,
                1.0,
                "TCP_MISS/200",
                10,
                &format!("GET http://{site}/{name}"),
            )
        }),
        ("", |site, name| {
            format!(
                "{site}:443 192.0.2.1 - - [01/Mar/2024:00:00:00 +0100] \"GET /{name} HTTP/1.1\" 200 10\n"
            )
        }),
    ];
    for (header, line) in formats {
        // `old` keeps the slot that `a` and `b` need, unless it is aged with its idle origin.
        let hit_ratio = |site_of_old| {
            let rest = ["a", "a", "b", "b"].map(|name| line("busy.example", name));
            let log = header.to_owned()
                + &line(site_of_old, "old").repeat(50)
                + &rest.concat().repeat(10_000);
            let policy = "lppb-r1:idle=never,origin_idle=100";
            let report =
                Folder::with(log).json(&format!("trace --ideal --capacity 20 --policy {policy}"));
            report["results"][0]["hit_ratio"].as_f64().unwrap()
        };
        let (aged, polluted) = (hit_ratio("quiet.example"), hit_ratio("busy.example"));
        assert!(
            aged > 0.7 && polluted < 0.51,
            "{}: {aged} {polluted}",
            line("site", "name")
        );
    }
}

#[test]
fn the_same_path_on_two_virtual_hosts_is_two_objects() {
    let line = common(&workload(1), "");
    assert_eq!(
        quick(format!("a.example:80 {line}b.example:80 {line}"))["trace"]["objects"],
        2
    );
    assert_eq!(
        quick(format!("192.0.2.7, {line}192.0.2.8, {line}"))["trace"]["objects"],
        1
    );
}

#[test]
fn a_table_with_method_and_status_follows_the_rules_of_logs() {
    let report = quick(
        "url,method,status,bytes\n/a,GET,200,10\n/a,POST,200,10\n/a,GET,304,-\n/a,get,200.0,10.0\n",
    );
    assert_eq!(
        report["trace"]["left_out"],
        json!({"other_method": 1, "not_modified": 1})
    );
    assert_eq!(report["infinite"]["hit_ratio"], 0.5);
}

#[test]
fn stripped_queries_missing_sizes_and_missing_latencies_are_warned_of() {
    let stripped = log(&[(5.0, "TCP_MISS/200", 900, "GET /search?"); 2]);
    assert_says(
        &quick(stripped)["warnings"],
        "2 of 2 URLs had their query stripped",
    );

    let dashes = "192.0.2.1 - - [01/Mar/2024:00:00:00 +0000] \"GET /a HTTP/1.1\" 200 -\n".repeat(2);
    for content in ["key\na\na\n", "time,key,size\n1,a,\n2,a,\n", &dashes] {
        let report = Folder::with(content).json("trace --policy lru --capacity 1");
        assert_says(&report["warnings"], "no sizes");
        assert_eq!(report["results"][0]["hit_ratio"], 0.5);
    }

    let folder = Folder::with(plain(&workload(50)));
    let output = folder.command("trace --policy tdif").output().unwrap();
    assert_says(
        String::from_utf8_lossy(&output.stderr),
        "no latencies, so all objects cost the same under tdif",
    );
    assert!(folder.json("trace --policy tdif")["results"][0]["delay_savings"].is_null());
}

#[test]
fn squids_rare_lines_are_read_also_where_the_format_of_the_time_changes() {
    let content = "\
01/Mar/2024:09:00:00 +0900.020     31 192.0.2.1 TCP_MISS/200 700 GET http://a.example/1 - HIER_DIRECT/192.0.2.9 text/css \"Agent/1.0 (a; b)\"
01/Mar/2024:09:00:01 +0900.500      0 192.0.2.1 NONE/403 3000 GET http://a.example/2 - HIER_NONE/- text/html \"Agent/1.0 (a; b)\"
01/Mar/2024:09:00:02 +0900.500      2 192.0.2.1 TCP_DENIED/200 0 CONNECT a.example:443 - HIER_NONE/- - \"-\"
1709251203.000     12 192.0.2.1 TCP_REFRESH_MISS/200 800 GET http://a.example/3 alice DIRECT/a.example text/plain 17.5
1709251204.000      9 192.0.2.1 TCP_MISS_ABORTED/000 0 GET http://a.example/4 - HIER_DIRECT/192.0.2.9 -
1709251205.000  60000 192.0.2.1 TCP_MISS/504 900 GET http://a.example/5 - NONE/- -
1709251206.000      0 192.0.2.1 TCP_HIT/200 700 GET http://a.example/1 - HIER_NONE/- text/css
";
    let report = quick(content);
    let trace = &report["trace"];
    let counts = ["requests", "objects", "unique_bytes"].map(|field| &trace[field]);
    assert_eq!(counts, [3, 2, 1500]);
    assert_eq!(
        trace["left_out"],
        json!({"tunnel": 1, "aborted": 1, "other_status": 2})
    );
    assert_eq!(
        trace["files"][0]["example"]["time_ms"],
        1_709_251_200_020u64
    );
    assert_says(&report["warnings"], "the time changes at line 4");
}
