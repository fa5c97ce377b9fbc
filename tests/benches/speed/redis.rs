//! Redis as an eviction oracle: a sorted set of reference counts.

use std::io::Write;
use std::process::{Command, Stdio};

use anyhow::Result;
use evictd_testkit::process::{Process, wait_for};
use evictd_testkit::workload::SKEW;
use tempfile::TempDir;

use crate::wire::{Script, Wire};
use crate::workload;

pub struct Redis {
    pub wire: Wire,
    _process: Process,
    _directory: TempDir,
}

impl Redis {
    /// Holds the most popular objects, each with the count that it would have on average. Getting
    /// there by `ZINCRBY` would take several minutes.
    pub fn filled(objects: usize) -> Result<Self> {
        let mut redis = Self::start()?;
        redis.wire.play_each(0..objects as u64, |script, number| {
            let count = (objects as f64 / (number + 1) as f64)
                .powf(SKEW)
                .round()
                .to_string();
            command(
                script,
                &[b"ZADD", b"cache", count.as_bytes(), &workload::key(number)],
            );
        })?;
        Ok(redis)
    }

    fn start() -> Result<Self> {
        let directory = tempfile::tempdir()?;
        let socket = directory.path().join("redis.sock");
        let mut command = Command::new("redis-server");
        command
            .args(["--port", "0", "--save", "", "--unixsocket"])
            .arg(&socket);
        let process = Process::spawn(command.current_dir(&directory).stdout(Stdio::null()))?;
        let wire = wait_for("Redis to listen", || Wire::connect(&socket).ok())?;
        Ok(Self {
            wire,
            _process: process,
            _directory: directory,
        })
    }
}

fn command(script: &mut Script, words: &[&[u8]]) {
    let mut write = || {
        write!(script.bytes, "*{}\r\n", words.len())?;
        words.iter().try_for_each(|word| {
            write!(
                script.bytes,
                "${}\r\n{}\r\n",
                word.len(),
                word.escape_ascii()
            )
        })
    };
    write().expect("a vector takes every write");
}

pub fn reference(script: &mut Script, number: u64) {
    command(
        script,
        &[b"ZINCRBY", b"cache", b"1", &workload::key(number)],
    );
}

pub fn evict(script: &mut Script, count: usize) {
    command(
        script,
        &[b"ZPOPMIN", b"cache", count.to_string().as_bytes()],
    );
}
