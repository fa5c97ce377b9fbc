//! Any bytes give an error that is safe to print, or requests that add up to their summary.

use evictd::internals::{Options, Trace};
use evictd_protocol::{MAX_LATENCY_MS, MAX_SIZE_BYTES};

const COLUMNS: [Option<&str>; 4] = [
    None,
    None,
    Some("time=1,key=2,size=3"),
    Some("key=url,latency=4"),
];

pub fn check(input: &[u8]) {
    // The length chooses the flags, so that any real log is a seed as it is.
    let columns = COLUMNS[input.len() / 2 % COLUMNS.len()];
    let options = Options {
        columns: columns
            .map(|text| text.parse().unwrap())
            .unwrap_or_default(),
        skip_unreadable: input.len() % 2 == 1,
    };
    let (mut requests, mut bytes, mut time_ms) = (0, 0, 0);
    let outcome = Trace::from_bytes(input.to_vec(), options).and_then(|trace| {
        trace.read(|batch, _| {
            for request in batch {
                assert!((1..=MAX_SIZE_BYTES).contains(&request.size));
                assert!((0.0..=MAX_LATENCY_MS).contains(&request.delay_ms));
                assert!(request.time_ms >= time_ms);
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
            assert_eq!(
                (summary.requested.requests, summary.requested.bytes),
                (requests, bytes)
            );
            assert_eq!(
                summary.objects + summary.new_versions + summary.repeated.requests,
                requests
            );
            assert!((1..=bytes).contains(&summary.unique_bytes.into()));
            summary
                .files
                .into_iter()
                .map(|file| file.description)
                .chain(summary.warnings)
                .collect()
        }
        Err(error) => vec![format!("{error:#}")],
    };
    assert!(
        !messages.concat().contains(char::is_control),
        "{messages:?}"
    );
}
