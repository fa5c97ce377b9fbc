//! Of several fields that could be the key, the size or the time, the right one is taken.

use serde_json::{Value, json};

use crate::support::*;
use crate::traffic::*;

#[track_caller]
fn assert_read_rightly(content: &str, tells: Tells) -> Value {
    let report = quick(content);
    assert_same_figures(&report, &reference(), tells, &content[..300]);
    report
}

#[test]
fn the_key_has_the_query_and_the_host_wherever_a_field_shows_them() {
    let json = |key: &str| {
        log(&format!(
            r#"{{"time":"<iso>","method":"<method>","status":<status>,"bytes":<size>,{key}}}"#
        ))
    };
    for content in [
        json(r#""host":"<host>","path":"<stem>","args":"<query>""#).replace(":\"/", ":\""),
        json(r#""host":"<host>","path":"<stem>","rawParams":"<query>""#).replace(":\"/", ":\""),
        json(r#""url":"<stem>","request":"<method> <url> HTTP/2.0""#),
        json(r#""url":"<method> <url> HTTP/<n>""#),
        json(r#""uri":"<stem>","target":"<path>","full":"<url>""#),
    ] {
        let report = assert_read_rightly(&content, Tells::Nothing);
        assert_eq!(report["warnings"], json!([]));
    }
    let ids = quick("id,size,query\n7,10,a=1\n7,10,a=2\n");
    assert_eq!(ids["trace"]["objects"], 1);
}

#[test]
fn the_size_is_the_replys_under_any_name() {
    let with_total = |line: &str| {
        let cells: Vec<_> = line.rsplit(',').take(2).collect();
        let total: u64 = cells.iter().map(|cell| cell.parse::<u64>().unwrap()).sum();
        format!("{line},{total}\n")
    };
    let rows = log("<iso>,<method>,<status>,<url>,<size>,<received>");
    let totals: String = rows.lines().map(with_total).collect();
    for (names, rows, warning) in [
        ("bytes_down,bytes_up,bytes", &totals, None),
        ("link.bytes_written,link.bytes_received", &rows, None),
        ("out,in", &rows, Some("--columns size=NAME")),
    ] {
        let content = format!("seen_at,method,status,url,{names}\n{rows}");
        let warnings = &assert_read_rightly(&content, Tells::Nothing)["warnings"];
        match warning {
            Some(warning) => assert_says(warnings, warning),
            None => assert_eq!(warnings, &json!([])),
        }
    }
    let kilobytes = quick("url,Size (KB)\n/a,5\n/b,9000\n/a,5\n");
    assert_says(&kilobytes["warnings"], "no sizes");
}

#[test]
fn fields_under_unknown_labels_are_known_by_their_values() {
    let line = "<epoch> c=<ip> url=<url> m=<method> rc=<status> t=<ms> n=<size> \
                orc=<upstream status> r=<squid>";
    assert_read_rightly(&log(line), Tells::HitsAndLatencies);
}

#[test]
fn a_cache_status_in_plain_words_needs_no_quotes() {
    let content = log(&format!("<host> {COMBINED} <cache>"))
        .replace("HIT", "cache hit")
        .replace("MISS", "cache miss: will try to store");
    let report = assert_read_rightly(&content, Tells::Hits);
    assert_eq!(report["warnings"], json!([]));
}

#[test]
fn json_over_several_lines_or_in_one_list_is_read() {
    let lines = log(
        r#"{"time":"<iso>","request":"<method> <url>","status":<status>,"size":<size>,"note":{"a":"}\"{"}}"#,
    );
    let objects: Vec<Value> = (lines.lines().map(|line| line.parse().unwrap())).collect();
    for content in [
        objects.iter().map(|it| format!("{it:#}\n")).collect(),
        format!("{:#}\n", json!(objects)),
        json!(objects).to_string(),
    ] {
        let report = assert_read_rightly(&content, Tells::Nothing);
        assert_eq!(report["warnings"], json!([]));
    }
}

#[test]
fn a_second_tiers_lines_are_left_out_or_warned_of() {
    let two_tiers = |field: &str, [edge, shield]: [&str; 2]| {
        let rows = log("<iso>,<method>,<status>,<url>,<size>,<cache>");
        let lines = rows.lines().map(|row| match row.ends_with("MISS") {
            true => format!("{row},{shield}\n{row},{edge}\n"),
            false => format!("{row},{edge}\n"),
        });
        let lines: String = lines.collect();
        quick(format!(
            "time,method,status,url,size,cache,{field}\n{lines}"
        ))
    };
    for report in [
        two_tiers("cdn_is_edge", ["true", "false"]),
        two_tiers("isShield", ["0", "1"]),
    ] {
        assert_eq!(ratios(&report), ratios(&reference()));
        assert_says(
            &report["warnings"],
            "left out, most as lines of a second tier",
        );
    }
    let unmarked = two_tiers("server", ["ams1", "fra2"]);
    assert_says(&unmarked["warnings"], "logged as missed twice");
}

#[test]
fn a_spreadsheets_date_serials_are_days() {
    let first_time = |name: &str, time: fn(f64) -> String| {
        let rows = (1..9).map(|second| format!("{},a,10\n", time(f64::from(second))));
        let report = quick(format!("{name},key,size\n{}", rows.collect::<String>()));
        let time_ms = report["trace"]["files"][0]["example"]["time_ms"].as_u64();
        (time_ms.unwrap(), report["warnings"] != json!([]))
    };
    // 45,352 is 1 March 2024.
    let serial = |second| format!("{:.10}", 45_352.0 + second / 86_400.0);
    assert_eq!(first_time("time", serial), (1_709_251_201_000, false));
    let days = |day| format!("{}", 45_351.0 + day);
    assert_eq!(first_time("time_days", days), (1_709_251_200_000, false));
    assert_eq!(first_time("time", days), (45_352_000, true));
    assert_eq!(first_time("time_s", days), (45_352_000, false));
}
