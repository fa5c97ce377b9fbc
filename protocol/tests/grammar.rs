//! The parser and the writer against the specification and each other.

use evictd_protocol::{
    Access, Code, Event, Fetch, Lifetime, Limits, MAX_LINE_BYTES, MAX_SIZE_BYTES, MAX_VICTIMS,
    Mode, Query, Reason, Reply, Request, Specs, Victims, is_valid_key,
};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn parse(line: &[u8]) -> Request<'_> {
    Request::parse(line).unwrap().unwrap()
}

fn written(request: Request<'_>) -> Vec<u8> {
    let mut line = Vec::new();
    match request {
        Request::Event(event) => event.write(&mut line).unwrap(),
        Request::Query(query) => query.write(&mut line).unwrap(),
    }
    assert_eq!(line.pop(), Some(b'\n'));
    line
}

#[test]
fn case_spacing_line_endings_and_unknown_fields_do_not_matter() {
    let admit = Request::Event(Event::Admit {
        key: b"k",
        size: 5,
        latency_ms: Some(1.5),
    });
    assert_eq!(parse(b"  aDmit  k 5 colour=red latency=1.5 \r"), admit);
    assert_eq!(Request::parse(b"  \r"), Ok(None));
}

#[test]
fn arguments_may_look_like_fields() {
    assert_eq!(
        parse(b"HIT latency=5"),
        Request::Event(Event::Hit { key: b"latency=5" })
    );
    let policy = |spec, all| Request::Query(Query::Policy { spec, all });
    assert_eq!(
        parse(b"POLICY luv:lambda=1 all=true"),
        policy(Some("luv:lambda=1"), true)
    );
    assert_eq!(parse(b"POLICY future=1"), policy(None, false));
    let shadows = Query::Shadows {
        specs: Specs("lru luv:lambda=1"),
        all: true,
    };
    assert_eq!(
        parse(b"SHADOWS lru luv:lambda=1 all=true"),
        Request::Query(shadows)
    );
}

#[test]
fn the_lines_for_names_and_purges_are_written_as_they_are_parsed() {
    for line in [
        "NAME k a=b",
        "FETCHING k /a",
        "READY 7",
        "PURGED k",
        "UNNAMED 9",
        "PURGES 9",
        "LIST *a=b from=5",
        "PURGE *",
    ] {
        assert_eq!(written(parse(line.as_bytes())), line.as_bytes());
        let verb = line.split(' ').next().unwrap();
        assert!(Request::parse(verb.as_bytes()).is_err(), "{verb}");
    }
}

#[test]
fn max_has_a_default_and_a_cap() {
    let evict = |max| {
        Request::Query(Query::Evict {
            bytes: 1,
            max,
            stored: false,
        })
    };
    assert_eq!(parse(b"EVICT 1"), evict(1024));
    assert_eq!(parse(b"EVICT 1 max=99999999999"), evict(MAX_VICTIMS));
}

#[test]
fn each_mistake_has_its_code_and_knows_whether_it_was_an_event() {
    let long_key = format!("HIT {}", "k".repeat(8193));
    let long_event = format!("HIT k pad={}", "x".repeat(MAX_LINE_BYTES));
    let long_query = format!("PING pad={}", "x".repeat(MAX_LINE_BYTES));
    for (line, code, is_event) in [
        ("FETCH k", Code::UnknownVerb, false),
        ("HIT", Code::BadKey, true),
        ("HIT a\x01b", Code::BadKey, true),
        ("HIT a b", Code::Syntax, true),
        (&long_key, Code::BadKey, true),
        (&long_event, Code::TooLong, true),
        (&long_query, Code::TooLong, false),
        ("ADMIT k -1", Code::BadSize, true),
        ("ADMIT k +1", Code::BadSize, true),
        ("ADMIT k 1.5", Code::BadSize, true),
        ("ADMIT k 281474976710656", Code::BadSize, true),
        ("ADMIT k 18446744073709551616", Code::BadSize, true),
        ("ADMIT k 1 latency=NaN", Code::BadLatency, true),
        ("LATENCY k inf", Code::BadLatency, true),
        ("LATENCY k -1", Code::BadLatency, true),
        ("ADMIT k 1 ttl=-1", Code::Syntax, true),
        ("ADMIT k 1 ttl=1 grace=NaN", Code::Syntax, true),
        ("ADMIT k 1 bytes=281474976710656", Code::BadSize, true),
        ("ADMIT k 1 background=1", Code::Syntax, true),
        ("HAVE k 1 ttl=soon", Code::Syntax, true),
        ("HIT k passes=yes", Code::Syntax, true),
        ("MISS", Code::BadKey, true),
        ("MISS k size=-1", Code::BadSize, true),
        ("REMOVE k reason=bored", Code::Syntax, true),
        ("LIMITS bytes=1G", Code::BadSize, false),
        ("LIMITS inactive=-1", Code::Syntax, false),
        ("SUSPEND \x1b[2J", Code::Syntax, false),
        ("EVICT -1", Code::BadSize, false),
        ("EVICT 1 stored=yes", Code::Syntax, false),
        ("FORGET", Code::BadName, false),
        ("FORGET a b", Code::Syntax, false),
        ("HELLO 2 a", Code::BadVersion, false),
        ("HELLO 1 a\"b", Code::BadName, false),
    ] {
        let error = Request::parse(line.as_bytes()).unwrap_err();
        assert_eq!((error.code, error.is_event), (code, is_event), "{line:.40}");
    }
}

