//! `evictd serve` and the commands that talk to it, as real processes over real sockets.

mod bad_input;
mod commands;
mod configuration;
mod crashes;
mod doctor;
mod fixture;
mod metrics;
mod protocol;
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
use evictd_testkit::workload::Workload;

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

/// Runs a subcommand that must fail, and returns its complaint.
fn complaint(daemon: &Daemon, arguments: &[&str]) -> Result<String> {
    let output = daemon.command().args(arguments).output()?;
    ensure!(
        matches!(output.status.code(), Some(1 | 2)),
        "{arguments:?} ended with {}",
        output.status
    );
    Ok(String::from_utf8(output.stderr)?)
}

/// A proxy that stores each miss, and then trims to its capacity as evictd says.
struct ModelProxy {
    capacity: u64,
    sizes: std::collections::HashMap<String, u64>,
    bytes: u64,
}

impl ModelProxy {
    fn holding(capacity: u64) -> Self {
        Self {
            capacity,
            sizes: Default::default(),
            bytes: 0,
        }
    }

    /// Serves a stretch of one fixed stream of requests, and returns the victims.
    fn serve(&mut self, client: &mut Client, stretch: Range<usize>) -> Result<Vec<String>> {
        let mut victims = Vec::new();
        for request in Workload::ALL[0]
            .requests(20_000, 1)
            .take(stretch.end)
            .skip(stretch.start)
        {
            let (name, size) = (
                request.key.to_string(),
                request.size.min(self.capacity / 16),
            );
            let key = name.as_bytes();
            if self.sizes.contains_key(&name) {
                client.send(Event::Hit { key })?;
                continue;
            }
            client.send(Event::Admit {
                key,
                size,
                latency_ms: Some(request.latency_ms),
            })?;
            self.sizes.insert(name, size);
            self.bytes += size;
            if self.bytes > self.capacity {
                for key in client.evict(self.bytes - self.capacity, 1024, true)?.keys() {
                    let name = String::from_utf8(key.to_vec())?;
                    self.bytes -= self.sizes.remove(&name).expect("a victim is resident");
                    victims.push(name);
                }
            }
        }
        client.ask(Query::Ping)?;
        Ok(victims)
    }
}

#[track_caller]
fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}

/// Does `act` while a process stands still.
fn while_stopped(pid: u32, act: impl FnOnce()) -> Result<()> {
    signal(pid, Signal::STOP)?;
    let state = || std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    wait_until("the process to stop", || state().contains("(stopped)"))?;
    act();
    signal(pid, Signal::CONT)
}
