//! Whatever a peer sends, it gets the specified answer in bounded memory, and the others go on.

use std::io::Write;

use anyhow::Result;
use evictd_protocol::{Code, Query};
use evictd_testkit::daemon::Daemon;
use evictd_testkit::process::wait_until;

use crate::wire::Wire;
use crate::{EVICTD, assert_has, complaint, feed, fill};

const MEMORY_CAP: usize = 48 << 20;

/// A daemon that dies if its data segment ever exceeds the cap.
fn capped(config: &str) -> Result<Daemon> {
    let mut daemon = Daemon::prepare(EVICTD, &[])?;
    daemon.configure(config)?;
    let mut command = daemon.wrapped_command(&["prlimit", &format!("--data={MEMORY_CAP}")]);
    command.args(["serve", "--policy", "lru"]);
    daemon.launch_with(command)?;
    Ok(daemon)
}

#[test]
fn a_malformed_event_gets_a_warning_and_changes_nothing() -> Result<()> {
    let daemon = capped("")?;
    let mut wire = Wire::to(&daemon);
    wire.send("ADMIT a 5\n\n");
    let long_key = format!("ADMIT {} 1", "k".repeat(8193));
    let mistakes = [
        ("ADMIT a -1", "bad-size"),
        ("SIZE a 99999999999999999999999", "bad-size"),
        ("SIZE a 281474976710656", "bad-size"),
        ("ADMIT a 1 latency=NaN", "bad-latency"),
        ("LATENCY a 1e99", "bad-latency"),
        ("HIT a\0", "bad-key"),
        (&long_key, "bad-key"),
        ("REMOVE a b", "syntax"),
    ];
    for ((line, code), number) in mistakes.into_iter().zip(3..) {
        assert_has(&wire.ask(line), &format!("WARN {number} {code} "));
    }
    wire.expect("EXPLAIN a", "size=5 refs=1");
    wire.expect("STATS", "objects=1 admits=1 hits=0 rejected=8");
    Ok(())
}

#[test]
fn keys_are_any_bytes_up_to_the_limit_but_other_words_are_text() -> Result<()> {
    let daemon = capped("")?;
    let mut wire = Wire::to(&daemon);
    let longest = "k".repeat(8192);
    assert_eq!(
        wire.ask(b"ADMIT \xff\xfe=1 5\nEVICT 1"),
        r"VICTIMS 1 5 \xff\xfe=1"
    );
    assert_eq!(
        wire.ask(format!("ADMIT {longest} 5\nEVICT 1")),
        format!("VICTIMS 1 5 {longest}")
    );
    assert_has(&wire.ask(b"\xff\xfe"), "ERR unknown-verb ");
    assert_has(&wire.ask(b"POLICY \xff"), "ERR bad-policy ");
    assert_has(&wire.ask(b"HELLO 1 \xff"), "ERR bad-name ");
    assert_has(
        &wire.ask(format!("HELLO 1 {}", "n".repeat(129))),
        "ERR bad-name ",
    );
    Ok(())
}

#[test]
fn the_largest_sizes_add_up_without_harm() -> Result<()> {
    let daemon = capped("")?;
    let mut wire = Wire::to(&daemon);
    assert_eq!(wire.ask("POLICY auto"), "OK auto");
    (0..70_000).for_each(|key| {
        wire.send(format!(
            "ADMIT {key} 281474976710655 latency=1e9\nHIT {key}\n"
        ))
    });
    assert_has(&wire.ask("EVICT 1"), "VICTIMS 1 281474976710655 ");
    assert_has(&daemon.run(&["status"])?, "69,999 objects");
    Ok(())
}

#[test]
fn an_overlong_line_is_refused_before_its_end_and_never_stored() -> Result<()> {
    let daemon = capped("")?;
    let mut wire = Wire::to(&daemon);
    let megabyte = vec![b'x'; 1 << 20];
    for (verb, answer) in [("HIT ", "WARN 1 too-long "), ("EXPLAIN ", "ERR too-long ")] {
        wire.send(verb);
        wire.send(&megabyte);
        assert_has(&wire.line(), answer);
        (0..(2 * MEMORY_CAP) >> 20).for_each(|_| wire.send(&megabyte));
        assert_eq!(wire.ask("\nPING"), "OK");
    }
    Ok(())
}

