//! Every format, compression and way of passing files gives the same figures.

use std::io::Read;

use serde_json::json;

use crate::support::*;

#[test]
fn every_format_is_detected_and_gives_the_same_ratios() {
    let rows = workload(9000);
    let clean = quick(csv(&rows));
    assert_eq!(clean["trace"]["requests"], 9000);
    for (format, content) in [
        ("table", csv(&rows).replace(',', "\t").into_bytes()),
        ("text", plain(&rows).into_bytes()),
        ("text", plain(&rows).replace('\n', " 0 7\n").into_bytes()),
        ("squid", squid(&rows).into_bytes()),
        (
            "squid",
            squid(&rows)
                .replace('\n', " \"Agent/1.0\" 7\n")
                .into_bytes(),
        ),
        ("common", common(&rows, "").into_bytes()),
        ("common", combined(&rows).into_bytes()),
        (
            "common",
            common(&rows, r#" "-" "curl" "192.0.2.7" rt=0.004 HIT"#).into_bytes(),
        ),
        ("oracleGeneral", oracle(&rows)),
    ] {
        let report = quick(content);
        assert_eq!(report["trace"]["files"][0]["format"], format);
        assert_eq!(ratios(&report), ratios(&clean), "{format}");
        assert_eq!(report["warnings"], json!([]), "{format}");
    }
}

#[test]
fn compression_is_known_by_content_and_joined_streams_are_read_to_the_end() {
    fn drain(mut encoder: impl Read) -> Vec<u8> {
        let mut bytes = Vec::new();
        encoder.read_to_end(&mut bytes).unwrap();
        bytes
    }
    type Compress = fn(&[u8]) -> Vec<u8>;
    let codecs: [(&str, Compress); 4] = [
        ("gzip", gzip),
        ("zstd", |bytes| zstd::encode_all(bytes, 1).unwrap()),
        ("xz", |bytes| drain(liblzma::read::XzEncoder::new(bytes, 0))),
        ("bzip2", |bytes| {
            drain(bzip2::read::BzEncoder::new(
                bytes,
                bzip2::Compression::fast(),
            ))
        }),
    ];
    let rows = workload(6000);
    for content in [squid(&rows).into_bytes(), oracle(&rows)] {
        let clean = quick(&content);
        for (codec, compress) in codecs {
            let (first, second) = content.split_at(content.len() / 2);
            let packed = [compress(first), compress(second)].concat();
            assert_eq!(quick(&packed), clean, "{codec}");
            let cut = Folder::with(&packed[..packed.len() - 100]).error("trace");
            assert_says(cut, &format!("the {codec} data is damaged or cut off"));
        }
    }
}

#[test]
fn standard_input_and_pipes_are_read_like_files() {
    let content = squid(&workload(6000));
    let clean = quick(&content);
    for name in ["-", "/dev/stdin"] {
        let folder = Folder::new();
        let evictd = folder.command(&format!("{name} {QUICK} --json"));
        let output = succeeded(with_stdin(evictd, &gzip(content.as_bytes())));
        assert_eq!(
            results(&serde_json::from_str(&output).unwrap()),
            results(&clean)
        );
    }
}

#[test]
fn rotated_files_are_put_in_time_order() {
    let rows = workload(3000);
    let folder = Folder::new()
        .and("log", squid(&rows[2000..]))
        .and("log.1", squid(&rows[1000..2000]))
        .and("log.2", "")
        .and("log.10.gz", gzip(squid(&rows[..1000]).as_bytes()));
    let report = folder.json(&format!("log log.1 log.10.gz log.2 {QUICK}"));
    assert_eq!(results(&report), results(&quick(squid(&rows))));
    assert_eq!(report["warnings"], json!(["log.2 is empty"]));
}

#[test]
fn columns_are_chosen_by_name_or_number() {
    let content = csv(&workload(500));
    let clean = quick(&content);
    let (_, body) = content.split_once('\n').unwrap();
    let folder = Folder::new()
        .and("named", format!("When,Link,Octets,Wait (ms)\n{body}"))
        .and("bare", body);
    for arguments in [
        "named --columns key=link,size=Octets,latency=wait_ms",
        "named --columns key=2,size=3,latency=4",
        "bare --columns time=1,key=2,size=3,latency=4",
    ] {
        assert_eq!(
            results(&folder.json(&format!("{arguments} {QUICK}"))),
            results(&clean),
            "{arguments}"
        );
    }
    assert_says(folder.error("named"), "--columns");
    assert_says(folder.error("bare"), "--columns");
    assert_says(
        folder.error("named --columns key=link,size=bytes"),
        "When,Link,Octets",
    );
    assert_says(
        folder.error("named --columns weight=3"),
        "the roles are key, size",
    );
}

#[test]
fn replaying_while_reading_equals_replaying_afterwards() {
    let folder = Folder::with(csv(&workload(25_000)));
    for policy in ["auto:goal=latency", "lppb-r2:idle=20m"] {
        let spooled = folder.json(&format!("trace --policy {policy} --capacity 5%"));
        let bytes = &results(&spooled)[0]["capacity"];
        assert_eq!(
            folder.json(&format!("trace --policy {policy} --capacity {bytes}")),
            spooled
        );
    }
}

#[test]
fn memory_does_not_grow_with_requests() {
    // Four million requests would take 128 MB to hold.
    let folder = Folder::with(gzip(&oracle(&workload(40_000))).repeat(100));
    let mut capped = std::process::Command::new("prlimit");
    capped
        .current_dir(&folder.0)
        .args(["--data=64000000", EVICTD, "simulate", "trace", "--json"]);
    capped.args(["--policy", "lru", "--policy", "belady", "--capacity", "30%"]);
    assert_says(succeeded(capped.output().unwrap()), "\"requests\": 4000000");
}
