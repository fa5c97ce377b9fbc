//! A fixed workload that can be written in any log format, and the figures that reading it must
//! give.

use std::collections::HashSet;

use serde_json::{Value, json};

use crate::support::{quick, ratios, results, workload};

pub const COMBINED: &str = r#"<ip> - - [<clf>] "<request>" <status> <size> "-" "<agent>""#;
pub const SQUID: &str =
    "<epoch> <ms:6> <ip> <squid>/<status> <size> <method> <url> - HIER_DIRECT/192.0.2.9 text/html";

/// A line for each request, with values in place of the template's `<names>`. Two sites share
/// their paths, and there are queries, POSTs, errors and 304s.
pub fn log(template: &str) -> String {
    let mut seen = HashSet::new();
    let line = |(at, row): (usize, crate::support::Row)| {
        let host = ["www.example.com", "img.example.org"][row.key as usize % 2];
        let stem = format!("/f{}.js", row.key / 4);
        let query = ["", "v=2"][row.key as usize / 2 % 2];
        let path = [&stem, query].join(if query.is_empty() { "" } else { "?" });
        let (method, status, size) = match at % 25 {
            7 => ("POST", 200, 40),
            13 => ("GET", 404, 150),
            19 if seen.contains(&row.key) => ("GET", 304, 0),
            _ => ("GET", 200, row.size),
        };
        let is_hit = status == 304 || (size == row.size && !seen.insert(row.key));
        let ms = if is_hit {
            1
        } else {
            20 + row.latency_ms as u64
        };
        let seconds = format!("{}.{:03}", ms / 1000, ms % 1000);
        let clock = format!("22:{:02}:{:02}", row.seconds / 60, row.seconds % 60);
        let either = |hit: &str, miss: &str| if is_hit { hit } else { miss }.to_owned();
        let values = [
            ("request", format!("{method} {path} HTTP/1.1")),
            ("method", method.into()),
            ("url", format!("http://{host}{path}")),
            ("host", host.into()),
            ("site", host[..3].into()),
            ("path", path.clone()),
            // For formats without a host, where each object needs a path of its own.
            ("long path", format!("/{}{path}", &host[..3])),
            ("stem", stem),
            ("query", if query.is_empty() { "-" } else { query }.into()),
            (
                "?query",
                path[path.find('?').unwrap_or(path.len())..].into(),
            ),
            ("upstream status", either("-", &status.to_string())),
            ("status", status.to_string()),
            ("size", size.to_string()),
            ("received", (380 + at * 7 % 90).to_string()),
            ("ip", format!("192.0.2.{}", at % 23)),
            ("forwarded", ["198.51.100.1, ", "", ""][at % 3].into()),
            ("agent", ["Agent/1.0 (X11; a b)", "curl/8.1"][at % 2].into()),
            ("n", at.to_string()),
            ("epoch", format!("{}.000", 1_699_999_200 + row.seconds)),
            ("clf", format!("14/Nov/2023:{clock} +0000")),
            ("iso", format!("2023-11-14T{clock}Z")),
            ("clock", clock),
            ("ms:6", format!("{ms:6}")),
            ("ms", ms.to_string()),
            ("us", (ms * 1000).to_string()),
            ("upstream s", either("-", &seconds)),
            ("s", seconds),
            ("cache", either("HIT", "MISS")),
            ("Cache", either("Hit", "Miss")),
            ("squid", either("TCP_MEM_HIT", "TCP_MISS")),
            ("server", either("<CACHE>", "s1")),
        ];
        let filled = |text: String, (name, value): &(&str, String)| {
            text.replace(&format!("<{name}>"), value)
        };
        values.iter().fold(format!("{template}\n"), filled)
    };
    workload(400).into_iter().enumerate().map(line).collect()
}

/// The template with a path that tells the sites apart.
pub fn one_site(template: &str) -> String {
    (template.replace("<request>", "<method> <path> HTTP/1.1")).replace("<path>", "<long path>")
}

pub fn reference() -> Value {
    let rows = log("<epoch>,<url>,<method>,<status>,<size>,<ms>,<cache>");
    quick(format!(
        "time,key,method,status,size,latency_ms,cache\n{rows}"
    ))
}

/// What a log tells besides keys and sizes.
#[derive(Clone, Copy, PartialEq)]
pub enum Tells {
    Nothing,
    /// Durations, of hits and misses alike.
    Durations,
    Hits,
    HitsAndLatencies,
}

#[track_caller]
pub fn assert_same_figures(report: &Value, reference: &Value, tells: Tells, what: &str) {
    let what = format!("{what}\nread as {}", report["trace"]["files"]);
    for field in [
        "requests",
        "objects",
        "unique_bytes",
        "new_versions",
        "left_out",
    ] {
        assert_eq!(
            report["trace"][field], reference["trace"][field],
            "{field} of {what}"
        );
    }
    assert_eq!(
        ratios(&report["replayed"]),
        ratios(&reference["replayed"]),
        "{what}"
    );
    let logged = match tells {
        Tells::Hits | Tells::HitsAndLatencies => &reference["replayed"]["logged"],
        _ => &json!(null),
    };
    assert_eq!(&report["replayed"]["logged"], logged, "{what}");

    let [savings, expected] =
        [report, reference].map(|report| results(report)[0]["delay_savings"].as_f64());
    let [example, first] =
        [report, reference].map(|report| &report["trace"]["files"][0]["example"]);
    assert_eq!(example["time_ms"], first["time_ms"], "{what}");
    if matches!(tells, Tells::Nothing | Tells::Hits) {
        assert_eq!(savings, None, "{what}");
    } else {
        assert_eq!(example["latency_ms"], first["latency_ms"], "{what}");
    }
    if tells == Tells::HitsAndLatencies {
        assert_eq!(savings, expected, "{what}");
    }
}
