//! Child processes that do not outlive their test, and waiting with a deadline.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use anyhow::{Context, Result, bail, ensure};
pub use rustix::process::Signal;
use rustix::process::{Pid, kill_process};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// Generous, because it is reached only when a test fails, and the machine may be loaded.
pub const DEADLINE: Duration = Duration::from_secs(60);

/// Calls `attempt` until it yields a value. `what` completes "timed out waiting for ...".
pub fn wait_for<T>(what: &str, attempt: impl FnMut() -> Option<T>) -> Result<T> {
    wait_within(DEADLINE, what, attempt)
}

/// Calls `condition` until it holds.
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) -> Result<()> {
    wait_for(what, || condition().then_some(()))
}

/// [`wait_for`] with a deadline of the caller's own.
pub fn wait_within<T>(
    limit: Duration,
    what: &str,
    mut attempt: impl FnMut() -> Option<T>,
) -> Result<T> {
    let started = Instant::now();
    let mut pause = Duration::from_millis(1);
    loop {
        if let Some(value) = attempt() {
            return Ok(value);
        }
        if started.elapsed() > limit {
            bail!("timed out after {limit:?} waiting for {what}");
        }
        thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(50));
    }
}

/// Sends a signal to one process.
pub fn signal(pid: u32, signal: Signal) -> Result<()> {
    let target = Pid::from_raw(pid.try_into()?).context("0 is no process")?;
    kill_process(target, signal).with_context(|| format!("sending {signal:?} to {pid}"))
}

/// The resident memory of a process.
pub fn resident_bytes(pid: u32) -> Result<u64> {
    Ok(status_number(pid, "VmRSS")? * 1024)
}

/// The CPU time of all threads of a process.
pub fn cpu_time(pid: u32) -> Result<Duration> {
    let mut total = Duration::ZERO;
    for thread in fs::read_dir(format!("/proc/{pid}/task"))? {
        let times = fs::read_to_string(thread?.path().join("schedstat"))?;
        total += Duration::from_nanos(times.split(' ').next().unwrap_or_default().parse()?);
    }
    Ok(total)
}

/// The number that a line of `/proc/PID/status` begins with, such as `VmHWM` in KiB.
pub fn status_number(pid: u32, name: &str) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let value = status
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    let number = value.and_then(|value| value.split_whitespace().next());
    Ok(number
        .with_context(|| format!("process {pid} has no {name}"))?
        .parse()?)
}

/// The child processes of `pid`.
pub fn children(pid: u32) -> Vec<u32> {
    let threads = fs::read_dir(format!("/proc/{pid}/task"));
    let lists: String = (threads.into_iter().flatten().flatten())
        .filter_map(|thread| fs::read_to_string(thread.path().join("children")).ok())
        .collect();
    lists.split_whitespace().flat_map(str::parse).collect()
}

/// Looks for a program on the `PATH`, then in /usr/sbin, which an ordinary user's `PATH` may lack. If
/// it is in neither, the path returned does not exist.
pub fn find_program(name: &str) -> PathBuf {
    let folders = env::var_os("PATH").unwrap_or_default();
    let found =
        (env::split_paths(&folders).map(|folder| folder.join(name))).find(|it| it.is_file());
    found.unwrap_or_else(|| Path::new("/usr/sbin").join(name))
}

/// Runs a command that must succeed, and returns what it printed.
pub fn run(command: &mut Command) -> Result<String> {
    let output = command
        .output()
        .with_context(|| format!("running {:?}", command.get_program()))?;
    ensure!(
        output.status.success(),
        "{command:?} failed: {}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(String::from_utf8(output.stdout)?)
}

/// The cores that the calling thread may run on.
pub fn cores() -> Result<Vec<usize>> {
    let allowed = sched_getaffinity(None)?;
    Ok((0..CpuSet::MAX_CPU)
        .filter(|&core| allowed.is_set(core))
        .collect())
}

/// Confines the first thread of a process to `cores`.
pub fn confine(pid: u32, cores: &[usize]) -> Result<()> {
    let mut set = CpuSet::new();
    cores.iter().for_each(|&core| set.set(core));
    sched_setaffinity(Pid::from_raw(pid.try_into()?), &set)
        .with_context(|| format!("confining {pid} to cores {cores:?}"))
}

/// A child that is killed when this is dropped.
pub struct Process(Child);

impl Process {
    pub fn spawn(command: &mut Command) -> Result<Self> {
        let child = command.spawn();
        Ok(Self(child.with_context(|| {
            format!("starting {:?}", command.get_program())
        })?))
    }

    pub fn pid(&self) -> u32 {
        self.0.id()
    }

    /// The child itself, for access to its pipes.
    pub fn child(&mut self) -> &mut Child {
        &mut self.0
    }

    /// How it ended, if it has.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.0.try_wait().ok().flatten()
    }

    /// Does nothing once the child has ended, because its id may have been reused.
    pub fn signal(&mut self, sent: Signal) -> Result<()> {
        if self.exit_status().is_some() {
            Ok(())
        } else {
            signal(self.pid(), sent)
        }
    }

    /// Waits for it to end.
    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait_for("a child process to end", || self.exit_status())
    }

    /// Sends SIGTERM and waits.
    pub fn terminate(&mut self) -> Result<ExitStatus> {
        self.signal(Signal::TERM)?;
        self.wait()
    }

    /// Sends SIGKILL and waits.
    pub fn kill(&mut self) {
        // Both fail only if it has ended already.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
