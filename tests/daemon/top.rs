//! `evictd top` in a real terminal.

use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use evictd_protocol::Event;
use evictd_testkit::daemon::Daemon;
use evictd_testkit::process::{Process, wait_until};

use crate::{EVICTD, assert_has, complaint, feed, fill, serve};

fn tmux(daemon: &Daemon, arguments: &[&str]) -> Command {
    let mut command = Command::new("tmux");
    command
        .args(["-u", "-f", "/dev/null", "-S"])
        .arg(daemon.path("tmux"))
        .args(arguments);
    command.stdin(Stdio::null());
    command
}

fn wait_for_screen(daemon: &Daemon, mut is_right: impl FnMut(&str) -> bool) -> Result<()> {
    let mut screen = String::new();
    let shown = wait_until("the screen", || {
        let output = tmux(daemon, &["capture-pane", "-p"]).output();
        screen = output
            .map(|it| String::from_utf8_lossy(&it.stdout).into())
            .unwrap_or_default();
        is_right(&screen)
    });
    shown.context(screen)
}

#[test]
fn it_draws_graphs_follows_keys_and_outlives_the_daemon() -> Result<()> {
    let mut daemon = serve(&["--policy", "lru", "--names"])?;
    let mut client = feed(&daemon, "first")?;
    fill(&mut feed(&daemon, "second")?, 0..77)?;
    let _server = Process::spawn(&mut tmux(&daemon, &["-D"]))?;
    wait_until("tmux", || {
        tmux(&daemon, &["show-options", "-s"])
            .output()
            .is_ok_and(|it| it.status.success())
    })?;
    let script = "\"$0\" top --interval 50ms --socket \"$1\"; echo ended with $?; read -r _";
    let mut session = tmux(
        &daemon,
        &[
            "new-session",
            "-d",
            "-x",
            "80",
            "-y",
            "24",
            "sh",
            "-c",
            script,
            EVICTD,
        ],
    );
    assert!(session.arg(daemon.socket()).status()?.success());

    let is_dot = |it: char| ('\u{2801}'..='\u{28ff}').contains(&it);
    wait_for_screen(&daemon, |screen| {
        fill(&mut client, 0..5).is_ok() && screen.contains("5 objects") && screen.contains(is_dot)
    })?;
    tmux(&daemon, &["send-keys", "Down"]).status()?;
    wait_for_screen(&daemon, |screen| screen.contains("77 objects"))?;
    let name = b"http://a.test/first.jpg";
    let mut second = feed(&daemon, "second")?;
    second.send(Event::Name { key: b"0", name })?;
    second.flush()?;
    tmux(&daemon, &["send-keys", "c"]).status()?;
    wait_for_screen(&daemon, |screen| {
        screen.contains("http://a.test/ ") && screen.contains("http://a.test/first.jpg")
    })?;
    daemon.kill();
    wait_for_screen(&daemon, |screen| screen.contains("cannot connect"))?;
    daemon.launch()?;
    wait_for_screen(&daemon, |screen| {
        screen.contains("No proxy has attached yet")
    })?;
    tmux(&daemon, &["send-keys", "q"]).status()?;
    wait_for_screen(&daemon, |screen| screen.contains("ended with 0"))
}

#[test]
fn without_a_terminal_it_points_to_status() -> Result<()> {
    assert_has(&complaint(&serve(&[])?, &["top"])?, "`evictd status`");
    Ok(())
}
