//! Where a log could be read in two ways, or looks misread, the report says so and names the flag.

use serde_json::json;

use crate::support::*;
use crate::traffic::*;

#[test]
fn of_two_numbers_the_one_that_behaves_as_a_size_is_taken_and_the_ambiguity_reported() {
    for numbers in ["<received> <size>", "<size> <received>", "<us> <size>"] {
        let content = log(&format!("<host> {}", COMBINED.replace("<size>", numbers)));
        let report = quick(&content);
        assert_same_figures(&report, &reference(), Tells::Nothing, numbers);
        let warning = report["warnings"][0].as_str().unwrap();
        assert_says(warning, "the size could be");
        assert_says(warning, "--log-format");

        let settled = quick_with_format(&content, warning.split('\'').nth(1).unwrap());
        assert_eq!(
            (results(&settled), &settled["warnings"]),
            (results(&report), &json!([]))
        );
    }
}

#[test]
fn a_name_that_could_be_the_site_or_the_client_is_judged_by_its_objects() {
    let one_site = one_site(COMBINED);
    let table = |header: &str, row: &str| {
        format!(
            "time,method,status,bytes,{header}\n{}",
            log(&format!("<iso>,<method>,<status>,<size>,{row}"))
        )
    };
    for (content, warning) in [
        (
            log(&COMBINED.replace("<ip>", "<host>")),
            "and is part of the key; settle it with --log-format",
        ),
        (
            log(&one_site.replace("<ip>", "c<n>.isp.example")),
            "is not part of the key",
        ),
        (log(&format!("<site> {COMBINED}")), "may name the site"),
        (
            log(&format!("{COMBINED} <host> edge<n>.example.net")),
            "the site could be",
        ),
        (
            table("host,url", "<ip>,<long path>"),
            "--columns host=host or --columns host=none",
        ),
        (table("place,url", "<host>,<path>"), "--columns host=place"),
        (table("id,link", "<n>,<url>"), "the key could be link or id"),
    ] {
        let report = quick(&content);
        assert_same_figures(&report, &reference(), Tells::Nothing, warning);
        assert_says(&report["warnings"], warning);
    }
    let folder = Folder::with(table("place,url", "<host>,<path>"));
    let settled = folder.json(&format!("trace {QUICK} --columns host=place"));
    assert_eq!(settled["warnings"], json!([]));
}

#[test]
fn a_field_that_was_passed_over_and_may_matter_is_named() {
    let table = |header: &str, row: &str| format!("{header}\n{}", log(row));
    for (content, warning) in [
        (
            log(&format!("{COMBINED} https://<host>")),
            "\\\"https://img.example.org\\\" may name the site",
        ),
        (
            table(
                "url,method,status,size,shop",
                "<path>,<method>,<status>,<size>,<site>",
            ),
            "--columns host=shop",
        ),
        (
            table("url,size,response", "<url>,<size>,<status> OK"),
            "--columns status=NAME",
        ),
        (
            table("key,size,link", "secret,<size>,<url>"),
            "the key could be key or link",
        ),
        (
            log(r#"<ip> [<clf>] "<request>" <status> "-" <n>"#),
            "for want of a better",
        ),
    ] {
        assert_says(&quick(content)["warnings"], warning);
    }
}

#[test]
fn sizes_and_keys_that_look_wrong_are_warned_of() {
    for (content, warning) in [
        (
            log("<epoch> <url> <status>"),
            "the sizes look like HTTP statuses; --log-format",
        ),
        (
            log(&COMBINED.replace("<size>", "<received>")),
            "the lengths of requests",
        ),
        (
            format!("key,size\n{}", log("<ip>,<size>")),
            "addresses of clients; --columns",
        ),
        (
            format!("key,size\n{}", log("1.2345<n>E+11,<size>")),
            "a spreadsheet rounded",
        ),
        (log(COMBINED), "sites that share paths"),
    ] {
        assert_says(&quick(content)["warnings"], warning);
    }
}

#[test]
fn fields_that_appear_midway_are_warned_of() {
    for later in [
        format!("<host> {COMBINED}"),
        format!("{COMBINED} \"<host>\""),
        COMBINED.replace("<size>", "<received> <size>"),
    ] {
        let report = quick(log(COMBINED).repeat(3) + &log(&later));
        assert_says(&report["warnings"], "400 of 1600 lines, from line 1201 on");
    }
}

#[test]
fn every_error_cell_and_comment_is_counted() {
    let rows = "1,a,10,5\n#VALUE!,a,10,5\n3,#N/A,10,5\n4,a,#DIV/0!,5\n5,a,10,#WERT!\n# a note\n#7,a,10,5\n8,a,10,5\n";
    let report = quick(format!("time,key,size,latency_ms\n{rows}"));
    let trace = &report["trace"];
    assert_eq!([&trace["requests"], &trace["skipped_lines"]], [4, 1]);
    assert_eq!(trace["left_out"], json!({"unreadable": 2, "no_size": 1}));
    for warning in [
        "from line 3 on, have an error or a negative number for a time",
        "line 6 on",
    ] {
        assert_says(&report["warnings"], warning);
    }
}

#[test]
fn the_report_shows_the_format_and_one_line_as_it_was_read() {
    let line = r#"Nov 14 22:13:20 edge nginx: a.example 192.0.2.1 - - [14/Nov/2023:23:13:20 +0100] "GET /a?b HTTP/1.1" 200 4321 urt=0.25"#;
    let text = Folder::with(format!("{line}\n")).text("trace --policy lru");
    for words in [
        "trace (common or combined log, behind a syslog prefix)",
        r#"--log-format '$host $_ $_ $_ [$time] "$request" $status $size urt=$latency_s'"#,
        "line 1: time 2023-11-14T22:13:20Z, key a.example/a?b, size 4321, latency 250 ms",
    ] {
        assert_says(&text, words);
    }
}
