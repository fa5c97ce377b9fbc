//! `evictd doctor` beside a real Squid.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use anyhow::Result;
use evictd_testkit::process::status_number;
use evictd_testkit::squid::Rig;

use crate::wire::Wire;
use crate::{EVICTD, assert_has};

/// A stock Squid and a daemon.
fn rig(settings: &str) -> Result<Rig> {
    let mut rig = Rig::stock(EVICTD.as_ref(), "lru", settings)?;
    rig.daemon.launch()?;
    Ok(rig)
}

/// The doctor's output for this daemon and this Squid alone, and whether it succeeded.
fn examine(rig: &Rig) -> Result<(String, bool)> {
    let master = status_number(rig.squid.workers()[0], "PPid")?.to_string();
    let output = rig
        .daemon
        .command()
        .args(["doctor", "--squid-pid", &master])
        .output()?;
    Ok((String::from_utf8(output.stdout)?, output.status.success()))
}

#[test]
fn its_advice_leads_from_a_stock_squid_to_an_attached_one() -> Result<()> {
    let mut rig = rig("")?;
    fs::set_permissions(rig.daemon.socket(), Permissions::from_mode(0o660))?;
    let (said, is_content) = examine(&rig)?;
    assert!(!is_content);
    assert_has(&said, "ok    the plugin can govern Squid");
    assert!(rig.daemon.caches()?.is_empty(), "the trial is private");
    assert!(!rig.squid.log().contains("evictd: "));
    assert_has(&said, "FAIL  the plugin is not loaded");

    let mut command = rig.daemon.command();
    command.args(["serve", "--state-dir", "state"]);
    // Only a Squid that root started changes to another user.
    if rustix::process::geteuid().is_root() {
        assert_has(&said, "FAIL  Squid's user proxy may not open");
        assert_has(&said, "--socket-group proxy");
        command.args(["--socket-group", "proxy"]);
    }
    rig.daemon.launch_with(command)?;
    rig.load_plugin()?;
    rig.wait_for_log(": connected;")?;
    let (said, is_content) = examine(&rig)?;
    assert!(
        is_content && said.lines().all(|line| line.starts_with("ok ")),
        "{said}"
    );
    assert_has(&said, "the plugin is loaded and connected");
    Ok(())
}

#[test]
fn it_quotes_why_the_plugin_leaves_squid_alone() -> Result<()> {
    let mut rig = rig("")?;
    fs::write(rig.squid.dir().join("evictd.layout"), "nonsense")?;
    rig.load_plugin()?;
    let (said, is_content) = examine(&rig)?;
    assert!(!is_content);
    assert_has(&said, "leaves Squid alone");
    assert_has(&said, "evictd.layout: line 1");
    Ok(())
}

#[test]
fn it_says_beforehand_that_the_plugin_would_not_attach() -> Result<()> {
    let rig = rig("")?;
    fs::write(rig.squid.dir().join("evictd.layout"), "nonsense")?;
    let (said, _) = examine(&rig)?;
    assert_has(&said, "warn  the plugin did not attach to a private copy");
    assert_has(&said, "evictd.layout: line 1");
    Ok(())
}

#[test]
fn it_says_that_unsharing_memory_takes_a_restart() -> Result<()> {
    if !evictd_testkit::squid::can_run_smp() {
        return Ok(());
    }
    let mut rig = rig("workers 2\ncache_mem 4 MB")?;
    rig.squid.add_setting("memory_cache_shared off");
    rig.squid.reconfigure()?;
    let advice = "set memory_cache_shared off and restart Squid";
    assert_has(&examine(&rig)?.0, advice);
    rig.squid.stop()?;
    rig.squid.launch()?;
    assert!(!examine(&rig)?.0.contains(advice));
    Ok(())
}

#[test]
fn it_warns_that_the_library_must_lie_inside_a_chroot() -> Result<()> {
    let rig = rig("")?;
    // Only the doctor reads these: Squid is not reconfigured.
    let (config, more) = (
        rig.squid.dir().join("squid.conf"),
        rig.squid.dir().join("more.conf"),
    );
    fs::write(&more, "chroot\t/srv/jail\n")?;
    let include = format!("include {}\n", more.display());
    fs::write(&config, fs::read_to_string(&config)? + &include)?;
    assert_has(&examine(&rig)?.0, "under chroot /srv/jail, and ends if");
    Ok(())
}

#[test]
fn it_warns_of_one_store_that_the_plugin_leaves_alone() -> Result<()> {
    let mut rig = rig("cache_replacement_policy heap GDSF\ncache_dir ufs {dir}/cache 16 2 2")?;
    rig.attach()?;
    let (said, is_content) = examine(&rig)?;
    assert!(is_content);
    assert_has(&said, "disk0: WARNING: left alone");
    Ok(())
}

#[test]
fn it_names_what_is_wrong_with_the_daemon() -> Result<()> {
    let mut rig = rig("")?;
    assert_has(&Wire::to(&rig.daemon).ask("FALLBACKS 5\nHIT"), "WARN");
    let (said, _) = examine(&rig)?;
    for part in [
        "any user can steer",
        "there are no snapshots",
        "chose 100% of the victims",
        "events refused: 1",
    ] {
        assert_has(&said, part);
    }

    rig.daemon.kill();
    rig.daemon.configure("\npolicy = 'lur'")?;
    let (said, is_content) = examine(&rig)?;
    assert!(!is_content);
    assert_has(&said, "line 2: unknown policy");
    assert_has(&said, "FAIL  cannot connect to evictd");
    Ok(())
}