#[test]
fn half_a_line_at_disconnect_has_no_effect() -> Result<()> {
    let daemon = capped("")?;
    let mut wire = Wire::to(&daemon);
    wire.send("ADMIT a 1000\nADMIT b 10");
    assert_eq!(
        wire.finish(),
        ["WARN 2 syntax the last line has no line ending"]
    );
    Wire::to(&daemon).expect("STATS", "objects=1 bytes=1000 rejected=1");
    Ok(())
}

#[test]
fn warnings_to_a_peer_that_only_writes_are_few_but_all_are_counted() -> Result<()> {
    let daemon = capped("")?;
    let mut wire = Wire::to(&daemon);
    wire.send("HIT\n".repeat(10_000));
    let warnings = wire.finish().len();
    assert!((100..1000).contains(&warnings), "{warnings}");
    assert_eq!(daemon.stat("default", "rejected")?, 10_000);
    Ok(())
}

#[test]
fn a_peer_that_never_reads_its_replies_is_not_read_from() -> Result<()> {
    let daemon = capped("")?;
    let mut wire = Wire::to(&daemon);
    wire.stream()
        .set_write_timeout(Some(std::time::Duration::from_millis(500)))?;
    let queries = "STATS\n".repeat(1000);
    let batches = (0..10_000)
        .take_while(|_| wire.stream().write_all(queries.as_bytes()).is_ok())
        .count();
    assert!(batches < 1000, "{batches}");
    fill(&mut feed(&daemon, "other")?, 0..10)?;
    assert!((0..batches * 1000).all(|_| wire.line().starts_with("OK objects=0 ")));
    Ok(())
}

#[test]
fn objects_past_the_limit_are_refused_and_take_no_memory() -> Result<()> {
    let daemon = capped("limits.objects = 1000")?;
    let mut client = feed(&daemon, "a")?;
    fill(&mut client, 0..1_000_000)?;
    assert_has(
        &client.take_warning().unwrap(),
        "limit the cache holds its limit of 1000 objects",
    );
    assert_has(client.ask(Query::Stats)?, "objects=1000 ");
    assert_eq!(daemon.stat("a", "rejected")?, 999_000);
    Ok(())
}

#[test]
fn caches_past_the_limit_are_refused() -> Result<()> {
    let daemon = capped("")?;
    let mut wire = Wire::to(&daemon);
    let created =
        (0..1100).filter(|number| wire.ask(format!("HELLO 1 {number}")).starts_with("OK"));
    assert_eq!(created.count(), 1024);
    assert_eq!(
        wire.ask("HELLO 1 more"),
        "ERR limit evictd holds at most 1024 caches (limits.caches)"
    );
    assert_eq!(wire.ask("HELLO 1 7"), "OK version=1 cache=7");
    Ok(())
}

#[test]
fn connections_past_the_limit_are_told_so_and_closed() -> Result<()> {
    let daemon = capped("limits.connections = 3")?;
    let mut held = Vec::new();
    // The harness's own connection may still be counted for a moment.
    wait_until("three connections", || {
        held.extend(feed(&daemon, "a"));
        held.len() == 3
    })?;
    for _ in 0..2000 {
        assert!(
            daemon
                .connect()?
                .ask(Query::Ping)
                .unwrap_err()
                .is(Code::Limit)
        );
    }
    assert_has(&complaint(&daemon, &["status"])?, "limits.connections");
    held.pop();
    wait_until("room for one more", || feed(&daemon, "a").is_ok())
}

#[test]
fn a_configuration_past_the_limit_is_refused_unread() -> Result<()> {
    let daemon = Daemon::prepare(EVICTD, &[])?;
    std::fs::File::create(daemon.path("evictd.toml"))?.set_len(1 << 30)?;
    let mut command = daemon.wrapped_command(&["prlimit", &format!("--data={MEMORY_CAP}")]);
    let output = command.arg("check-config").output()?;
    assert_has(&String::from_utf8(output.stderr)?, "larger than 1 MiB");
    Ok(())
}
