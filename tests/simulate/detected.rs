//! Logs in the forms that operators have are read with no flag, and all give the same figures.

use serde_json::json;

use crate::support::*;
use crate::traffic::Tells::{self, *};
use crate::traffic::*;

#[track_caller]
fn assert_read(cases: &[(&str, Tells, String)]) {
    let reference = reference();
    for (format, tells, content) in cases {
        let what = format!("{content:.400}");
        let report = quick(content);
        assert_same_figures(&report, &reference, *tells, &what);
        assert_eq!(report["trace"]["files"][0]["format"], *format, "{what}");
        assert_eq!(report["warnings"], json!([]), "{what}");
    }
}

#[test]
fn the_default_formats_of_other_programs_are_known() {
    let haproxy = r#"<ip>:40000 [14/Nov/2023:<clock>.000] front <site>/<server> 0/0/1/<ms>/9999 <status> <size> - - ---- 1/1/0/0/0 0/0 "<request>""#;
    let envoy_end = r#"0 <size> 9999 <ms> "-" "<agent>" "id-<n>" "<host>" "192.0.2.9:80""#;
    let ingress = format!("{COMBINED} <received> 9.999 [default-<site>-80]");
    let balancer = r#"<iso> app/lb/1 <ip>:2817 10.0.0.1:80 0.000 <s> 0.000 <status> <status> <received> <size> "<method> <url> HTTP/1.1" "<agent>" - -"#;
    assert_read(&[
        ("squid", HitsAndLatencies, log(SQUID)),
        ("haproxy", HitsAndLatencies, log(haproxy)),
        (
            "haproxy",
            HitsAndLatencies,
            log(&(haproxy.replace("<site>", "back"))
                .replace("0/0 \"", "0/0 {<host>|<agent>} {} \"")),
        ),
        (
            "envoy",
            Durations,
            log(&format!(r#"[<iso>] "<request>" <status> - {envoy_end}"#)),
        ),
        (
            "envoy",
            Durations,
            log(&format!(
                r#"[<iso>] "<request>" <status> - via_upstream - "-" {envoy_end} inbound|80|| <ip>:1 outbound_.80_._.n<n>.cluster.local default"#
            )),
        ),
        (
            "s3",
            Durations,
            log(
                r#"79a5 <site> [<clf>] <ip> - R<n> REST.GET.OBJECT key "<request>" <status> - <size> <size> 9999 <ms> "-" "<agent>" - id SigV4"#,
            ),
        ),
        ("elb", Durations, log(balancer)),
        ("elb", Durations, log(&format!("https {balancer}"))),
        (
            "ingress-nginx",
            Durations,
            log(&format!(
                "{ingress} [] 10.0.0.1:80, 10.0.0.2:80 0, <size> 0.000, <s> 502, <status> id<n>"
            )),
        ),
        (
            "ingress-nginx",
            Durations,
            log(&format!("{ingress} 10.0.0.1:80 <size> 9.999 <status>").replace("9.999 [", "<s> [")),
        ),
        (
            "common",
            Durations,
            log(&format!(
                r#"{COMBINED} <n> "<site>@docker" "http://10.0.0.1:80" <ms>ms"#
            )),
        ),
        (
            "custom",
            Hits,
            log(
                r#"[<clf>] <cache> - <status> - <method> https <host> "<path>" [Client <ip>] [Length <size>] [Gzip -] "<agent>" "-""#,
            ),
        ),
        (
            "fastly",
            Nothing,
            log(
                r#"<134><iso> cache-abc1 logs[1]: <ip> "-" "-" Tue, 14 Nov 2023 <clock> GMT <method> <long path> <status> <size>"#,
            ),
        ),
    ]);
}

#[test]
fn extra_fields_give_the_host_the_latency_and_the_cache_status() {
    let after = |extra: &str| log(&format!("{COMBINED} {extra}"));
    let before = |start: &str| log(&COMBINED.replace("<ip> - -", start));
    assert_read(&[
        ("common", Nothing, before("<host>:80 <ip> - -")),
        ("common", Nothing, before("<ip> <host> - -")),
        ("common", Nothing, before("<host> <forwarded><ip> - -")),
        (
            "common",
            Nothing,
            before("<host> client<n>.isp.example - -"),
        ),
        (
            "common",
            Nothing,
            log(&one_site(COMBINED).replace("<ip>", "<forwarded><ip>")),
        ),
        ("common", Hits, after(r#""<host>" "<cache>""#)),
        ("common", Hits, after("<host> <squid>:HIER_NONE")),
        (
            "common",
            Hits,
            log(
                r#"[files] <ip> / - - - [<clf>] "<request>" <status> <size> "-" "<agent>" "<cache>" "<host>" "-""#,
            ),
        ),
        (
            "common",
            HitsAndLatencies,
            log(
                r#"<ip> - - [<clf>] "<method> <url> HTTP/1.1" <status> <size> "-" "<agent>" <Cache> <s>000"#,
            ),
        ),
        (
            "common",
            HitsAndLatencies,
            after(
                "<host> request_time=9.999 upstream_response_time=<upstream s> upstream_cache_status=<cache>",
            ),
        ),
        (
            "common",
            Nothing,
            log(r#"<ip> <host> [<clf>] "<request>" <upstream status> <status> <size>"#),
        ),
        (
            "common",
            HitsAndLatencies,
            after("<host> 9.999 <upstream s> <cache>"),
        ),
        (
            "common",
            HitsAndLatencies,
            after(r#""-" rt=9.999 uct="0.001" urt="<upstream s>" ucs=<cache> host=<host>"#),
        ),
        (
            "common",
            HitsAndLatencies,
            log(
                r#"<ip> <upstream s> <cache> [<clf>] <host> "<request>" <status> <size> "-" "<agent>""#,
            ),
        ),
        (
            "common",
            HitsAndLatencies,
            log(
                r#"<ip> <ms> [<clf>] "<method> <url> HTTP/1.1" <size> <squid>/<status> (DIRECT) <agent>"#,
            ),
        ),
        (
            "custom",
            HitsAndLatencies,
            log("<clf> <ip> <squid>/<status> <size> <method> <url> <s>"),
        ),
        (
            "custom",
            Hits,
            log("<iso> <ip> <host> <request> <status> <size> <cache>"),
        ),
        (
            "custom",
            Durations,
            log(
                r#"ts=<iso> method=<method> path="<path>" host=<host> status=<status> bytes=<size> duration=<ms>ms"#,
            ),
        ),
    ]);
}

#[test]
fn json_lines_are_read_by_their_usual_names() {
    assert_read(&[
        (
            "json",
            HitsAndLatencies,
            log(
                r#"{"time_local":"<clf>","http_host":"<host>","request":"<request>","uri":"<stem>","status":"<status>","request_length":<received>,"body_bytes_sent":<size>,"upstream_cache_status":"<cache>","request_time":9.9,"upstream_response_time":"<upstream s>"}"#,
            ),
        ),
        (
            "json",
            HitsAndLatencies,
            log(
                r#"{"CacheCacheStatus":"<cache>","ClientRequestBytes":<received>,"ClientRequestHost":"<host>","ClientRequestMethod":"<method>","ClientRequestURI":"<path>","EdgeResponseBytes":<size>,"EdgeResponseStatus":<status>,"EdgeStartTimestamp":"<iso>","OriginResponseDurationMs":<ms>}"#,
            ),
        ),
        (
            "json",
            HitsAndLatencies,
            log(
                r#"{"ts":<epoch>,"msg":"handled request","request":{"method":"<method>","host":"<host>","uri":"<path>","headers":{"Content-Length":["7"]}},"bytes_read":0,"duration":<s>,"size":<size>,"status":<status>,"resp_headers":{"X-Cache":["<cache>"]}}"#,
            ),
        ),
        (
            "json",
            Durations,
            log(
                r#"{"httpRequest":{"requestMethod":"<method>","requestUrl":"<url>","requestSize":"<received>","status":<status>,"responseSize":"<size>","latency":"<s>s"},"timestamp":"<iso>"},"#,
            ),
        ),
        (
            "json",
            Nothing,
            log(
                r#"{"time":"<iso>","vhost":"<host>","path":"<stem>","raw_params":"<query>","method":"<method>","status":<status>,"bytes_sent":<size>}"#,
            ),
        ),
        (
            "json",
            Nothing,
            log(
                r#"{"time":"<iso>","path":"<stem>","href":"<url>","method":"<method>","status":<status>,"bytes_sent":<size>}"#,
            ),
        ),
        (
            "json",
            Hits,
            log(
                r#"{"timestamp":"<iso>","host":"<host>","url":"<path>","request":"<method>","response_state":"<cache>-CLUSTER","response_status":<status>,"response_body_size":<size>,"message":"<request> <status>"}"#,
            ),
        ),
    ]);
}

#[test]
fn w3c_logs_and_tables_are_read_by_their_headers() {
    let under = |header: &str, template: &str| format!("{header}\n{}", log(template));
    let iis = under(
        "#Software: IIS\n#Fields: date time s-sitename cs-method cs-uri-stem cs-uri-query sc-status sc-substatus cs-bytes sc-bytes time-taken",
        "2023-11-14 <clock> <site> <method> <stem> <query> <status> 0 <received> <size> <ms>",
    );
    let (first, second) = iis.split_at(iis.find("2023-11-14 22:03:00").unwrap());
    assert_read(&[
        ("w3c", Durations, iis.clone()),
        // IIS repeats the header whenever it restarts.
        (
            "w3c",
            Durations,
            [first, &iis[..iis.find("2023").unwrap()], second].concat(),
        ),
        (
            "w3c",
            HitsAndLatencies,
            under(
                "#Version: 1.0\n#Fields: date time sc-bytes cs-method cs(Host) cs-uri-stem sc-status cs(User-Agent) cs-uri-query x-edge-result-type x-host-header time-taken",
                "2023-11-14\t<clock>\t<size>\t<method>\td1.cdn.example\t<stem>\t<status>\t<agent>\t<query>\t<Cache>\t<host>\t<s>",
            ),
        ),
        (
            "table",
            Nothing,
            under(
                "Timestamp,Host,Verb,Path,Response,Bytes",
                "<iso>,<host>,<method>,<path>,<status>,<size>",
            ),
        ),
        (
            "table",
            Nothing,
            under(
                "id;date;time;request;vhost;code;bytes",
                "<n>;2023-11-14;<clock>;<request>;<host>;<status>;<size>",
            ),
        ),
        (
            "table",
            Hits,
            under(
                "time,how,what,outcome,size,served",
                "<epoch>,<method>,<url>,<status>,<size>,<cache>",
            ),
        ),
        (
            "table",
            Nothing,
            under(
                "# time (s), op [Put:0, Get:1], object id, method, status, object size (byte)",
                "<epoch>,1,<site><path>,<method>,<status>,<size>",
            ),
        ),
    ]);
}

#[test]
fn any_format_is_read_behind_any_prefix() {
    let vhost = format!("<host> {COMBINED}");
    let json =
        r#"{"time":"<iso>","url":"<url>","method":"<method>","status":<status>,"size":<size>}"#;
    let mut cases = Vec::new();
    for (format, tells, template) in [
        ("squid", HitsAndLatencies, SQUID),
        ("common", Nothing, &vhost),
        ("json", Nothing, json),
    ] {
        let escaped = template.replace('"', "\\\"");
        let around = [
            format!("Nov  4 <clock> edge<n>.example.net squid[812]: {template}"),
            format!("2023-11-14T<clock>.123456+00:00 edge (squid-1)[812]: {template}"),
            format!("<190>1 <iso> edge nginx 812 - [origin ip=\"a\"] {template}"),
            format!("2023-11-14T<clock>.125000000Z {template}"),
            format!("<iso> stdout F {template}"),
            format!("web-1  | <iso> {template}"),
            format!("[pod/web-<n>/nginx] {template}"),
            format!(r#"{{"log":"{escaped}\n","stream":"stdout","time":"<iso>"}}"#),
            format!(r#"{{"_PID":"812","MESSAGE":"{escaped}"}}"#),
        ];
        cases.extend(around.map(|template| (format, tells, log(&template))));
    }
    assert_read(&cases);
}

#[test]
fn a_programs_own_messages_and_a_hole_of_zeros_are_counted_and_change_nothing() {
    let reference = reference();
    let noise = "2023-11-14T22:00:00Z 2023/11/14 22:00:00 [error] 7#7: open() failed, request: \"GET /a HTTP/1.1\", host: \"a.example\"\n";
    let report = quick(noise.repeat(60) + &log(&format!("<iso> <host> {COMBINED}")));
    assert_eq!(ratios(&report), ratios(&reference));
    assert_says(&report["warnings"], "60 of 460 lines cannot be read");

    let report = quick("\0".repeat(300_000) + &log(SQUID));
    assert_same_figures(&report, &reference, HitsAndLatencies, "after zeros");
    assert_says(&report["warnings"], "300000 zero bytes");
}

#[test]
fn a_log_that_begins_with_rare_statuses_is_known_all_the_same() {
    let refused = log(&COMBINED.replace("<status>", "444")).repeat(4);
    let report = quick(refused + &log(&one_site(COMBINED)));
    assert_eq!(ratios(&report), ratios(&reference()));
}

#[test]
fn logs_without_sizes_count_objects() {
    for content in [log("<cache>|<upstream s>|<url>"), log("<site><path>")] {
        let report = quick(content);
        assert_eq!(report["trace"]["requests"], 400);
        assert_eq!(report["trace"]["objects"], report["trace"]["unique_bytes"]);
        assert_says(&report["warnings"], "no sizes");
    }
}

#[test]
fn each_programs_mark_for_an_aborted_reply_is_known() {
    let combined =
        r#"192.0.2.1 - - [01/Mar/2024:00:00:00 +0000] "GET /a HTTP/1.1" 200 5000 "-" "-" MARK"#;
    for (line, whole, aborted) in [
        (
            combined,
            "TCP_MISS:HIER_DIRECT",
            "TCP_MISS_ABORTED:HIER_DIRECT",
        ),
        (
            r#"a:1 [01/Mar/2024:00:00:00.000] f b/s 0/0/0/5/5 200 5000 - - MARK 1/1/0/0/0 0/0 "GET /a HTTP/1.1""#,
            "--VN",
            "CD--",
        ),
        (
            r#"[2024-03-01T00:00:00Z] "GET /a HTTP/1.1" 200 MARK 0 5000 5 5 "-" "-" "-" "a" "-""#,
            "-",
            "DC",
        ),
        (
            r#"o b [01/Mar/2024:00:00:00 +0000] a - r o a "GET /a HTTP/1.1" 200 - MARK 5000 5 5 "-" "-""#,
            "5000",
            "70",
        ),
    ] {
        let lines = [whole, aborted, whole].map(|mark| line.replace("MARK", mark) + "\n");
        assert_eq!(
            quick(lines.concat())["trace"]["left_out"],
            json!({"aborted": 1}),
            "{line}"
        );
    }
}
