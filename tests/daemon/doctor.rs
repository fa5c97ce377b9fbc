//! `evictd doctor` beside a real Squid.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::Result;
use evictd_testkit::daemon::Daemon;
use evictd_testkit::process::status_number;
use evictd_testkit::squid::Squid;

use crate::wire::Wire;
use crate::{EVICTD, assert_has, serve};

/// What the doctor says of this daemon and this Squid alone, and whether it is content.
fn examine(daemon: &Daemon, squid: &Squid) -> Result<(String, bool)> {
    let master = status_number(squid.workers()[0], "PPid")?;
    let output = daemon
        .command()
        .args(["doctor", "--squid-pid", &master.to_string()])
        .output()?;
    Ok((String::from_utf8(output.stdout)?, output.status.success()))
}

fn squid_for(daemon: &Daemon) -> Result<Squid> {
    let mut squid = Squid::prepare("")?;
    squid.set_evictd_socket(daemon.socket());
    squid.launch()?;
    Ok(squid)
}

fn load_plugin(squid: &mut Squid) -> Result<()> {
    let plugin = squid.dir().join("libevictd_squid.so");
    fs::copy(
        Path::new(EVICTD).with_file_name("libevictd_squid.so"),
        &plugin,
    )?;
    squid.add_setting(&format!("loadable_modules {}", plugin.display()));
    squid.reconfigure()
}

#[test]
fn it_leads_from_a_stock_squid_to_an_attached_one() -> Result<()> {
    let mut daemon = serve(&["--state-dir", "state"])?;
    fs::set_permissions(daemon.socket(), Permissions::from_mode(0o660))?;
    let mut squid = squid_for(&daemon)?;
    let (said, is_content) = examine(&daemon, &squid)?;
    assert!(!is_content);
    for part in [
        "ok    the plugin has a layout for Squid",
        "FAIL  the plugin is not loaded",
        "squid -k reconfigure",
    ] {
        assert_has(&said, part);
    }

    if rustix::process::geteuid().is_root() {
        assert_has(&said, "FAIL  Squid's user proxy may not open");
        assert_has(&said, "--socket-group proxy");
    }
    let mut command = daemon.command();
    command.args(["serve", "--state-dir", "state"]);
    command.args(
        rustix::process::geteuid()
            .is_root()
            .then_some("--socket-group=proxy"),
    );
    daemon.launch_with(command)?;
    load_plugin(&mut squid)?;
    squid.wait_for("the plugin to connect", || {
        daemon.caches().is_ok_and(|caches| !caches.is_empty())
    })?;
    let (said, is_content) = examine(&daemon, &squid)?;
    assert!(
        is_content && said.lines().all(|line| line.starts_with("ok ")),
        "{said}"
    );
    assert_has(&said, "the plugin is loaded and connected");
    Ok(())
}

#[test]
fn it_quotes_why_the_plugin_leaves_squid_alone() -> Result<()> {
    let daemon = serve(&[])?;
    let mut squid = squid_for(&daemon)?;
    fs::write(squid.dir().join("evictd.layout"), "nonsense")?;
    load_plugin(&mut squid)?;
    let (said, is_content) = examine(&daemon, &squid)?;
    assert!(!is_content);
    assert_has(&said, "leaves Squid alone");
    assert_has(&said, "evictd.layout: line 1");
    Ok(())
}

#[test]
fn it_names_what_is_wrong_with_the_daemon() -> Result<()> {
    let mut daemon = serve(&[])?;
    let squid = squid_for(&daemon)?;
    let mut wire = Wire::to(&daemon);
    assert_has(&wire.ask("FALLBACKS 5\nHIT"), "WARN");
    let (said, _) = examine(&daemon, &squid)?;
    for part in [
        "any user can steer",
        "there are no snapshots",
        "chose 100% of the victims",
        "events refused: 1",
    ] {
        assert_has(&said, part);
    }

    daemon.kill();
    daemon.configure("\npolicy = 'lur'")?;
    let (said, is_content) = examine(&daemon, &squid)?;
    assert!(!is_content);
    assert_has(&said, "line 2: unknown policy");
    assert_has(&said, "FAIL  cannot connect to evictd");
    Ok(())
}
