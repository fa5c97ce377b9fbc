//! Names, `evictd ls` and `evictd purge`, with the test in the part of the plugin.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Output};
use std::thread;

use anyhow::{Result, anyhow};
use evictd_protocol::{MAX_NAME_BYTES, field};
use evictd_testkit::daemon::Daemon;
use evictd_testkit::process::{Signal, wait_until};
use evictd_testkit::skip;

use crate::wire::Wire;
use crate::{EVICTD, assert_has, complaint, serve, serve_with_config};

const OBJECTS: &str = "ADMIT k1 1000 ttl=inf\nNAME k1 http://a.test/x/1.jpg\n\
                       ADMIT k2 3000 ttl=0 grace=inf\nNAME k2 http://a.test/y/2.jpg\n\
                       ADMIT k3 2000\nNAME k3 http://b.test/x/3.jpg\nHIT k3\nHIT k3\nHIT k3\nHIT k1";

/// A daemon with names, and a connection that has fed [`OBJECTS`] to its cache `web`.
fn filled(arguments: &[&str]) -> Result<(Daemon, Wire)> {
    let daemon = serve(&[&["--names", "--policy", "lru"], arguments].concat())?;
    let mut plugin = Wire::to(&daemon);
    plugin.expect("HELLO 1 web", "cache=web");
    plugin.expect(&format!("{OBJECTS}\nLIMITS"), "names=true unnamed=0");
    Ok((daemon, plugin))
}

fn keys(daemon: &Daemon, arguments: &[&str]) -> Result<String> {
    let objects = daemon.ls(arguments)?;
    let keys: Vec<_> = objects.iter().filter_map(|it| it["key"].as_str()).collect();
    Ok(keys.join(" "))
}

/// Runs `evictd purge`, and plays a plugin that sends `before` and `READY`, and then deletes all that
/// it is given but the key `endless`. Returns the command's output and the deleted keys.
fn purge(
    daemon: &Daemon,
    plugin: &mut Wire,
    pattern: &str,
    before: &str,
) -> Result<(Output, Vec<String>)> {
    let mut command = daemon.command();
    command.args(["purge", pattern]);
    let purging = thread::spawn(move || command.output());
    let (mut deleted, mut is_ready) = (Vec::new(), false);
    wait_until("the purge to end", || {
        if let Some(serial) = field(&plugin.ask("LIMITS"), "purge").filter(|_| !is_ready) {
            plugin.ask(format!("{before}\nREADY {serial}\nPING"));
            is_ready = true;
        }
        for key in plugin.ask("PURGES 1000").split(' ').skip(3) {
            if key != "endless" {
                plugin.send(format!("PURGED {key}\n"));
                deleted.push(key.to_owned());
            }
        }
        purging.is_finished()
    })?;
    deleted.sort();
    Ok((purging.join().map_err(|_| anyhow!("a panic"))??, deleted))
}

#[test]
fn ls_matches_sorts_and_sums_and_explain_takes_a_url() -> Result<()> {
    let (daemon, _plugin) = filled(&[])?;
    for (arguments, expected) in [
        (&["*a.test/*"][..], "k1 k2"),
        (&["*/x/*.jpg"], "k1 k3"),
        (&["a.test/*"], ""),
        (&["--sort", "size"], "k2 k3 k1"),
        (&["--sort", "use", "--limit", "1"], "k3"),
        (&["--sort", "eviction"], "k2 k3 k1"),
    ] {
        assert_eq!(keys(&daemon, arguments)?, expected, "{arguments:?}");
    }
    let mut object = daemon.ls(&["*2.jpg"])?.remove(0);
    object["idle_seconds"] = 0.into();
    let expected = serde_json::json!({"cache": "web", "key": "k2", "name": "http://a.test/y/2.jpg",
        "size": 3000, "refs": 1, "idle_seconds": 0, "freshness": "stale", "value": object["value"]});
    assert_eq!(object, expected);
    assert_eq!(
        daemon.run(&["ls", "--by", "site"])?,
        "OBJECTS  SIZE     OF SIZE  OF HITS  NAME\n\
         2        3.9 KiB  66.7%    25.0%    http://a.test/\n\
         1        2.0 KiB  33.3%    75.0%    http://b.test/\n"
    );
    assert_eq!(
        daemon.ls(&["--by", "folder"])?[0]["name"],
        "http://a.test/y/"
    );
    assert_has(
        &daemon.run(&["explain", "http://b.test/x/3.jpg"])?,
        "2000 bytes",
    );
    assert_has(
        &complaint(&daemon, &["explain", "http://a.test/x/3.jpg"])?,
        "is not in any cache",
    );
    Ok(())
}

