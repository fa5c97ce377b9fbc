//! The daemon as a child process: when it is started, killed and started again.
//!
//! [`crate::daemon::supervisor`] is the other end, and describes what the two say to each other.

use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, WaitStatus, geteuid, kill_process};

use super::memory::Cgroups;
use super::socket;
use crate::daemon::config::{Config, Flags};
use crate::daemon::snapshot::StateDir;
use crate::daemon::supervisor::{HEARTBEAT_PERIOD, SAVE};

/// The delay before the first restart. It doubles with each failure in a row.
const MIN_BACKOFF: Duration = Duration::from_millis(250);
/// The longest delay before a restart. A daemon that has served this long resets the back-off.
const MAX_BACKOFF: Duration = Duration::from_secs(60);
/// A serving daemon that sends no heartbeat for this long is hung. Its time slices take a millisecond.
const SERVING_TIMEOUT: Duration = Duration::from_secs(10);
/// The longest silence once the proxy has ended: half of Docker's grace period before SIGKILL.
const STOPPING_TIMEOUT: Duration = Duration::from_secs(5);
/// The longest that loading or writing a snapshot may take, as in the systemd unit.
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(300);
/// Above this share of the cgroup's memory limit the daemon is killed, to leave the rest to the proxy.
const MEMORY_TO_KILL: f64 = 0.95;
/// Above this share no daemon is started. The gap keeps it from being killed again at once.
const MEMORY_TO_START: f64 = 0.90;

pub struct Daemon {
    flags: Vec<OsString>,
    socket: PathBuf,
    state_dir: Option<PathBuf>,
    /// Whether the socket is to be given to the group of the proxy's workers.
    follows_workers: bool,
    cgroups: Cgroups,
    child: Option<Child>,
    backoff: Duration,
    next_start: Instant,
    /// Why no daemon is started, as last logged.
    obstacle: Option<&'static str>,
    stop_requested: Option<Instant>,
}

struct Child {
    pid: Pid,
    channel: UnixStream,
    /// The first is sent when it listens, and the second when it has loaded the snapshot.
    heartbeats: usize,
    silence: Duration,
    last_check: Instant,
    serving_since: Option<Instant>,
}

impl Daemon {
    /// `as_typed` are the words that `flags` were parsed from. Nothing is started yet.
    pub fn new(flags: Flags, as_typed: Vec<OsString>) -> Self {
        // A mistake in the file is for the daemon to report, and must not keep the proxy from starting.
        let config = Config::load(&flags).unwrap_or_else(|_| Config::default().with(flags));
        Self {
            flags: as_typed,
            socket: socket::choose(&config),
            follows_workers: config.socket_group.is_none() && geteuid().is_root(),
            state_dir: config.state_dir,
            cgroups: Cgroups::of_this_process(),
            child: None,
            backoff: MIN_BACKOFF,
            next_start: Instant::now(),
            obstacle: None,
            stop_requested: None,
        }
    }

    pub fn socket(&self) -> &Path {
        &self.socket
    }

    pub fn is_running(&self) -> bool {
        self.child.is_some()
    }

    pub fn is_about_to_listen(&self) -> bool {
        (self.child.as_ref()).is_some_and(|child| child.heartbeats == 0)
    }

    /// Starts or kills the daemon if that is due. Never blocks.
    pub fn supervise(&mut self) {
        let Some(child) = &mut self.child else {
            if self.stop_requested.is_none() && self.next_start <= Instant::now() {
                self.start_unless_obstructed();
            }
            return;
        };
        child.read_heartbeats();
        let timeout = match (self.stop_requested, child.serving_since) {
            (Some(_), _) => STOPPING_TIMEOUT,
            (None, Some(_)) => SERVING_TIMEOUT,
            (None, None) => SNAPSHOT_TIMEOUT,
        };
        if child.silence > timeout {
            self.kill(&format!("has not responded for {timeout:?}"));
        } else if (self.stop_requested).is_some_and(|since| since.elapsed() > SNAPSHOT_TIMEOUT) {
            self.kill("cannot finish its last snapshot");
        } else if self.stop_requested.is_none() && self.cgroups.share_in_use() > MEMORY_TO_KILL {
            self.kill("has to leave the last of the cgroup's memory to the proxy");
        } else if self.follows_workers
            && child.heartbeats > 0
            && let Err(error) = socket::give_to_workers(&self.socket)
        {
            tracing::error!("cannot give the socket to the group of the proxy's workers: {error}");
            self.follows_workers = false;
        }
    }

