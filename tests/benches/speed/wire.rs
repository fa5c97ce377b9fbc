//! Writes protocol lines, and pushes them through a socket as fast as it takes them.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use evictd_testkit::process::DEADLINE;

use crate::workload;

#[derive(Default)]
pub struct Script {
    pub bytes: Vec<u8>,
}

impl Script {
    pub fn event(&mut self, verb: &str, number: u64, rest: std::fmt::Arguments) {
        self.bytes
            .extend([verb.as_bytes(), b" ", &workload::key(number)].concat());
        self.line(rest);
    }

    pub fn admit(&mut self, number: u64) {
        let (size, latency) = (workload::size(number), workload::latency_ms(number));
        self.event("ADMIT", number, format_args!(" {size} latency={latency}"));
    }

    pub fn hit(&mut self, number: u64) {
        self.event("HIT", number, format_args!(""));
    }

    /// Call after each admission to a full cache, with consecutive numbers. After each batch of
    /// admissions it asks for as many victims.
    pub fn trim_after(&mut self, admission: u64) {
        const BATCH: u64 = 64;
        if admission.is_multiple_of(BATCH) {
            self.line(format_args!("EVICT {} max={BATCH}", u32::MAX));
        }
    }

    pub fn line(&mut self, text: std::fmt::Arguments) {
        writeln!(self.bytes, "{text}").expect("a vector takes every write");
    }
}

pub struct Wire(BufReader<UnixStream>);

impl Wire {
    pub fn connect(socket: &Path) -> Result<Self> {
        Self::over(UnixStream::connect(socket)?)
    }

    pub fn over(stream: UnixStream) -> Result<Self> {
        stream.set_read_timeout(Some(DEADLINE))?;
        stream.set_write_timeout(Some(DEADLINE))?;
        Ok(Self(BufReader::with_capacity(1 << 16, stream)))
    }

    /// How long it takes until one line has been answered.
    pub fn round_trip(&mut self, line: &str) -> Result<Duration> {
        let started = Instant::now();
        self.0.get_ref().write_all(line.as_bytes())?;
        self.read_reply(&mut Vec::new())?;
        Ok(started.elapsed())
    }

    /// How long it takes until the whole script has had its effect. The reply to a final PING marks
    /// the end, so the script must hold no other query that is answered by a bare `OK`.
    pub fn play(&mut self, script: &Script) -> Result<Duration> {
        let mut writer = self.0.get_ref().try_clone()?;
        let started = Instant::now();
        thread::scope(|scope| {
            // A failed write shows as a missing reply.
            scope.spawn(|| {
                writer
                    .write_all(&script.bytes)
                    .and_then(|()| writer.write_all(b"PING\r\n"))
            });
            let mut reply = Vec::new();
            while !matches!(self.read_reply(&mut reply)?, b"+PONG\r\n" | b"OK\n") {}
            Ok(started.elapsed())
        })
    }

    /// Plays what `write` makes of each number, in pieces of bounded size.
    pub fn play_each(
        &mut self,
        numbers: impl Iterator<Item = u64>,
        mut write: impl FnMut(&mut Script, u64),
    ) -> Result<()> {
        let mut numbers = numbers.peekable();
        while numbers.peek().is_some() {
            let mut script = Script::default();
            numbers
                .by_ref()
                .take(500_000)
                .for_each(|number| write(&mut script, number));
            self.play(&script)?;
        }
        Ok(())
    }

    fn read_reply<'a>(&mut self, reply: &'a mut Vec<u8>) -> Result<&'a [u8]> {
        reply.clear();
        self.0.read_until(b'\n', reply)?;
        let failed = reply.is_empty()
            || [&b"ERR"[..], b"WARN", b"-"]
                .iter()
                .any(|bad| reply.starts_with(bad));
        ensure!(
            !failed,
            "the reply was {:?}",
            String::from_utf8_lossy(reply)
        );
        Ok(reply)
    }
}
