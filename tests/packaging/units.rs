//! The systemd units.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use anyhow::Result;
use evictd_protocol::Query;
use evictd_testkit::daemon::Daemon;
use evictd_testkit::process::DEADLINE;

use crate::{EVICTD, installed, repository, run};

#[test]
fn systemd_finds_no_fault_in_any_unit() {
    // `verify` wants the program to be where the units say, so the prefix is a link to the files.
    let link = tempfile::tempdir().unwrap();
    let prefix = link.path().join("prefix");
    let destdir = installed(prefix.to_str().unwrap());
    std::os::unix::fs::symlink(
        destdir.path().join(prefix.strip_prefix("/").unwrap()),
        &prefix,
    )
    .unwrap();

    let units: Vec<_> = fs::read_dir(prefix.join("lib/systemd/system"))
        .unwrap()
        .map(|unit| unit.unwrap().path())
        .collect();
    assert!(units.len() >= 2);
    // Without --recursive-errors, a mistyped key is no failure.
    run(Command::new("systemd-analyze")
        .args(["verify", "--recursive-errors=no", "--man=no"])
        .args(units));
}

#[test]
fn the_exposure_of_the_service_is_at_most_one_and_a_half() {
    let unit = repository().join("systemd/evictd.service");
    run(Command::new("systemd-analyze")
        .args(["security", "--offline=true", "--threshold=15"])
        .arg(unit));
}

#[test]
fn sysusers_makes_the_user_and_lets_squid_into_its_group() {
    let root = tempfile::tempdir().unwrap();
    fs::create_dir(root.path().join("etc")).unwrap();
    run(Command::new("systemd-sysusers")
        .arg("--root")
        .arg(root.path())
        .arg(repository().join("systemd/evictd.sysusers")));
    let groups = fs::read_to_string(root.path().join("etc/group")).unwrap();
    assert!(
        groups
            .lines()
            .any(|line| line.starts_with("evictd:") && line.ends_with(":proxy")),
        "{groups}"
    );
}

#[test]
fn the_first_connection_starts_the_daemon_which_reports_ready_and_leaves_the_socket() -> Result<()>
{
    let mut daemon = Daemon::prepare(EVICTD, &[])?;
    let notify = UnixDatagram::bind(daemon.path("notify"))?;
    notify.set_read_timeout(Some(DEADLINE))?;
    let listen = format!("--listen={}", daemon.socket().display());
    let setenv = format!("--setenv=NOTIFY_SOCKET={}", daemon.path("notify").display());
    // A daemon that ignored the inherited socket would listen elsewhere.
    let elsewhere = "--setenv=EVICTD_SOCKET=elsewhere";
    let mut command = daemon.wrapped_command(&[
        "systemd-socket-activate",
        &listen,
        &setenv,
        elsewhere,
        "--setenv=EVICTD_CONFIG",
    ]);
    command.arg("serve");
    daemon.launch_with(command)?;

    daemon.connect()?.ask(Query::Stats)?;
    let mut message = [0; 1024];
    let length = notify.recv(&mut message)?;
    assert!(message[..length].starts_with(b"READY=1"));
    assert!(daemon.terminate()?.success());
    assert!(daemon.socket().exists() && !daemon.path("elsewhere").exists());
    Ok(())
}