    /// Takes note that a child of this process has ended, which may be the daemon.
    pub fn note_exit(&mut self, pid: Pid, status: WaitStatus) {
        let status = ExitStatus::from_raw(status.as_raw());
        if let Some(child) = self.child.take_if(|child| child.pid == pid)
            && !(self.stop_requested.is_some() && status.success())
        {
            self.back_off(child.serving_since, &format!("ended with {status}"));
        }
    }

    pub fn request_snapshot(&mut self) {
        if let Some(child) = &mut self.child {
            // A daemon that has ended or does not read is dealt with by `supervise`.
            let _ = child.channel.write(&[SAVE]);
        }
    }

    /// Has the daemon write a last snapshot and end. `supervise` bounds how long that may take.
    pub fn stop(&mut self) {
        self.stop_requested = Some(Instant::now());
        if let Some(child) = &mut self.child {
            child.silence = Duration::ZERO;
            // Both calls fail only if the daemon has ended. SIGCONT lets one that was frozen by SIGSTOP
            // save its state.
            let _ = child.channel.shutdown(Shutdown::Write);
            let _ = kill_process(child.pid, Signal::CONT);
        }
    }

    fn start_unless_obstructed(&mut self) {
        let obstacle = if self.state_dir.as_deref().is_some_and(StateDir::is_in_use) {
            // As when this container replaces one that has yet to stop.
            Some("another evictd has left the state directory")
        } else if self.cgroups.share_in_use() > MEMORY_TO_START {
            Some("the cgroup has memory to spare")
        } else {
            None
        };
        let before = std::mem::replace(&mut self.obstacle, obstacle);
        match obstacle {
            Some(condition) if obstacle != before => {
                tracing::warn!(
                    "the daemon starts when {condition}; until then the proxy evicts by LRU"
                );
            }
            Some(_) => {}
            None => match self.spawn() {
                Ok(child) => self.child = Some(child),
                Err(error) => self.back_off(None, &format!("cannot be started: {error}")),
            },
        }
    }

    fn spawn(&self) -> io::Result<Child> {
        let (channel, other_end) = UnixStream::pair()?;
        channel.set_nonblocking(true)?;
        let program = std::env::current_exe().ok().filter(|path| path.exists());
        // /proc may be missing, and an upgrade replaces the file.
        let program = program.or_else(|| std::env::args_os().next().map(PathBuf::from));
        let child = Command::new(program.unwrap_or_default())
            .args(["serve", "--supervised"])
            .args(&self.flags)
            .env("EVICTD_SOCKET", &self.socket)
            // What systemd has set up for this unit is meant for the proxy.
            .env_remove("NOTIFY_SOCKET")
            .env_remove("LISTEN_FDS")
            .stdin(OwnedFd::from(other_end))
            // Out of the terminal's foreground group, so that it outlasts the proxy after Ctrl-C.
            .process_group(0)
            .spawn()?;
        Ok(Child {
            pid: Pid::from_child(&child),
            channel,
            heartbeats: 0,
            silence: Duration::ZERO,
            last_check: Instant::now(),
            serving_since: None,
        })
    }

    /// Does not wait for the exit, which a stuck disk can delay for ever. The child is reaped like
    /// any orphan.
    fn kill(&mut self, reason: &str) {
        if let Some(child) = self.child.take() {
            // This fails only if the daemon has ended by itself.
            let _ = kill_process(child.pid, Signal::KILL);
            self.back_off(child.serving_since, &format!("{reason}, and was killed"));
        }
    }

    fn back_off(&mut self, serving_since: Option<Instant>, event: &str) {
        if self.stop_requested.is_some() {
            return tracing::warn!("the daemon {event}");
        }
        if serving_since.is_some_and(|since| since.elapsed() > MAX_BACKOFF) {
            self.backoff = MIN_BACKOFF;
        }
        let delay = self.backoff;
        tracing::warn!("the daemon {event}; the proxy evicts by LRU; next start in {delay:?}");
        self.next_start = Instant::now() + delay;
        self.backoff = (2 * delay).min(MAX_BACKOFF);
    }
}

impl Child {
    fn read_heartbeats(&mut self) {
        let now = Instant::now();
        let elapsed = now - std::mem::replace(&mut self.last_check, now);
        match self.channel.read(&mut [0; 256]) {
            Ok(count @ 1..) => {
                self.heartbeats = self.heartbeats.saturating_add(count);
                self.silence = Duration::ZERO;
            }
            // A long gap between checks means that the whole container was paused.
            _ => self.silence += elapsed.min(HEARTBEAT_PERIOD),
        }
        if self.heartbeats > 1 {
            self.serving_since.get_or_insert(now);
        }
    }
}
