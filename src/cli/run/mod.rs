//! `evictd run`: an init process for one proxy, with the daemon beside it.
//!
//! Once the proxy has started, nothing here can fail or wait for the daemon, and only the proxy's
//! exit ends this process.

mod daemon;
mod memory;
mod processes;
mod signals;
mod socket;

use std::ffi::OsString;
use std::io::ErrorKind;
use std::process::{Command, ExitCode};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::process::{Pid, WaitOptions, WaitStatus, getpid, set_child_subreaper, wait};

use self::daemon::Daemon;
use self::signals::Signals;
use crate::daemon::config::Flags;

/// The longest that the proxy's start is delayed for the daemon's socket, which normally exists
/// within milliseconds. A plugin that starts first connects later, after a line in its log.
const SOCKET_WAIT: Duration = Duration::from_secs(1);

/// The exit statuses by which shells report a command that cannot be executed, one that does not
/// exist, and (plus the signal's number) one that a signal killed.
const NOT_EXECUTABLE: u8 = 126;
const NOT_FOUND: u8 = 127;
const KILLED: i32 = 128;

/// Run a proxy and the daemon as one process tree, as a container's entry point
///
/// The proxy gets EVICTD_SOCKET and every signal, and must stay in the foreground. A daemon that
/// fails is restarted, while the proxy serves on. When the proxy ends, the daemon writes a last
/// snapshot, and the exit status is the proxy's.
///
/// Without --socket-group, root gives the socket to the group that the proxy's workers run in.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  evictd run -- nginx -g 'daemon off;'
  evictd run --state-dir /var/lib/evictd --metrics 0.0.0.0:9537 -- squid --foreground
  evictd run -- varnishd -F -f /etc/varnish/default.vcl -s malloc,1g")]
pub struct Args {
    #[command(flatten)]
    flags: Flags,

    /// The proxy and its arguments
    #[arg(last = true, required = true, value_name = "PROXY")]
    command: Vec<OsString>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let (program, arguments) = args.command.split_first().context("name a proxy")?;
    let mut signals = Signals::catch().context("cannot catch signals")?;
    // Orphans come to process 1 anyway. Elsewhere, if this fails, the system's init reaps them.
    let _ = set_child_subreaper(Some(getpid()));

    let mut daemon = Daemon::new(args.flags, flags_as_typed(args.command.len()));
    let began = Instant::now();
    daemon.supervise();
    while daemon.is_about_to_listen() && began.elapsed() < SOCKET_WAIT {
        std::thread::sleep(Duration::from_millis(2));
        reap(&mut daemon, None);
        daemon.supervise();
    }

    // The proxy stays in this process group, so that a terminal treats both as one job.
    let mut command = Command::new(program);
    command
        .args(arguments)
        .env("EVICTD_SOCKET", daemon.socket());
    let status = match command.spawn() {
        Ok(proxy) => wait_for_proxy(Pid::from_child(&proxy), &mut daemon, &mut signals),
        Err(error) => {
            tracing::error!("cannot run {}: {error}", program.display());
            match error.kind() {
                ErrorKind::NotFound => NOT_FOUND,
                _ => NOT_EXECUTABLE,
            }
        }
    };

    daemon.stop();
    while daemon.is_running() {
        signals.wait();
        // No process is left to pass a signal to, and a repeated one must not cost the snapshot.
        signals.discard();
        reap(&mut daemon, None);
        daemon.supervise();
    }
    Ok(ExitCode::from(status))
}

/// The words between `run` and `--`, which `serve` takes unchanged.
fn flags_as_typed(command_words: usize) -> Vec<OsString> {
    let up_to_separator = std::env::args_os().rev().skip(command_words + 1).rev();
    up_to_separator.skip(2).collect()
}

/// Returns the proxy's exit status, as a shell would report it.
fn wait_for_proxy(proxy: Pid, daemon: &mut Daemon, signals: &mut Signals) -> u8 {
    let mut was_told_to_stop = false;
    loop {
        if signals.forward_to(proxy) {
            was_told_to_stop = true;
            // A proxy that drains its clients can outlast the grace period before SIGKILL.
            daemon.request_snapshot();
        }
        if let Some(status) = reap(daemon, Some(proxy)) {
            let killed = status.terminating_signal().map(|number| KILLED + number);
            let status = status.exit_status().or(killed).unwrap_or(1) as u8;
            let has_left_processes =
                processes::children("thread-self").len() > usize::from(daemon.is_running());
            if status == 0 && !was_told_to_stop && has_left_processes {
                tracing::warn!(
                    "the proxy has ended and left processes behind; keep it in the foreground, \
                     with nginx -g 'daemon off;', squid --foreground or varnishd -F"
                );
            }
            return status;
        }
        daemon.supervise();
        signals.wait();
    }
}

/// Collects every child that has ended, orphans included. Returns the proxy's status if it is one.
fn reap(daemon: &mut Daemon, proxy: Option<Pid>) -> Option<WaitStatus> {
    let mut proxy_status = None;
    while let Ok(Some((pid, status))) = wait(WaitOptions::NOHANG) {
        if Some(pid) == proxy {
            proxy_status = Some(status);
        }
        daemon.note_exit(pid, status);
    }
    proxy_status
}
