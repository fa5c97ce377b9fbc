//! Runs varnishlog and varnishstat. Varnish's own tools read its shared memory, whatever the version.

use std::io::{self, ErrorKind, PipeReader, PipeWriter};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::records::Record;
use crate::attach::lines::Lines;
use crate::attach::{number, words};
use crate::throttle::Throttle;

/// The least time between two starts of varnishlog.
const RESPAWN_AFTER: Duration = Duration::from_secs(1);

pub enum Output<'a> {
    Record(Record<'a>),
    /// Records were lost. If `emptied`, Varnish's child process has ended, and its cache with it.
    Gap {
        emptied: bool,
    },
}

pub struct Varnishlog {
    instance: Option<String>,
    filter: Vec<String>,
    running: Option<Running>,
    started: Instant,
    other_output: Throttle,
    ended: Throttle,
}

struct Running {
    child: Child,
    records: Pipe,
    /// Standard error. It is a separate pipe, so that text from a request cannot imitate a notice.
    notices: Pipe,
}

struct Pipe(PipeReader, Lines);

impl Varnishlog {
    pub fn start(instance: Option<String>, filter: Vec<String>) -> Result<Self> {
        let mut log = Self {
            instance,
            filter,
            running: None,
            started: Instant::now(),
            other_output: Throttle::default(),
            ended: Throttle::default(),
        };
        log.spawn()?;
        Ok(log)
    }

    /// Passes on a bounded amount of output, and returns the number of records.
    pub fn read(&mut self, mut each: impl FnMut(Output<'_>)) -> Result<usize> {
        let Some(Running {
            records, notices, ..
        }) = &mut self.running
        else {
            if self.started.elapsed() >= RESPAWN_AFTER {
                self.spawn()?;
            }
            return Ok(0);
        };
        notices.read(|line| {
            if line.starts_with(b"Log overrun") {
                tracing::warn!("Varnish's log was overrun: what it stored meanwhile is unknown");
                each(Output::Gap { emptied: false });
            } else if line.starts_with(b"Log abandoned") {
                tracing::info!("Varnish has stopped, and its cache is empty");
                each(Output::Gap { emptied: true });
            } else if line.ends_with(b"Log reacquired") {
                tracing::info!("following Varnish's log again");
                each(Output::Gap { emptied: false });
            } else if line.iter().any(u8::is_ascii_alphabetic) {
                self.other_output
                    .warn(format_args!("varnishlog says: {}", line.escape_ascii()));
            }
        });
        let count = records.read(|line| {
            Record::parse(line)
                .map(Output::Record)
                .into_iter()
                .for_each(&mut each)
        });
        if count.is_none() {
            // In Varnish 7.1 an overrun can also end varnishlog, with a failed assertion.
            self.ended.warn("varnishlog has ended, and is started again: what Varnish stored meanwhile is unknown");
            self.running = None;
            each(Output::Gap { emptied: false });
        }
        Ok(count.unwrap_or(0))
    }

    fn spawn(&mut self) -> Result<()> {
        let ((records, stdout), (notices, stderr)) = (Pipe::new()?, Pipe::new()?);
        let mut command = tool("varnishlog", self.instance.as_deref());
        command
            .args(["-t", "off", "-g", "raw"])
            .args(&self.filter)
            .stdout(stdout)
            .stderr(stderr);
        let child = command.spawn().context("cannot run varnishlog")?;
        self.running = Some(Running {
            child,
            records,
            notices,
        });
        self.started = Instant::now();
        Ok(())
    }
}

impl Pipe {
    fn new() -> io::Result<(Self, PipeWriter)> {
        let (reader, writer) = io::pipe()?;
        rustix::io::ioctl_fionbio(&reader, true)?;
        Ok((Self(reader, Lines::new()), writer))
    }

    /// Returns the number of lines read, or `None` once the pipe is closed.
    fn read(&mut self, each: impl FnMut(&[u8])) -> Option<usize> {
        self.1
            .read(&self.0, each)
            .unwrap_or_else(|error| (error.kind() == ErrorKind::WouldBlock).then_some(0))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[derive(Default)]
pub struct Counters {
    pub uptime: Duration,
    /// The bytes in all storages except Transient.
    pub stored_bytes: u64,
    /// Bans that have yet to be tested against every object.
    pub open_bans: u64,
}

pub fn counters(instance: Option<&str>) -> Result<Counters> {
    let wanted = [
        "MAIN.uptime",
        "MAIN.bans",
        "MAIN.bans_completed",
        "*.g_bytes",
    ]
    .map(|name| ["-I", name]);
    let output = tool("varnishstat", instance)
        .args(["-1", "-t", "1"])
        .args(wanted.as_flattened())
        .output();
    let output = output.context("cannot run varnishstat")?;
    ensure!(
        output.status.success(),
        "cannot read Varnish's shared memory (is it running, is --instance right, is this user in the group varnish?): {}",
        String::from_utf8_lossy(&output.stderr)
            .trim_start_matches(['.', '\n'])
            .trim_end()
    );
    let (mut counters, mut completed_bans) = (Counters::default(), 0);
    for line in output.stdout.split(|&byte| byte == b'\n') {
        let mut fields = words(line);
        let (Some(name), Some(value)) = (fields.next(), fields.next().and_then(number::<u64>))
        else {
            continue;
        };
        match name {
            b"MAIN.uptime" => counters.uptime = Duration::from_secs(value),
            b"MAIN.bans" => counters.open_bans = value,
            b"MAIN.bans_completed" => completed_bans = value,
            _ if name.ends_with(b".Transient.g_bytes") => {}
            _ => counters.stored_bytes = counters.stored_bytes.saturating_add(value),
        }
    }
    counters.open_bans = counters.open_bans.saturating_sub(completed_bans);
    Ok(counters)
}

fn tool(name: &str, instance: Option<&str>) -> Command {
    let mut command = Command::new(name);
    command
        .args(instance.iter().flat_map(|instance| ["-n", instance]))
        .stdin(Stdio::null());
    command
}
