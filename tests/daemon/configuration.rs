//! The configuration file, at start and on SIGHUP.

use anyhow::Result;
use evictd_protocol::Query;
use evictd_testkit::daemon::Daemon;
use evictd_testkit::process::{Signal, wait_until};

use crate::wire::Wire;
use crate::{assert_has, complaint, feed, fill, serve_with_config};

/// Replaces the file, sends SIGHUP and waits for the result.
pub fn reload(daemon: &mut Daemon, toml: &str) -> Result<()> {
    let verdicts = |daemon: &Daemon| {
        let log = daemon.log();
        log.matches("reloaded the configuration").count()
            + log.matches("configuration stays").count()
    };
    let before = verdicts(daemon);
    daemon.configure(toml)?;
    daemon.signal(Signal::HUP)?;
    wait_until("the reload", || verdicts(daemon) > before)
}

fn policy(daemon: &Daemon, cache: &str) -> Result<String> {
    Ok(feed(daemon, cache)?
        .ask(Query::Policy {
            spec: None,
            all: false,
        })?
        .into())
}

#[test]
fn a_section_wins_over_the_flag_and_that_over_the_top_of_the_file() -> Result<()> {
    let daemon = serve_with_config(
        "policy = 'lru'\n[cache.a]\npolicy = 'gdsf'",
        &["--policy", "fifo"],
    )?;
    assert_eq!(
        [policy(&daemon, "a")?, policy(&daemon, "b")?],
        ["gdsf", "fifo"]
    );
    Ok(())
}

#[test]
fn a_reload_changes_policies_and_limits_and_drops_nothing() -> Result<()> {
    let mut daemon = serve_with_config("policy = 'lru'\nlimits.objects = 10", &[])?;
    let mut client = feed(&daemon, "a")?;
    fill(&mut client, 0..20)?;
    reload(
        &mut daemon,
        "limits.objects = 15\nstate_dir = '/nowhere'\n[cache.a]\npolicy = 'sieve'\nshadows = []",
    )?;
    fill(&mut client, 20..40)?;
    let stats = client.ask(Query::Stats)?;
    assert!(
        stats.contains("objects=15 ") && stats.contains("policy=sieve "),
        "{stats}"
    );
    assert_eq!(daemon.run(&["shadows", "--cache", "a"])?, "none\n");
    assert_has(&daemon.log(), "state_dir takes effect at the next start");
    Ok(())
}

#[test]
fn a_reload_shortens_a_timer_that_is_already_running() -> Result<()> {
    let mut daemon = serve_with_config("snapshot_period = '1d'", &["--state-dir", "state"])?;
    fill(&mut feed(&daemon, "a")?, 0..1)?;
    reload(&mut daemon, "snapshot_period = '10ms'")?;
    wait_until("a snapshot", || daemon.path("state/snapshot").exists())
}

#[test]
fn a_bad_file_is_refused_with_line_and_cause_and_the_old_one_stays() -> Result<()> {
    let mut daemon = serve_with_config("policy = 'lru'", &[])?;
    let mut wire = Wire::to(&daemon);
    reload(&mut daemon, "policy = 'fifo'\n\n[cache.a]\npolicy = 'lur'")?;
    let cause = "evictd.toml, line 4: unknown policy \"lur\"";
    for said in [
        daemon.log(),
        daemon.run(&["status"])?,
        complaint(&daemon, &["check-config"])?,
        complaint(&daemon, &["serve"])?,
    ] {
        assert_has(&said, cause);
    }
    assert_eq!(wire.ask("POLICY"), "OK lru");
    reload(&mut daemon, "\u{feff}policy = 'fifo'\r\n")?;
    assert_eq!(wire.ask("POLICY"), "OK fifo");
    assert!(daemon.report()?["config_error"].is_null());
    assert_has(&daemon.run(&["check-config", "evictd.toml"])?, "is valid");
    Ok(())
}

#[test]
fn clients_find_the_configured_socket_despite_a_mistake_in_the_file() -> Result<()> {
    let daemon = serve_with_config("", &[])?;
    daemon.configure(&format!(
        "socket = {:?}\npolicy = lru\n[cache",
        daemon.socket()
    ))?;
    assert!(
        daemon
            .command()
            .env_remove("EVICTD_SOCKET")
            .arg("status")
            .output()?
            .status
            .success()
    );
    Ok(())
}

#[test]
fn a_policy_set_at_run_time_lasts_until_the_configured_one_changes() -> Result<()> {
    type Reread = fn(&mut Daemon, &str) -> Result<()>;
    let restart: Reread = |daemon, toml| {
        daemon.terminate()?;
        daemon.configure(toml)?;
        daemon.launch()
    };
    for reread in [reload, restart] {
        let mut daemon = serve_with_config("policy = 'lru'", &["--state-dir", "state"])?;
        assert_eq!(
            [policy(&daemon, "a")?, policy(&daemon, "b")?],
            ["lru", "lru"]
        );
        daemon.run(&["policy", "gdsf"])?;
        daemon.run(&["policy", "sieve", "--cache", "b"])?;
        assert_has(
            &daemon.run(&["status"])?,
            "sieve (set at run time; the configuration says lru)",
        );

        reread(&mut daemon, "policy = 'lru'\n[cache.a]\npolicy = 'size'")?;
        assert_eq!(
            [
                policy(&daemon, "a")?,
                policy(&daemon, "b")?,
                policy(&daemon, "c")?
            ],
            ["size", "sieve", "gdsf"]
        );
        reread(&mut daemon, "policy = 'fifo'")?;
        for cache in ["a", "b", "c", "d"] {
            assert_eq!(policy(&daemon, cache)?, "fifo", "{cache}");
        }
    }
    Ok(())
}
