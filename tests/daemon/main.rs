//! `evictd serve` and the commands that talk to it, as real processes over real sockets.

mod bad_input;
mod commands;
mod configuration;
mod crashes;
mod doctor;
mod feeders;
mod fixture;
mod forget;
mod harm;
mod metrics;
mod model_proxy;
mod monitoring;
mod names;
mod origin;
mod protocol;
mod released;
mod run;
mod snapshots;
mod startup;
mod swap;
mod systemd;
mod top;
mod wire;

use std::ops::Range;

use anyhow::{Result, ensure};
use evictd_protocol::{Client, Event, Mode, Query};
use evictd_testkit::daemon::Daemon;
use evictd_testkit::process::{Signal, signal, wait_until};

use crate::model_proxy::ModelProxy;

const EVICTD: &str = env!("CARGO_BIN_EXE_evictd");

fn serve(arguments: &[&str]) -> Result<Daemon> {
    Daemon::start(EVICTD, arguments)
}

fn serve_with_config(toml: &str, arguments: &[&str]) -> Result<Daemon> {
    let mut daemon = Daemon::prepare(EVICTD, arguments)?;
    daemon.configure(toml)?;
    daemon.launch()?;
    Ok(daemon)
}

/// A connection that feeds `cache`.
fn feed(daemon: &Daemon, cache: &str) -> Result<Client> {
    let mut client = daemon.connect()?;
    client.hello(cache, Mode::Govern)?;
    Ok(client)
}

/// Admits objects of 100 bytes, named by their numbers, and waits until that has taken effect.
fn fill(client: &mut Client, keys: Range<u64>) -> Result<()> {
    for key in keys {
        client.send(Event::Admit {
            key: key.to_string().as_bytes(),
            size: 100,
            latency_ms: None,
        })?;
    }
    client.ask(Query::Ping)?;
    Ok(())
}

/// Runs a subcommand that must fail, and returns its error output.
fn complaint(daemon: &Daemon, arguments: &[&str]) -> Result<String> {
    let output = daemon.command().args(arguments).output()?;
    ensure!(
        matches!(output.status.code(), Some(1 | 2)),
        "{arguments:?} ended with {}",
        output.status
    );
    Ok(String::from_utf8(output.stderr)?)
}

#[track_caller]
fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}

/// Runs `act` while a process is stopped.
fn while_stopped(pid: u32, act: impl FnOnce()) -> Result<()> {
    signal(pid, Signal::STOP)?;
    let state = || std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    wait_until("the process to stop", || state().contains("(stopped)"))?;
    act();
    signal(pid, Signal::CONT)
}
