//! `status`, `policy`, `shadows`, `policies`, `explain` and the help.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use anyhow::Result;
use evictd_protocol::Mode;
use evictd_testkit::daemon::Daemon;
use evictd_testkit::origin::Object;
use evictd_testkit::squid::Rig;
use serde_json::Value;

use crate::wire::Wire;
use crate::{EVICTD, ModelProxy, assert_has, complaint, feed, serve};

fn number(value: &Value) -> f64 {
    value
        .as_f64()
        .unwrap_or_else(|| panic!("{value} is no number"))
}

#[test]
fn status_shows_the_leader_the_shadows_and_the_real_gain_over_lru() -> Result<()> {
    let daemon = serve(&["--policy", "auto:goal=hits"])?;
    daemon.run(&["shadows", "lru", "fifo"])?;
    feed(&daemon, "b")?;
    daemon.run(&["policy", "lru", "--cache", "b"])?;
    for cache in ["a", "b"] {
        ModelProxy::holding(2 << 20).serve(&mut feed(&daemon, cache)?, 0..10_000)?;
    }
    let report: Value = serde_json::from_str(&daemon.run(&["status", "--json"])?)?;
    let (auto, lru) = (&report["caches"][0], &report["caches"][1]);
    let real_gain = number(&auto["hit_ratio"]) - number(&lru["hit_ratio"]);
    let gain = &auto["gain_over_lru"]["hit_ratio"];
    assert!(
        real_gain > 0.02
            && (number(&gain["value"]) - real_gain).abs() < 0.01 + number(&gain["error"]),
        "{report}"
    );

    let text = daemon.run(&["status"])?;
    for shown in ["policy", "reason"] {
        assert_has(&text, auto["leader"][shown].as_str().unwrap());
    }
    assert_has(&text, "shadow fifo");
    assert_has(
        &text,
        &format!("gain over LRU   {:+.1}", number(&gain["value"]) * 100.0),
    );
    let sizing = &auto["sizing"];
    let [half, twice] = ["half", "twice"].map(|size| number(&sizing[size]["hit_ratio"]["value"]));
    assert!(
        (half..twice).contains(&number(&auto["hit_ratio"])),
        "{sizing}"
    );
    assert!(number(&sizing["lru_match"]["hit_ratio"]["bytes"]) > f64::from(3 << 20));
    assert_has(&text, &format!("twice the size  {:.1}%", twice * 100.0));
    assert_has(&text, "LRU would need");
    Ok(())
}

#[test]
fn a_watched_cache_shows_what_evictd_would_have_gained() -> Result<()> {
    let daemon = serve(&["--policy", "gdsf"])?;
    let mut client = daemon.connect()?;
    client.hello("a", Mode::Watch)?;
    let text = daemon.run(&["status"])?;
    assert_has(&text, "watch only");
    assert_has(&text, "shadow gdsf");
    assert!(!text.contains("gain over LRU"));
    Ok(())
}

#[test]
fn policy_shows_and_swaps_one_cache_or_all() -> Result<()> {
    let daemon = serve(&["--policy", "lru"])?;
    let _clients = [feed(&daemon, "a")?, feed(&daemon, "b")?];
    assert_eq!(daemon.run(&["policy"])?, "lru\n");
    assert_eq!(
        daemon.run(&["policy", "luv:lambda=0.5", "--cache", "a"])?,
        "luv:lambda=0.5\n"
    );
    assert_eq!(
        daemon.run(&["policy"])?,
        "a             luv:lambda=0.5\nb             lru\n(new caches)  lru\n"
    );
    assert_has(
        &complaint(&daemon, &["policy", "luv:beta=1"])?,
        "it takes lambda",
    );
    assert_has(
        &complaint(&daemon, &["policy", "fifo", "--cache", "c"])?,
        "no cache c; the caches are a, b",
    );
    daemon.run(&["policy", "fifo"])?;
    assert_eq!(daemon.run(&["policy"])?, "fifo\n");
    Ok(())
}