#[test]
fn a_name_is_escaped_and_cut_and_reaches_no_log_or_report() -> Result<()> {
    let (daemon, mut plugin) = filled(&[])?;
    plugin.send(b"ADMIT odd 1\nNAME odd /secret\xc2\x9b2J\xff\\x20\xc3\xa9\nADMIT long 1\n");
    plugin.ask(format!("NAME long /long/{}\nPING", "x".repeat(8000)));
    assert_has(
        &daemon.run(&["ls", "/secret* é"])?,
        r"/secret\xc2\x9b2J\xff é",
    );
    let name = format!("/long/{}…", "x".repeat(MAX_NAME_BYTES - 6));
    assert_eq!(daemon.ls(&["/long/*"])?[0]["name"], name);
    assert!(!(daemon.log() + &daemon.report()?.to_string()).contains("secret"));
    Ok(())
}

#[test]
fn a_purge_deletes_matches_held_victims_and_fetches_and_costs_no_worth() -> Result<()> {
    let (daemon, mut plugin) = filled(&[])?;
    assert_has(&complaint(&daemon, &["purge", "**"])?, "--all");
    assert_has(
        &daemon.run(&["purge", "*a.test/*", "--dry-run"])?,
        "y/2.jpg",
    );
    // More objects than the daemon queues at a time.
    let many = (0..6000).map(|it| format!("ADMIT m{it} 1\nNAME m{it} http://a.test/{it}\n"));
    plugin.send(many.collect::<String>());
    assert_eq!(plugin.ask("EVICT 1"), "VICTIMS 1 3000 k2");
    let before = "KEEP k2\nFETCHING f1 http://a.test/new\nFETCHING f2 http://b.test/new";
    let (output, deleted) = purge(&daemon, &mut plugin, "*a.test/*", before)?;
    assert_eq!(
        String::from_utf8(output.stdout)?,
        "web: purged 6,002 objects, 9.8 KiB\n"
    );
    assert!(output.status.success());
    assert_eq!(
        (deleted.len(), &deleted[..3]),
        (6003, &["f1", "k1", "k2"].map(String::from)[..])
    );
    assert_eq!(keys(&daemon, &[])?, "k3");

    // The daemon takes three invalidations without a hit for a page that always changes.
    daemon.run(&["policy", "luv:history=true"])?;
    for (removal, refs) in [("PURGED p", "refs=4"), ("REMOVE q reason=purged", "refs=2")] {
        let key = &removal[7..8];
        plugin.send(format!("ADMIT {key} 1\n{removal}\n").repeat(3));
        plugin.expect(&format!("ADMIT {key} 1\nEXPLAIN {key}"), refs);
    }
    Ok(())
}

#[test]
fn a_victim_that_is_named_during_a_purge_is_purged_too() -> Result<()> {
    let (daemon, mut plugin) = filled(&[])?;
    let mut operator = Wire::to(&daemon);
    operator.expect("HELLO 1 web create=false", "cache=web");
    operator.ask("PURGE *2.jpg");
    assert_eq!(plugin.ask("EVICT 1"), "VICTIMS 1 3000 k2");
    assert_eq!(plugin.ask("PURGES 9"), "VICTIMS 1 0 k2");
    assert_eq!(plugin.ask("PURGES 9"), "VICTIMS 0 0");
    plugin.send("RESYNC\nRESYNCED\n");
    assert_eq!(plugin.ask("PURGES 9"), "VICTIMS 1 0 k2");
    drop(operator);
    wait_until("the purge to stop", || {
        !plugin.ask("LIMITS").contains("purge=")
    })
}

