//! Wrong, damaged and oversized input ends in a message that names the cause and the place.

use std::process::Command;

use crate::support::*;

#[test]
fn a_file_of_the_wrong_kind_is_named_as_such() {
    let store_log = "1700000000.250 SWAPOUT 00 0000002A 00FF 200 1 1 -1 image/gif 76/76 GET http://a.example/\n";
    let cases: [(&[u8], &str); 12] = [
        (b"", "trace is empty"),
        (b"time,key,size\n", "there is no request"),
        (store_log.as_bytes(), "store log"),
        (
            b"2024/03/01 00:00:00 kid1| Starting Squid Cache\n",
            "line 1 is \"2024/03/01",
        ),
        (
            b"{\"link\": \"a\", \"octets\": 5}\n",
            "it has \"link octets\"",
        ),
        (
            b"{\n \"rows\": [\n  {\n   \"url\": \"/a\"\n  }\n ]\n}\n",
            "jq -c '.NAME[]'",
        ),
        (
            b"1700000000.125 192.0.2.1 - http://a.example/\n",
            "no status and no size",
        ),
        (b"PK\x03\x04rest", "spreadsheet"),
        (
            b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0\x03\0>\0\x01\0\0\0",
            "binary",
        ),
        (b"\xff\xfe\0\0k\0\0\0", "UTF-32"),
        (b"key,size,size\na,1,2\n", "two columns are named \"size\""),
        (
            b"key,size\na,1\n\"b,2\nc,3\n",
            "line 3: a quote is never closed",
        ),
    ];
    for (content, cause) in cases {
        assert_says(Folder::with(content).error("trace"), cause);
    }
    assert_says(Folder::new().error("absent"), "cannot open absent");
    assert_says(Folder::new().error("."), "directory");
}

#[test]
fn a_format_that_changes_midway_is_refused_at_that_line() {
    let rows = workload(5000);
    let reordered = csv(&rows[..1]).replace("key,size", "size,key");
    for (first, second, line) in [
        (squid(&rows), combined(&rows[..1]), 5001),
        (combined(&rows), squid(&rows[..1]), 5001),
        (plain(&rows), csv(&rows[..1]), 5001),
        (csv(&rows), squid(&rows[..1]), 5002),
        (csv(&rows), reordered, 5002),
    ] {
        assert_says(
            Folder::with(first + &second).error("trace"),
            &format!("trace: the format changes at line {line}"),
        );
    }
    let mixed = [oracle(&rows), oracle(&rows), squid(&rows).into_bytes()].concat();
    assert_says(
        Folder::with(mixed).error("trace"),
        "record 10001 is not oracleGeneral",
    );
}

#[test]
fn a_few_unreadable_lines_are_a_warning_and_many_an_error() {
    let clean = squid(&workload(300));
    let few = quick(format!("{clean}\x1b[2Jrubbish\n"));
    assert_eq!(results(&few), results(&quick(&clean)));
    assert_says(&few["warnings"], "1 of 301 lines cannot be read");

    let folder = Folder::with(format!("{clean}{}", "\x1b[2Jrubbish\n".repeat(50)));
    let message = folder.error("trace");
    assert_says(
        &message,
        "50 of 350 lines cannot be read (Squid access log); the first is line 301",
    );
    assert!(!message.contains('\x1b'));
    assert_eq!(
        results(&folder.json(&format!("trace --skip-unreadable {QUICK}"))),
        results(&few)
    );
}

#[test]
fn numbers_that_could_mean_two_things_or_nothing_are_never_guessed() {
    for (row, cause) in [
        ("1,a,\"1,500\",2", "\"1,500\""),
        ("1,a,1.500,2", "\"1.500\""),
        ("1,a,-5,2", "\"-5\""),
        ("1,a,281474976710656,2", "below 256 TiB"),
        ("1,a,5,inf", "a latency"),
        ("01/02/2024,a,5,2", "a time"),
        ("1,a,1,500,2", "5 cells and the header has 4"),
    ] {
        let message = Folder::with(format!("time,key,size,latency_ms\n{row}\n")).error("trace");
        assert_says(&message, "line 2");
        assert_says(&message, cause);
    }
}

#[test]
fn input_past_each_limit_is_refused_under_a_memory_cap() {
    let start = squid(&workload(2000));
    // Each unpacks to 256 MiB, four times the cap.
    let endless = |start: &str, filler: &str| {
        let mebibyte = filler.repeat((1 << 20) / filler.len());
        [
            gzip(start.as_bytes()),
            gzip(mebibyte.as_bytes()).repeat(256),
        ]
        .concat()
    };
    for (content, cause) in [
        (endless("", "x"), "not a Squid"),
        (endless("", "\n"), "nothing but blank lines"),
        (endless("key,size\n", "x"), "line 2: it is over 64 KiB long"),
        (
            endless(&start, "rubbish\n"),
            "over 1000 lines in a row are unreadable, up to line 3001",
        ),
        (
            endless("key,size\n\"", "open quote\n"),
            "lines in a row are unreadable",
        ),
        (
            endless("key,size\n", &(",".repeat(2000) + "\n")),
            "over 1024 cells",
        ),
    ] {
        let mut capped = Command::new("prlimit");
        capped.args(["--data=64000000", EVICTD, "simulate", "-"]);
        assert_says(failed(with_stdin(capped, &content)), cause);
    }
}

#[test]
fn bad_flags_say_what_is_allowed() {
    let folder = Folder::with(plain(&workload(10)));
    assert_says(
        folder.error("trace --policy lur"),
        "the references are belady, belady-size",
    );
    assert_says(folder.error("trace --policy luv:lambda=7"), "from 0 to 1");
    assert_says(folder.error("trace --capacity 0"), "512MiB");
    assert_says(folder.error("- -"), "only once");
    assert_says(
        failed(
            folder
                .command("trace")
                .env("TMPDIR", "absent")
                .output()
                .unwrap(),
        ),
        "TMPDIR",
    );
}

#[test]
fn the_page_never_overwrites_a_log() {
    let content = squid(&workload(10));
    let folder = Folder::new().and("log", &content).and("log.1", &content);
    assert_says(folder.error("--html log log.1"), "would be overwritten");
    assert_says(folder.error("--html ./log log"), "would be overwritten");
    assert_says(
        folder.error("--html absent/page.html log"),
        "a folder that exists",
    );
    assert_eq!(folder.read("log"), content);
}