#[test]
fn explain_searches_every_cache() -> Result<()> {
    let daemon = serve(&[])?;
    let mut wire = Wire::to(&daemon);
    wire.send(b"HELLO 1 a\nADMIT k 10\nHELLO 1 b\nADMIT k 20 latency=5\nHIT k\nHELLO 1 c\nADMIT \xff 30\n");
    wire.finish();
    let text = daemon.run(&["explain", "k"])?;
    for part in ["10 bytes", "20 bytes", "refs     2", "5 ms", "value"] {
        assert_has(&text, part);
    }
    assert!(
        !daemon
            .run(&["explain", "k", "--cache", "b"])?
            .contains("10 bytes")
    );
    assert!(
        daemon
            .command()
            .arg("explain")
            .arg(OsStr::from_bytes(b"\xff"))
            .output()?
            .status
            .success()
    );
    assert_has(
        &complaint(&daemon, &["explain", "z"])?,
        "\"z\" is not in any cache",
    );
    assert_has(
        &complaint(&daemon, &["explain", "k\nQUIT"])?,
        r#""k\nQUIT" is not in any cache"#,
    );
    Ok(())
}

#[test]
fn explain_finds_an_object_of_squid_by_its_url() -> Result<()> {
    let mut rig = Rig::attached(EVICTD.as_ref(), "lru", "")?;
    let object = Object::new(1, 1000);
    rig.fetch(&object)?;
    let url = rig.origin.url(&object);
    rig.squid
        .wait_for("the object", || rig.daemon.run(&["explain", &url]).is_ok())
}

#[test]
fn no_command_creates_a_cache() -> Result<()> {
    let daemon = serve(&[])?;
    for command in [
        "status",
        "policy",
        "policy lru",
        "shadows",
        "shadows gdsf",
        "explain k",
        "policy --cache a",
        "explain k --cache default",
    ] {
        daemon.command().args(command.split(' ')).output()?;
    }
    assert!(daemon.caches()?.is_empty());
    assert_has(
        &daemon.run(&["status"])?,
        "No proxy has attached yet. Its caches will evict by lru.",
    );
    Ok(())
}

#[test]
fn every_listed_policy_and_default_is_one_that_the_daemon_takes() -> Result<()> {
    let daemon = serve(&[])?;
    let (mut wire, mut policy, mut tried) = (Wire::to(&daemon), "", 0);
    let list = daemon.run(&["policies", "--all"])?;
    for line in list.lines() {
        if let Some(parameter) = line
            .strip_prefix("    ")
            .and_then(|it| it.split(' ').next())
        {
            assert_eq!(
                wire.ask(format!("POLICY {policy}:{parameter}")),
                format!("OK {policy}:{parameter}")
            );
            tried += 1;
        } else if !line.contains(' ') {
            policy = line;
        }
    }
    assert!(tried > 20);
    Ok(())
}

#[test]
fn the_list_of_policies_goes_from_the_default_to_the_papers_to_the_baselines() -> Result<()> {
    let list = Daemon::prepare(EVICTD, &[])?.run(&["policies"])?;
    let places =
        ["auto", "lppb-r2", "tdif", "lru", "hybrid"].map(|it| list.find(&format!("\n  {it} ")));
    assert!(places[0].is_some() && places.is_sorted(), "{list}");
    Ok(())
}

#[test]
fn every_command_has_examples_a_man_page_and_completions() -> Result<()> {
    let place = Daemon::prepare(EVICTD, &[])?;
    place.run(&["generate", "out"])?;
    let read = |name: &str| std::fs::read_to_string(place.path("out").join(name));
    for command in [
        "serve",
        "status",
        "top",
        "policy",
        "shadows",
        "policies",
        "explain",
        "forget",
        "doctor",
        "check-config",
    ] {
        assert_has(&place.run(&[command, "--help"])?, "Examples:\n  ");
        assert_has(&read(&format!("evictd-{command}.1"))?, "Examples:");
        for completions in ["evictd.bash", "_evictd", "evictd.fish"] {
            assert_has(&read(completions)?, command);
        }
    }
    Ok(())
}

#[test]
fn a_closed_standard_output_is_no_failure() -> Result<()> {
    let daemon = serve(&[])?;
    for command in ["status", "policies", "policy", "check-config"] {
        let (reader, writer) = std::io::pipe()?;
        drop(reader);
        let output = daemon.command().arg(command).stdout(writer).output()?;
        assert!(
            output.status.success() && output.stderr.is_empty(),
            "{command}: {output:?}"
        );
    }
    Ok(())
}
