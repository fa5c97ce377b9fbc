//! Taking and leaving the socket.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::Result;
use evictd_testkit::daemon::Daemon;
use evictd_testkit::process::{Process, Signal, wait_until};

use crate::{EVICTD, assert_has, complaint, feed, fill, serve};

#[test]
fn it_starts_with_no_flags_and_no_root_and_its_clients_find_it() -> Result<()> {
    const NOBODY: u32 = 65534;
    let place = Daemon::prepare(EVICTD, &[])?;
    // The build directory may be closed to other users. A child makes the copy: a descriptor open
    // for writing here would leak into other tests' forks, and the kernel would refuse to run it.
    assert!(
        Command::new("cp")
            .arg(EVICTD)
            .arg(place.path("evictd"))
            .status()?
            .success()
    );
    fs::create_dir(place.path("run"))?;
    let is_root = rustix::process::geteuid().is_root();
    if is_root {
        chown(place.path("run"), Some(NOBODY), Some(NOBODY))?;
    }
    let as_user = |subcommand: &str| {
        let mut command = Command::new(place.path("evictd"));
        command
            .arg(subcommand)
            .env_clear()
            .env("XDG_RUNTIME_DIR", place.path("run"));
        command.env("EVICTD_CONFIG", place.path("evictd.toml"));
        if is_root {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    };
    let mut daemon = Process::spawn(as_user("serve").stderr(fs::File::create(place.path("log"))?))?;
    place.wait_for_log("is listening")?;
    let socket = place.path("run/evictd.sock");
    assert_eq!(fs::metadata(&socket)?.mode() & 0o777, 0o660);
    assert_has(
        &String::from_utf8(as_user("status").output()?.stdout)?,
        &format!("pid {}", daemon.pid()),
    );
    assert!(daemon.terminate()?.success());
    assert!(!socket.exists());
    Ok(())
}

#[test]
fn a_stale_socket_is_replaced() -> Result<()> {
    let mut daemon = serve(&[])?;
    daemon.kill();
    assert!(daemon.socket().exists());
    assert_has(&complaint(&daemon, &["status"])?, "start it with");
    daemon.launch()
}

#[test]
fn a_live_socket_is_left_alone_even_if_its_daemon_is_stopped() -> Result<()> {
    let mut daemon = serve(&[])?;
    fill(&mut feed(&daemon, "a")?, 0..3)?;
    for signal in [Signal::STOP, Signal::CONT] {
        daemon.signal(signal)?;
        assert_has(&complaint(&daemon, &["serve"])?, "already listening");
    }
    assert_eq!(daemon.stat("a", "objects")?, 3);
    Ok(())
}

#[test]
fn an_obstacle_to_the_socket_is_named_and_left_alone() -> Result<()> {
    let daemon = serve(&["--state-dir", "state"])?;
    fs::write(daemon.path("notes"), "mine")?;
    let long = "s".repeat(200);
    for (arguments, cause) in [
        (
            &["--socket", "notes"][..],
            "notes: it exists and is not a socket",
        ),
        (&["--socket", &long], "cannot listen on sss"),
        (
            &["--socket", "other", "--socket-group", "no-such-group"],
            "there is no group",
        ),
        (
            &["--socket", "other", "--state-dir", "state"],
            "another evictd has it",
        ),
        (
            &["--socket", "other", "--state-dir", "notes"],
            "cannot use the state directory notes",
        ),
        (
            &["--socket", "other", "--config", "absent.toml"],
            "cannot read absent.toml",
        ),
        (&["--aging-period", "0s"], "is not a period"),
        (&["--policy", "lur"], "the policies are"),
    ] {
        assert_has(
            &complaint(&daemon, &[&["serve"], arguments].concat())?,
            cause,
        );
    }
    assert_eq!(fs::read_to_string(daemon.path("notes"))?, "mine");
    assert!(!daemon.path("other").exists());
    Ok(())
}

#[test]
fn the_flag_wins_over_the_environment_and_that_over_the_file() -> Result<()> {
    let place = Daemon::prepare(EVICTD, &[])?;
    place.configure(&format!("socket = {:?}", place.path("from-file")))?;
    let mut daemons = Vec::new();
    for (flag, variable, expected) in [
        (None, "", "from-file"),
        (None, "from-env", "from-env"),
        (Some("--socket=from-flag"), "from-env", "from-flag"),
    ] {
        let command = |subcommand: &str| {
            let mut command = place.command();
            command
                .arg(subcommand)
                .args(flag)
                .env("EVICTD_SOCKET", variable);
            command
        };
        daemons.push(Process::spawn(
            command("serve").stderr(std::process::Stdio::null()),
        )?);
        wait_until(expected, || {
            command("status")
                .output()
                .is_ok_and(|it| it.status.success())
        })?;
        assert_has(
            &String::from_utf8(command("status").output()?.stdout)?,
            &format!("{expected}, pid"),
        );
    }
    Ok(())
}