#[test]
fn a_purge_fails_and_says_what_is_left() -> Result<()> {
    let (daemon, mut plugin) = filled(&[])?;
    assert_eq!(plugin.ask("ADMIT k4 1\nUNNAMED 9"), "VICTIMS 1 0 k4");
    let (output, deleted) = purge(&daemon, &mut plugin, "*1.jpg", "FETCHING endless 1.jpg")?;
    assert_eq!(
        (output.status.code(), deleted),
        (Some(1), vec!["k1".into()])
    );
    let said = String::from_utf8(output.stderr)?;
    assert_has(&said, "1 matching object left, still being fetched");
    assert_has(&said, "might match 1 object without a name yet");
    plugin.ask("REMOVE k4\nQUIT");
    assert_has(
        &complaint(&daemon, &["purge", "*.jpg"])?,
        "not connected; 2 matching objects left",
    );
    Ok(())
}

#[test]
fn names_outlast_a_restart_in_a_private_file_and_go_when_they_are_switched_off() -> Result<()> {
    let config = "names = true\n[cache.other]\nnames = false";
    let mut daemon = serve_with_config(config, &["--state-dir", "state", "--policy", "lru"])?;
    let mut plugin = Wire::to(&daemon);
    plugin.expect("HELLO 1 other", "cache=other");
    assert_eq!(plugin.ask("LIMITS"), "OK evicts=evictd");
    plugin.expect("HELLO 1 web", "cache=web");
    assert_eq!(
        plugin.ask(format!("{OBJECTS}\nEVICT 1")),
        "VICTIMS 1 3000 k2"
    );
    daemon.terminate()?;
    daemon.launch()?;
    let mut plugin = Wire::to(&daemon);
    plugin.expect("HELLO 1 web", "cache=web");
    plugin.expect("KEEP k2\nLIMITS", "unnamed=0");
    assert_eq!(daemon.ls(&["*a.test/*"])?.len(), 2);
    let path = daemon.path("state/snapshot");
    assert_eq!(
        (fs::metadata(&path)?.mode() & 0o777, fs::read(&path)?[8]),
        (0o600, 4)
    );

    daemon.configure("")?;
    daemon.signal(Signal::HUP)?;
    daemon.wait_for_log("reloaded the configuration")?;
    assert_eq!(plugin.ask("SAVE"), "OK");
    let snapshot = fs::read(&path)?;
    assert!(snapshot[8] == 3 && !String::from_utf8_lossy(&snapshot).contains("a.test"));
    assert_eq!(keys(&daemon, &["*3"])?, "k3");
    assert_has(
        &complaint(&daemon, &["purge", "*3"])?,
        "3 objects without a name, since names are off",
    );
    Ok(())
}

#[test]
fn only_root_the_daemons_user_and_the_group_may_list_and_purge() -> Result<()> {
    if !rustix::process::geteuid().is_root() {
        skip::because("a second user needs root");
        return Ok(());
    }
    let (daemon, mut plugin) = filled(&["--names-group", "24002"])?;
    // Other users may not be allowed into the build folder.
    evictd_testkit::process::run(Command::new("cp").arg(EVICTD).arg(daemon.path("evictd")))?;
    let as_group = |gid, arguments: &[&str]| {
        let mut command = Command::new(daemon.path("evictd"));
        command.args(arguments).arg("--socket").arg(daemon.socket());
        command.uid(24001).gid(gid).output()
    };
    for arguments in [
        &["ls"][..],
        &["purge", "*.jpg"],
        &["explain", "http://b.test/x/3.jpg"],
    ] {
        let output = as_group(24001, arguments)?;
        assert_eq!((output.status.code(), output.stdout), (Some(1), vec![]));
        assert_has(&String::from_utf8(output.stderr)?, "only root");
    }
    assert!(!plugin.ask("LIMITS").contains("purge="));
    let mistyped = complaint(&daemon, &["serve", "--names-group", "no-such-group"])?;
    assert_has(&mistyped, "names_group: there is no group");
    assert!(as_group(24001, &["status"])?.status.success());
    assert_has(
        &String::from_utf8(as_group(24002, &["ls"])?.stdout)?,
        "b.test",
    );
    Ok(())
}
