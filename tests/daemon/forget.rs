//! `evictd forget`.

use std::fs;

use anyhow::Result;
use evictd_protocol::Query;
use evictd_testkit::daemon::Daemon;
use evictd_testkit::process::{resident_bytes, wait_until};

use crate::metrics::scrape;
use crate::wire::Wire;
use crate::{assert_has, complaint, feed, fill, serve};

const FLAGS: &[&str] = &["--state-dir", "state", "--policy", "lru"];

/// Makes a cache whose proxy has left.
fn abandon(daemon: &Daemon, cache: &str, objects: u64) -> Result<()> {
    let mut proxy = feed(daemon, cache)?;
    fill(&mut proxy, 0..objects)?;
    proxy.ask(Query::Save)?;
    proxy.ask(Query::Quit)?;
    Ok(())
}

#[test]
fn the_cache_leaves_the_metrics_and_the_snapshot_and_the_others_stay() -> Result<()> {
    let mut daemon = serve(&[FLAGS, &["--metrics", "127.0.0.1:0"]].concat())?;
    abandon(&daemon, "gone", 10)?;
    abandon(&daemon, "stays", 20)?;
    assert_has(&scrape(&daemon)?, "cache=\"gone\"");

    assert_eq!(daemon.run(&["forget", "gone"])?, "forgot gone\n");
    let page = scrape(&daemon)?;
    assert!(!page.contains("gone") && page.contains("cache=\"stays\""));
    daemon.kill();
    daemon.launch()?;
    assert_eq!(daemon.caches()?, ["stays"]);
    assert_eq!(daemon.stat("stays", "objects")?, 20);
    Ok(())
}

#[test]
fn a_cache_that_is_fed_or_mistyped_is_refused() -> Result<()> {
    let daemon = serve(&[])?;
    let mut proxy = Wire::to(&daemon);
    proxy.expect("HELLO 1 web feeder=one", "cache=web");
    proxy.expect("ADMIT a 1\nSTATS", "objects=1");
    for (name, why) in [
        ("web", "a proxy still feeds web"),
        ("wbe", "there is no cache wbe; the caches are web"),
        ("web\nQUIT", "a cache name is"),
    ] {
        assert_has(&complaint(&daemon, &["forget", name])?, why);
    }
    assert_has(&proxy.ask("FORGET web"), "ERR in-use");
    proxy.expect("STATS", "objects=1");

    proxy.finish();
    daemon.run(&["forget", "web"])?;
    let mut proxy = Wire::to(&daemon);
    proxy.expect("HELLO 1 web feeder=one", "cache=web");
    proxy.expect("STATS", "objects=0 admits=0");
    Ok(())
}

#[test]
fn a_connection_that_only_looks_is_told_and_does_not_keep_the_memory() -> Result<()> {
    let daemon = serve(FLAGS)?;
    let resident = || resident_bytes(daemon.pid()?);
    let empty = resident()?;
    abandon(&daemon, "gone", 500_000)?;
    let full = resident()?;
    let mut onlooker = Wire::to(&daemon);
    onlooker.expect("HELLO 1 gone create=false", "cache=gone");

    daemon.run(&["forget", "gone"])?;
    wait_until("a good part of the memory to be given back", || {
        resident().is_ok_and(|now| now < full - (full - empty) / 3)
    })?;
    assert_has(&onlooker.ask("STATS"), "ERR no-cache");
    assert_has(&onlooker.ask("ADMIT a 1"), "WARN 3 no-cache");
    assert_eq!(onlooker.ask("CACHES"), "OK");
    Ok(())
}

#[test]
fn a_snapshot_that_is_halfway_through_the_cache_is_still_whole() -> Result<()> {
    let daemon = serve(FLAGS)?;
    abandon(&daemon, "gone", 200_000)?;
    let (mut saving, mut forgetting) = (Wire::to(&daemon), Wire::to(&daemon));
    saving.send("SAVE\n");
    // A second name for the file, which the next snapshot does not replace.
    let mut reader = Daemon::prepare(crate::EVICTD, FLAGS)?;
    fs::create_dir(reader.path("state"))?;
    wait_until("the snapshot to be under way", || {
        let unfinished = daemon.path("state/snapshot.new");
        fs::hard_link(unfinished, reader.path("state/snapshot")).is_ok() || {
            saving.send("SAVE\n");
            false
        }
    })?;
    assert_eq!(forgetting.ask("FORGET gone"), "OK");
    reader.launch()?;
    assert_eq!(reader.stat("gone", "objects")?, 200_000);
    Ok(())
}

#[test]
fn a_snapshot_that_cannot_be_written_is_reported() -> Result<()> {
    let daemon = serve(FLAGS)?;
    abandon(&daemon, "gone", 10)?;
    fs::create_dir(daemon.path("state/snapshot.new"))?;
    assert_has(
        &complaint(&daemon, &["forget", "gone"])?,
        "gone is forgotten, but a restart would bring it back: cannot write",
    );
    assert!(daemon.caches()?.is_empty());
    Ok(())
}
