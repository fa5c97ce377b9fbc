//! Each verb does what protocol/README.md says.

use anyhow::Result;
use evictd_protocol::{MAX_VICTIMS, Query};
use evictd_testkit::process::wait_until;

use crate::wire::Wire;
use crate::{assert_has, feed, fill, serve};

const LRU: &[&str] = &["--policy", "lru"];

#[test]
fn the_dialogue_in_the_specification_is_true() -> Result<()> {
    let page = include_str!("../../protocol/README.md");
    let dialogue = page
        .lines()
        .skip_while(|line| !line.starts_with("$ socat"))
        .skip(1);
    let (replies, requests): (Vec<_>, Vec<_>) = dialogue
        .take_while(|line| *line != "```")
        .partition(|line| line.starts_with("OK") || line.starts_with("VICTIMS"));
    let daemon = serve(&[])?;
    let mut wire = Wire::to(&daemon);
    wire.send(requests.join("\n") + "\n");
    assert_eq!(wire.finish(), replies);
    assert_eq!(replies.len(), 2);
    Ok(())
}

#[test]
fn evict_stops_at_the_bytes_the_max_or_the_end() -> Result<()> {
    let daemon = serve(LRU)?;
    let mut wire = Wire::to(&daemon);
    wire.send("ADMIT a 10\nadmit b 20\r\n\nADMIT c 30 later=1\nADMIT d 5000000000\nHIT a\n");
    assert_eq!(wire.ask("EVICT 0"), "VICTIMS 0 0");
    assert_eq!(wire.ask("EVICT 21"), "VICTIMS 2 50 b c");
    assert_eq!(
        wire.ask("EVICT 18446744073709551615 max=1"),
        "VICTIMS 1 5000000000 d"
    );
    assert_eq!(wire.ask("EVICT 99"), "VICTIMS 1 10 a");
    assert_eq!(wire.ask("EVICT 99"), "VICTIMS 0 0");
    wire.expect(
        "STATS",
        "objects=0 bytes=0 hits=1 admits=4 evictions=4 aged=0 rejected=0 policy=lru",
    );
    Ok(())
}

#[test]
fn an_eviction_of_many_time_slices_is_one_line_in_order() -> Result<()> {
    let daemon = serve(LRU)?;
    let mut client = feed(&daemon, "a")?;
    fill(&mut client, 0..100_000)?;
    let mut next = 0..;
    // Stop at `max`, at `bytes` exactly where a time slice ends, and at the empty cache.
    for (bytes, max, expected) in [
        (u64::MAX, 5000, 5000),
        (409_600, MAX_VICTIMS, 4096),
        (u64::MAX, MAX_VICTIMS, 90_904),
    ] {
        let victims = client.evict(bytes, max, false)?;
        assert_eq!(
            (victims.count, victims.bytes),
            (expected, u64::from(expected) * 100)
        );
        assert!(
            victims
                .keys()
                .zip(&mut next)
                .all(|(key, number)| key == number.to_string().as_bytes())
        );
    }
    Ok(())
}

#[test]
fn late_facts_are_no_references_and_keep_brings_history_back() -> Result<()> {
    let daemon = serve(&["--policy", "lppb-r2"])?;
    let mut wire = Wire::to(&daemon);
    wire.expect(
        "ADMIT a 1\nHIT a\nSIZE a 7\nLATENCY a 2.5\nEXPLAIN a",
        "size=7 refs=2 latency=2.5",
    );
    assert_eq!(wire.ask("EVICT 1"), "VICTIMS 1 7 a");
    assert_has(&wire.ask("EXPLAIN a"), "ERR unknown-key ");
    wire.expect("KEEP a\nADMIT a 9\nEXPLAIN a", "size=9 refs=3");
    wire.expect(
        "REMOVE a\nHIT a\nFALLBACKS 4\nSTATS",
        "objects=0 kept=1 removes=1 unknown_hits=1 fallbacks=4",
    );
    Ok(())
}

#[test]
fn a_resync_keeps_history_adds_the_new_and_drops_the_rest() -> Result<()> {
    let daemon = serve(LRU)?;
    let mut wire = Wire::to(&daemon);
    wire.send("ADMIT known 1\nHIT known\nADMIT gone 1\n");
    wire.send("RESYNC\nHAVE known 2\nHAVE new 3 refs=5\nADMIT meanwhile 4\nRESYNCED\n");
    wire.expect("STATS", "objects=3 bytes=9");
    wire.expect("EXPLAIN known", "size=2 refs=2");
    wire.expect("EXPLAIN new", "refs=5");
    Ok(())
}

#[test]
fn a_resync_that_is_cut_short_or_overtaken_drops_nothing() -> Result<()> {
    let daemon = serve(LRU)?;
    let (mut first, mut second) = (Wire::to(&daemon), Wire::to(&daemon));
    assert_eq!(first.ask("ADMIT a 1\nRESYNC\nPING"), "OK");
    second.send("RESYNC\n");
    assert!(second.finish().is_empty());
    assert_has(&first.ask("RESYNCED"), "WARN 4 no-resync ");
    assert_has(&first.ask("RESYNC\nHELLO 1 default"), "OK ");
    assert_has(&first.ask("RESYNCED"), "WARN 7 no-resync ");
    assert_has(&first.ask("HAVE b 1"), "WARN 8 no-resync ");
    first.expect("STATS", "objects=1");
    Ok(())
}