#[test]
fn text_cannot_inject_a_second_line() {
    let mut out = b"PING\n".to_vec();
    assert!(Event::Hit { key: b"a\nQUIT" }.write(&mut out).is_err());
    assert!(
        Query::Policy {
            spec: Some("lru all=true"),
            all: false
        }
        .write(&mut out)
        .is_err()
    );
    assert!(
        Query::Shadows {
            specs: Specs("lru\nQUIT"),
            all: false
        }
        .write(&mut out)
        .is_err()
    );
    Reply::Err {
        code: "syntax",
        message: "a\nOK",
    }
    .write(&mut out);
    assert_eq!(out, b"PING\nERR syntax a OK\n");
}

#[test]
fn replies_survive_the_wire_and_miscounted_victims_do_not() {
    for reply in [
        Reply::Ok(""),
        Reply::Ok("a=1 b=2"),
        Reply::Victims(Victims::new(0, 0, b"")),
        Reply::Victims(Victims::new(2, 9, b"a \xff")),
        Reply::Err {
            code: "limit",
            message: "too many",
        },
        Reply::Warn {
            line: 7,
            code: "bad-key",
            message: "no good",
        },
    ] {
        let mut line = Vec::new();
        reply.write(&mut line);
        assert_eq!(Reply::parse(line.strip_suffix(b"\n").unwrap()), Some(reply));
    }
    for line in [
        "",
        "VICTIMS 2 9 a",
        "VICTIMS 1 9 a b",
        "VICTIMS 1 9 a\x01",
        "HTTP/1.1 400",
    ] {
        assert_eq!(Reply::parse(line.as_bytes()), None, "{line:?}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn what_is_written_parses_back(
        key in vec(prop_oneof![0x21..0x7fu8, 0x80..=0xffu8], 1..40),
        size in 0..=MAX_SIZE_BYTES,
        latency_ms in 0f32..1e9,
        max in 0..MAX_VICTIMS,
        flag: bool,
    ) {
        let key = &key[..];
        let grace = if flag { f32::INFINITY } else { 0.0 };
        let lifetime = Lifetime { ttl: latency_ms, age: 0.25, grace, revalidate: 7.0 };
        let (bytes, some_lifetime) = (flag.then_some(size), Some(lifetime));
        let access = Access { bytes, passes: flag, failed: !flag, lifetime: some_lifetime };
        let fetch = Fetch {
            bytes, revalidated: flag, background: !flag, uncounted: flag, lifetime: some_lifetime,
        };
        let mut limits = Limits::new(size, size / 2);
        (limits.keys, limits.overhead, limits.min_uses) = (bytes, Some(max), Some(3));
        (limits.inactive, limits.evictions_per_second) = (Some(latency_ms), Some(0.5));
        limits.evictions_per_store = Some(max);
        (limits.drops_expired, limits.front, limits.passes_ranges) = (flag, !flag, flag);
        let events = [
            Event::Fetched { key, size, latency_ms: None, origin: flag.then_some(b"o"), fetch },
            Event::Served { key, access },
            Event::Miss { key, size: bytes, access, uncounted: flag },
            Event::Left { key, reason: if flag { Reason::Expired } else { Reason::Inactive } },
            Event::Left { key, reason: Reason::Purged },
            Event::HaveUntil { key, size, refs: flag.then_some(max), lifetime },
            Event::Admit { key, size, latency_ms: flag.then_some(latency_ms) },
            Event::AdmitFrom { key, size, latency_ms: flag.then_some(latency_ms), origin: b"a=b:80" },
            Event::Hit { key },
            Event::Touch { key },
            Event::MeasuredHit { key, bytes: size },
            Event::Size { key, size },
            Event::Latency { key, latency_ms },
            Event::Remove { key, evicted: flag },
            Event::Keep { key },
            Event::Resync,
            Event::Have { key, size, refs: flag.then_some(max) },
            Event::Resynced,
            Event::Fallbacks { count: size },
            Event::InTransit { bytes: size },
        ];
        let queries = [
            Query::Feed { cache: "a/b", mode: Mode::Watch, feeder: "f1" },
            Query::Hello { cache: "a/b", create: flag, mode: Mode::Watch },
            Query::Evict { bytes: size, max, stored: flag },
            Query::Policy { spec: flag.then_some("a:b=c"), all: !flag },
            Query::Shadows { specs: Specs(if flag { "a b:c=d" } else { "" }), all: flag },
            Query::Explain { key },
            Query::Limits(limits),
            Query::Limits(Limits::default()),
            Query::Suspend { reason: if flag { "it hears no hits, a=b" } else { "" } },
            Query::Forget { cache: "a/b" },
            Query::Stats, Query::Caches, Query::Report, Query::Ping, Query::Save, Query::Quit,
        ];
        for request in events.map(Request::Event).into_iter().chain(queries.map(Request::Query)) {
            let line = written(request);
            prop_assert_eq!(parse(&line), request);
        }
    }

    #[test]
    fn the_fast_key_check_agrees_with_the_plain_one(
        key in vec(prop_oneof![20 => 0x21..=0xffu8, 1 => 0..=0x21u8, 1 => 0x7e..=0x80u8], 1..30),
    ) {
        let plain = key.iter().all(|byte| !byte.is_ascii_control() && *byte != b' ');
        prop_assert_eq!(is_valid_key(&key), plain);
    }
}
