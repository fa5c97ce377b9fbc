//! A snapshot of each format version, which every later release must open.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use evictd_protocol::{Mode, Query, field};
use evictd_testkit::daemon::Daemon;

use crate::wire::Wire;
use crate::{EVICTD, ModelProxy, assert_has, feed, serve};

const STATE: &[&str] = &["--state-dir", "state", "--names"];

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/daemon/fixtures")
        .join(name)
}

/// Each cache's settings, counters and next victims.
fn describe(daemon: &Daemon) -> Result<String> {
    let mut text = String::new();
    for cache in daemon.caches()? {
        let mut client = daemon.inspect(&cache)?;
        let stats = client.ask(Query::Stats)?;
        let names = [
            "policy",
            "mode",
            "objects",
            "bytes",
            "hits",
            "admits",
            "evictions",
        ];
        let fields = names.map(|name| format!("{name}={}", field(stats, name).unwrap_or("?")));
        let shadows = client.ask(Query::Shadows {
            specs: Default::default(),
            all: false,
        })?;
        text += &format!(
            "{cache}\n  {}\n  shadows: {shadows}\n  victims:",
            fields.join(" ")
        );
        text.extend(
            client
                .evict(u64::MAX, 8, true)?
                .keys()
                .map(|key| format!(" {}", key.escape_ascii())),
        );
        text += "\n";
    }
    Ok(text)
}

#[test]
fn each_version_opens_with_the_same_contents_and_victims() -> Result<()> {
    opens("v1")?;
    opens("v2")?;
    opens("v3")?;
    opens("v4")?;
    let names = restored("v4")?.ls(&["http://*"])?;
    assert_eq!(
        (names.len(), &names[0]["name"]),
        (1, &"http://a.test/fresh".into())
    );
    Ok(())
}

/// Release 0.1.0 (commit 4fdd4c2) wrote this snapshot and its description, with default settings
/// under a real Squid.
#[test]
fn the_first_releases_snapshot_of_a_squid_opens_with_its_keys_and_history() -> Result<()> {
    opens("v1-squid")?;
    let daemon = restored("v1-squid")?;
    let caches = &daemon.report()?["caches"];
    assert_eq!([&caches[0]["history"], &caches[1]["history"]], [118, 155]);
    let mut wire = Wire::to(&daemon);
    wire.expect("HELLO 1 squid:disk0 feeder=new", "cache=squid:disk0");
    wire.expect(
        "HIT 655A055F844412B3BF673D71F9FDDB1C\nSTATS",
        "hits=242 unknown_hits=0",
    );
    Ok(())
}

#[test]
fn the_auto_of_version_1_keeps_its_history_and_turns_to_forecast() -> Result<()> {
    let daemon = restored("v1")?;
    let auto = || -> Result<_> { Ok(daemon.report()?["caches"][2].clone()) };
    // As the release that wrote the file reports it.
    assert_eq!(
        (&auto()?["name"], &auto()?["history"]),
        (&"auto".into(), &84.into())
    );
    let mut wire = Wire::to(&daemon);
    wire.expect("HELLO 1 auto", "cache=auto");
    wire.send("ADMIT new 1\n".to_owned() + &"HIT new\n".repeat(600));
    assert_has(&wire.ask("EXPLAIN new"), "chance=");
    assert_eq!(auto()?["history"], 84);
    Ok(())
}

fn restored(version: &str) -> Result<Daemon> {
    let mut daemon = Daemon::prepare(EVICTD, STATE)?;
    fs::create_dir(daemon.path("state"))?;
    fs::copy(
        fixture(&format!("{version}.snapshot")),
        daemon.path("state/snapshot"),
    )?;
    daemon.launch()?;
    Ok(daemon)
}

fn opens(version: &str) -> Result<()> {
    let daemon = restored(version)?;
    assert_eq!(
        describe(&daemon)?,
        fs::read_to_string(fixture(&format!("{version}.txt")))?,
        "{}",
        daemon.log()
    );
    Ok(())
}

/// The description is of the daemon that wrote the file, not of one that read it back.
#[test]
#[ignore = "writes the fixture of a new format version; a released one is never replaced"]
fn write_the_fixture() -> Result<()> {
    let daemon = serve(STATE)?;
    for policy in [
        "auto:goal=hits",
        "forecast",
        "lppb-r2",
        "alfu",
        "luv:history=true",
        "accumulative",
        "tdif",
        "gdsf",
        "sieve",
        "s3-fifo",
    ] {
        let name = policy.split(':').next().unwrap_or(policy);
        let mut client = feed(&daemon, name)?;
        client.ask(Query::Policy {
            spec: Some(policy),
            all: false,
        })?;
        if name != "lppb-r2" {
            daemon.run(&["shadows", "none", "--cache", name])?;
        }
        ModelProxy::holding(100_000).serve(&mut client, 0..150)?;
    }
    // The cache has three kinds of copies: useless, fresh for ever, and stale but usable.
    let mut wire = Wire::to(&daemon);
    wire.expect("HELLO 1 expiring", "cache=expiring");
    wire.expect(
        "ADMIT fresh 100 ttl=inf\nADMIT stale 100 ttl=0 grace=inf\nADMIT useless 100 ttl=1 age=9\nSTATS",
        "objects=3",
    );
    wire.expect("NAME fresh http://a.test/fresh\nLIMITS", "unnamed=2");
    daemon.connect()?.hello("watched", Mode::Watch)?;
    daemon.run(&["policy", "fifo", "--cache", "watched"])?;
    daemon.connect()?.ask(Query::Save)?;
    let snapshot = fs::read(daemon.path("state/snapshot"))?;
    let version = u32::from_le_bytes(snapshot[8..12].try_into()?);
    let path = fixture(&format!("v{version}.snapshot"));
    anyhow::ensure!(!path.exists(), "version {version} has its fixture already");
    fs::write(path, snapshot)?;
    Ok(fs::write(
        fixture(&format!("v{version}.txt")),
        describe(&daemon)?,
    )?)
}
