//! The least that a daemon on a Unix socket can do: a process that sends back what it reads.

use std::env;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::Command;

use anyhow::Result;
use evictd_testkit::process::Process;

use crate::wire::Wire;

const ARGUMENT: &str = "--echo";

/// Runs this program again, as the echo.
pub fn start() -> Result<(Wire, Process)> {
    let (ours, theirs) = UnixStream::pair()?;
    let mut command = Command::new(env::current_exe()?);
    let process = Process::spawn(command.arg(ARGUMENT).stdin(OwnedFd::from(theirs)))?;
    Ok((Wire::over(ours)?, process))
}

pub fn is_asked_for() -> bool {
    env::args().nth(1).is_some_and(|word| word == ARGUMENT)
}

pub fn serve() -> Result<()> {
    let mut socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let mut buffer = [0; 256];
    while let length @ 1.. = socket.read(&mut buffer)? {
        socket.write_all(&buffer[..length])?;
    }
    Ok(())
}
