//! The daemon's reports on the origin, and on a cache in which it has nothing to decide.

use anyhow::Result;
use evictd_testkit::daemon::Daemon;
use serde_json::json;

use crate::wire::Wire;
use crate::{assert_has, serve};

fn feeding(daemon: &Daemon, limits: &str) -> Wire {
    let mut wire = Wire::to(daemon);
    wire.expect("HELLO 1 web", "cache=web");
    wire.expect(&format!("LIMITS {limits}"), "evicts=evictd");
    wire
}

#[test]
fn each_request_counts_by_what_it_cost_the_origin() -> Result<()> {
    let daemon = serve(&[])?;
    let mut wire = feeding(&daemon, "bytes=1000000");
    wire.expect(
        "ADMIT a 4096 bytes=300 ttl=0 grace=inf revalidate=inf\n\
         HIT a bytes=300\nADMIT a 4096 bytes=300 ttl=0 revalidate=inf background=true\n\
         ADMIT a 4096 bytes=300 ttl=60 revalidated=true\nHIT a bytes=300\n\
         MISS b bytes=0 passes=true\nMISS b counted=false\nADMIT marker 10 counted=false\n\
         REMOVE a reason=inactive\nREMOVE marker reason=purged\nSTATS",
        "rejected=0",
    );
    let cache = &daemon.report()?["caches"][0];
    let names = [
        "requests",
        "origin_requests",
        "requested_bytes",
        "origin_bytes",
    ];
    assert_eq!(names.map(|name| cache[name].clone()), [5, 4, 1200, 600]);
    assert_eq!(
        (&cache["hit_ratio"], &cache["byte_hit_ratio"]),
        (&json!(0.2), &json!(0.5))
    );
    assert_eq!(
        cache["departures"],
        json!({"evicted": 0, "expired": 1, "inactive": 1, "purged": 1})
    );
    Ok(())
}

#[test]
fn the_gain_is_against_the_stated_room_and_is_withheld_where_it_cannot_be_known() -> Result<()> {
    let daemon = serve(&["--policy", "fifo"])?;
    let mut wire = feeding(&daemon, "bytes=3000 target=2000");
    wire.expect(
        "ADMIT a 1000 ttl=inf\nADMIT b 1000\nADMIT c 1000\nEVICT 1000",
        "VICTIMS 1 1000 a",
    );
    wire.expect("ADMIT a 1000\nPING", "OK");
    assert_eq!(
        daemon.report()?["caches"][0]["spared"],
        json!({"requests": -1, "bytes": -1000})
    );
    assert_has(
        &daemon.run(&["status"])?,
        "1 request more and 1000 B more than under the stock proxy",
    );

    wire.expect("SUSPEND hits are missing", "OK");
    assert_has(
        &daemon.run(&["status"])?,
        "unknown: the plugin has suspended",
    );
    wire.expect("SUSPEND", "OK");

    wire.expect("REMOVE b reason=purged\nPING", "OK");
    assert!(daemon.report()?["caches"][0]["spared"].is_null());
    assert_has(
        &daemon.run(&["status"])?,
        "unknown: many objects were purged",
    );
    Ok(())
}

#[test]
fn no_gain_is_claimed_on_a_loop_that_the_stock_proxy_might_just_hold() -> Result<()> {
    let seldom_evicting = "bytes=100000 evictions_per_second=0.001";
    for (limits, objects) in [("bytes=100000", 110), (seldom_evicting, 150)] {
        let daemon = serve(&["--policy", "lru"])?;
        let mut wire = feeding(&daemon, limits);
        for at in 0..1000 {
            let excess = if at < 100 { 0 } else { 1000 };
            wire.ask(format!(
                "ADMIT {} 1000 ttl=inf\nEVICT {excess}",
                at % objects
            ));
        }
        assert_has(&daemon.run(&["status"])?, "unknown: the requests loop");
    }
    Ok(())
}

#[test]
fn the_proxy_is_told_to_evict_for_itself_once_that_would_do_better() -> Result<()> {
    let daemon = serve(&[])?;
    let limits = "bytes=100000 target=90000";
    let mut wire = feeding(&daemon, limits);
    let mut victims = Vec::new();
    (0..100).for_each(|key| wire.send(format!("ADMIT {key} 1000\n")));
    for _ in 0..60 {
        victims
            .drain(..)
            .for_each(|key| wire.send(format!("ADMIT {key} 1000\n")));
        victims.extend(wire.ask("EVICT 10000").split(' ').skip(3).map(String::from));
    }
    wire.expect(&format!("LIMITS {limits}"), "evicts=proxy");
    assert_has(
        &daemon.run(&["status"])?,
        "would lately send the origin more requests",
    );
    Ok(())
}

#[test]
fn status_says_when_there_is_nothing_to_decide_and_when_the_plugin_has_stopped() -> Result<()> {
    let daemon = serve(&[])?;
    let leaving = |reason| {
        (0..30)
            .map(|key| format!("ADMIT {key} 1\nREMOVE {key} reason={reason}\n"))
            .collect()
    };
    for (limits, events, expected) in [
        ("keys=8000", String::new(), "no limit on its size"),
        ("bytes=1000", String::new(), "has never been full"),
        (
            "bytes=1000 inactive=600",
            String::new(),
            "inactive=10m may keep it so",
        ),
        ("bytes=1000", leaving("expired"), "most objects expire"),
        (
            "bytes=1000 inactive=3600",
            leaving("inactive"),
            "inactive=1h removes most objects",
        ),
        (
            "bytes=1000",
            "SUSPEND it hears no hits\n".into(),
            "stopped governing cache web: it hears no hits",
        ),
    ] {
        let mut wire = feeding(&daemon, limits);
        wire.expect(&(events + "PING"), "OK");
        assert_has(&daemon.run(&["status"])?, expected);
    }
    feeding(&daemon, "bytes=1000");
    assert!(daemon.report()?["caches"][0]["suspended"].is_null());
    Ok(())
}
