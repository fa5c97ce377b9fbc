//! The daemon's side of socket activation, notifications, the watchdog and the journal.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;

use anyhow::Result;
use evictd_testkit::daemon::Daemon;
use evictd_testkit::process::{DEADLINE, Signal};

use crate::{EVICTD, assert_has, feed, fill};

#[test]
fn an_activated_socket_is_used_and_left_to_systemd() -> Result<()> {
    let mut daemon = Daemon::prepare(EVICTD, &[])?;
    let listen = format!("--listen={}", daemon.socket().display());
    let state = format!(
        "--setenv=STATE_DIRECTORY={}",
        daemon.path("state").display()
    );
    let mut command = daemon.wrapped_command(&[
        "systemd-socket-activate",
        &listen,
        &state,
        "--setenv=EVICTD_CONFIG",
    ]);
    command.args(["serve", "--socket", "unused"]);
    daemon.launch_with(command)?;
    fill(&mut feed(&daemon, "a")?, 0..3)?;
    assert!(daemon.terminate()?.success());
    assert!(daemon.socket().exists() && !daemon.path("unused").exists());
    assert!(daemon.path("state/snapshot").exists());
    Ok(())
}

#[test]
fn systemd_is_notified_of_start_reload_liveness_and_stop() -> Result<()> {
    let mut daemon = Daemon::prepare(EVICTD, &[])?;
    let systemd = UnixDatagram::bind(daemon.path("notify"))?;
    systemd.set_read_timeout(Some(DEADLINE))?;
    let hear = || {
        let mut message = [0; 1024];
        let length = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).into_owned()
    };
    let hear_news = || {
        std::iter::repeat_with(hear)
            .find(|it| !it.contains("WATCHDOG"))
            .unwrap()
    };
    let mut command = daemon.wrapped_command(&["sh", "-c", "WATCHDOG_PID=$$ exec \"$@\"", "sh"]);
    command
        .arg("serve")
        .env("NOTIFY_SOCKET", daemon.path("notify"))
        .env("WATCHDOG_USEC", "600000");
    daemon.launch_with(command)?;
    assert_has(&hear_news(), "READY=1");
    assert!((0..3).all(|_| hear().contains("WATCHDOG=1")));

    for (config, status) in [
        ("", "STATUS=Serving\n"),
        ("policy = 1", "STATUS=Serving with the old configuration: "),
    ] {
        daemon.configure(config)?;
        daemon.signal(Signal::HUP)?;
        assert_has(&hear_news(), "RELOADING=1\nMONOTONIC_USEC=");
        assert_has(&hear_news(), &format!("READY=1\n{status}"));
    }
    daemon.signal(Signal::TERM)?;
    assert_has(&hear_news(), "STOPPING=1");
    Ok(())
}

#[test]
fn lines_for_the_journal_have_a_priority_and_no_time() -> Result<()> {
    let mut daemon = Daemon::prepare(EVICTD, &[])?;
    let log = File::create(daemon.path("log"))?.metadata()?;
    fs::create_dir(daemon.path("state"))?;
    fs::write(daemon.path("state/snapshot"), "")?;
    let mut command = daemon.command();
    command
        .args(["serve", "--state-dir", "state"])
        .env("JOURNAL_STREAM", format!("{}:{}", log.dev(), log.ino()));
    daemon.launch_with(command)?;
    assert!(
        daemon.log().starts_with("<4>the snapshot "),
        "{}",
        daemon.log()
    );
    assert_has(&daemon.log(), "\n<6>evictd ");
    Ok(())
}
