//! Two proxies that give their caches one name.

use anyhow::Result;
use evictd_testkit::daemon::Daemon;

use crate::serve;
use crate::wire::Wire;

/// Connects as `feeder`, and checks that it is given `cache`.
#[track_caller]
fn connect(daemon: &Daemon, feeder: &str, cache: &str) -> Wire {
    let mut wire = Wire::to(daemon);
    wire.expect(
        &format!("HELLO 1 web feeder={feeder}"),
        &format!("cache={cache}"),
    );
    wire
}

#[test]
fn each_keeps_its_own_cache_through_reconnects_and_restarts() -> Result<()> {
    let mut daemon = serve(&["--state-dir", "state"])?;
    let mut first = connect(&daemon, "first", "web");
    first.expect("ADMIT a 1\nSTATS", "objects=1");
    let mut second = connect(&daemon, "second", "web@2");
    second.expect("RESYNC\nHAVE b 5\nRESYNCED\nSTATS", "bytes=5");
    first.expect("STATS", "bytes=1");

    // While the first is away, the second does not move into its cache.
    first.finish();
    connect(&daemon, "second", "web@2");
    connect(&daemon, "first", "web").expect("STATS", "bytes=1");

    assert_eq!(second.ask("SAVE"), "OK");
    daemon.kill();
    daemon.launch()?;
    connect(&daemon, "second", "web@2").expect("STATS", "bytes=5");
    Ok(())
}

#[test]
fn connections_share_a_cache_on_purpose() -> Result<()> {
    let daemon = serve(&[])?;
    let mut first = connect(&daemon, "proxy", "web");
    first.expect("ADMIT a 1\nSTATS", "objects=1");
    connect(&daemon, "proxy", "web").expect("ADMIT b 1\nSTATS", "objects=2");
    let mut nameless = Wire::to(&daemon);
    nameless.expect("HELLO 1 web", "cache=web");
    nameless.expect("STATS", "objects=2");
    Ok(())
}

#[test]
fn a_proxy_that_is_made_anew_inherits_the_cache_of_the_one_that_is_gone() -> Result<()> {
    let daemon = serve(&[])?;
    let mut old = connect(&daemon, "old", "web");
    old.expect("ADMIT a 1\nSTATS", "objects=1");
    old.finish();
    connect(&daemon, "new", "web").expect("STATS", "objects=1");
    Ok(())
}
