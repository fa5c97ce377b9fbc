//! Any bytes give an error that is safe to print, or requests that add up to their summary.

use evictd::internals::{Options, Trace};
use evictd_protocol::{MAX_LATENCY_MS, MAX_SIZE_BYTES};

const COLUMNS: [Option<&str>; 4] = [
    None,
    None,
    Some("time=1,key=2,size=3"),
    Some("key=url,latency=4"),
];

/// If an input starts with this mark, the rest of its first line is the value of `--log-format`.
const FORMAT_MARK: &[u8] = b"format ";

pub fn check(input: &[u8]) {
    // The length chooses the other flags, so that any real log is a seed as it is.
    let columns = COLUMNS[input.len() / 2 % COLUMNS.len()];
    let mut options = Options {
        replays_unsized: false,
        without_slices: false,
        columns: columns
            .map(|text| text.parse().unwrap())
            .unwrap_or_default(),
        log_format: None,
        skip_unreadable: input.len() % 2 == 1,
    };
    let mut input = input;
    if let Some(rest) = input.strip_prefix(FORMAT_MARK) {
        let format;
        (format, input) = rest.split_at(rest.iter().take_while(|byte| **byte != b'\n').count());
        options.log_format = String::from_utf8_lossy(format).parse().ok();
    }
    let (mut requests, mut bytes, mut time_ms) = (0, 0, 0);
    let outcome = Trace::from_bytes(input.to_vec(), options).and_then(|trace| {
        trace.read(|batch, _| {
            for request in batch {
                assert!((1..=MAX_SIZE_BYTES).contains(&request.size));
                assert!((0.0..=MAX_LATENCY_MS).contains(&request.delay_ms));
                assert!(request.time_ms >= time_ms);
                assert!(
                    request.sent == request.size
                        || (request.sent < request.size && !request.is_whole)
                );
                (requests, bytes, time_ms) = (
                    requests + 1,
                    bytes + u128::from(request.size),
                    request.time_ms,
                );
            }
            Ok(())
        })
    });
    let messages = match outcome {
        Ok(summary) => {
            let (all, requested) = (&summary.all, summary.requested.all());
            assert_eq!(
                (requested.requests, requested.object_bytes),
                (requests, bytes)
            );
            assert_eq!(
                all.objects + all.new_versions + summary.repeated.all().requests,
                requests
            );
            assert!((1..=bytes).contains(&all.unique_bytes.into()));
            assert!(summary.whole.objects <= all.objects);
            let shown = summary.files.into_iter().flat_map(|file| {
                [
                    Some(file.description),
                    file.fields,
                    file.example.map(|example| example.key),
                ]
            });
            shown.flatten().chain(summary.warnings).collect()
        }
        Err(error) => vec![format!("{error:#}")],
    };
    assert!(
        !messages.concat().contains(char::is_control),
        "{messages:?}"
    );
}
