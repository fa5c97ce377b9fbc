//! Whatever parses must be written as one line that parses to the same.

use evictd::internals::Spec;
use evictd_protocol::{Query, Reply, Request};

pub fn check(input: &[u8]) {
    for line in input.split(|byte| *byte == b'\n') {
        if let Ok(Some(request)) = Request::parse(line) {
            check_request(request);
        }
        if let Some(reply) = Reply::parse(line) {
            let mut written = Vec::new();
            reply.write(&mut written);
            let line = only_line(&written);
            // Other replies are text for people, in which control characters become spaces.
            if let Reply::Victims(before) = reply {
                let Some(Reply::Victims(after)) = Reply::parse(line) else {
                    panic!("written victims do not parse");
                };
                assert!(before.keys().eq(after.keys()));
                assert_eq!(before.keys().count(), before.count as usize);
            }
        }
    }
}

fn check_request(request: Request) {
    let mut written = Vec::new();
    let outcome = match request {
        Request::Event(event) => event.write(&mut written),
        Request::Query(query) => query.write(&mut written),
    };
    // The parser accepts some words that only the daemon refuses, and the writer rejects those.
    match outcome {
        Ok(()) => match (request, Request::parse(only_line(&written))) {
            // The spaces between specs are not kept.
            (
                Request::Query(Query::Shadows { specs, all }),
                Ok(Some(Request::Query(Query::Shadows {
                    specs: again,
                    all: all_again,
                }))),
            ) => assert!(specs.iter().eq(again.iter()) && all == all_again),
            (_, again) => assert_eq!(again, Ok(Some(request))),
        },
        Err(_) => assert!(written.is_empty() && matches!(request, Request::Query(_))),
    }
    if let Request::Query(Query::Policy {
        spec: Some(text), ..
    }) = request
        && let Ok(spec) = text.parse::<Spec>()
    {
        spec.build();
        assert_eq!(spec.to_string().parse::<Spec>().ok(), Some(spec));
    }
}

fn only_line(written: &[u8]) -> &[u8] {
    let line = written.strip_suffix(b"\n").expect("a line ends in LF");
    assert!(!line.contains(&b'\n'));
    line
}