#[test]
fn named_caches_are_separate_and_inspecting_creates_none() -> Result<()> {
    let daemon = serve(LRU)?;
    let mut wire = Wire::to(&daemon);
    assert_has(&wire.ask("HELLO 1 a create=false"), "ERR no-cache ");
    assert_eq!(wire.ask("PING"), "OK");
    assert_eq!(wire.ask("CACHES"), "OK");
    fill(&mut feed(&daemon, "b")?, 0..2)?;
    fill(&mut feed(&daemon, "a")?, 0..3)?;
    assert_eq!(
        (daemon.stat("a", "objects")?, daemon.stat("b", "objects")?),
        (3, 2)
    );
    wire.expect("STATS", "objects=0");
    assert_eq!(wire.ask("CACHES"), "OK a b default");
    Ok(())
}

#[test]
fn only_a_hello_that_may_create_sets_the_mode() -> Result<()> {
    let daemon = serve(LRU)?;
    let mut wire = Wire::to(&daemon);
    for (hello, mode) in [
        ("a mode=watch", "watch"),
        ("a create=false", "watch"),
        ("a", "govern"),
    ] {
        assert_eq!(wire.ask(format!("HELLO 1 {hello}")), "OK version=1 cache=a");
        wire.expect("STATS", &format!("mode={mode}"));
    }
    Ok(())
}

#[test]
fn pipelined_queries_are_answered_in_order_until_quit() -> Result<()> {
    let daemon = serve(LRU)?;
    let mut wire = Wire::to(&daemon);
    wire.send(
        "ADMIT a 1\nPOLICY fifo\nFETCH\nSHADOWS none\nSAVE\nEVICT 1\nQUIT\nADMIT b 1\nPING\n",
    );
    for start in [
        "OK fifo",
        "ERR unknown-verb ",
        "OK none",
        "ERR save-failed ",
        "VICTIMS 1 1 a",
        "OK",
    ] {
        let line = wire.line();
        assert!(line.starts_with(start), "{line}");
    }
    assert_eq!(wire.line(), "");
    assert_eq!(daemon.stat("default", "admits")?, 1);
    Ok(())
}

#[test]
fn events_count_even_if_the_peer_leaves_without_reading() -> Result<()> {
    let daemon = serve(LRU)?;
    let events: String = (0..20_000).map(|key| format!("ADMIT {key} 1\n")).collect();
    Wire::to(&daemon).send(format!("HELLO 1 a\n{events}PING\nADMIT last 1\n"));
    wait_until("all events", || {
        daemon
            .stat("a", "objects")
            .is_ok_and(|objects| objects == 20_001)
    })
}

#[test]
fn many_connections_share_one_cache() -> Result<()> {
    let daemon = serve(&[])?;
    let mut clients = (0..300)
        .map(|_| feed(&daemon, "a"))
        .collect::<Result<Vec<_>>>()?;
    for (number, client) in (0..).zip(&mut clients) {
        fill(client, number * 10..number * 10 + 10)?;
    }
    assert_has(clients[0].ask(Query::Stats)?, "objects=3000 ");
    assert_eq!(daemon.report()?["caches"][0]["connections"], 300);
    drop(clients);
    wait_until("the connections to end", || {
        daemon.report().is_ok_and(|it| it["connections"] == 1)
    })
}

#[test]
fn aging_runs_on_its_timer_without_any_event() -> Result<()> {
    let daemon = serve(&["--policy", "lppb-r2:idle=50ms", "--aging-period", "10ms"])?;
    let mut wire = Wire::to(&daemon);
    assert_eq!(wire.ask("ADMIT a 1\nHIT a\nHIT a\nHIT a\nPING"), "OK");
    wait_until("the count to fall to 1", || {
        wire.ask("EXPLAIN a").contains(" refs=1 ")
    })?;
    wire.expect("STATS", "aged=2");
    let status = daemon.run(&["status"])?;
    assert_has(&status, "the last pass, ");
    assert_has(&status, "an object may be idle for ");
    Ok(())
}

#[test]
fn a_quiet_origin_is_aged_and_a_busy_one_is_not() -> Result<()> {
    let policy = "lppb-r2:idle=never,origin_idle=6";
    let daemon = serve(&["--policy", policy, "--aging-period", "10ms"])?;
    let mut wire = Wire::to(&daemon);
    let popular =
        |key: &str| format!("ADMIT {key} 1 origin={key}\n") + &format!("HIT {key}\n").repeat(4);
    let events = popular("quiet") + &popular("busy") + &"ADMIT other 1 origin=busy\n".repeat(4);
    assert_eq!(wire.ask(&(events + "PING")), "OK");
    wait_until("the count to fall to 2", || {
        wire.ask("EXPLAIN quiet").contains(" refs=2 ")
    })?;
    wire.expect("EXPLAIN busy", "refs=5");
    Ok(())
}
