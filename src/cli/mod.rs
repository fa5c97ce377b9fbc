//! The command line: one file for each subcommand.

mod attach;
mod connect;
mod log;
mod ping;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// An eviction oracle for running caching proxies
#[derive(Parser)]
#[command(name = "evictd", version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Attach(attach::Args),
    Ping(ping::Args),
}

impl Command {
    fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Attach(args) => attach::run(args),
            Self::Ping(args) => ping::run(args),
        }
    }
}

/// Runs the `evictd` program with the arguments of this process.
pub fn run() -> ExitCode {
    log::init();
    match Cli::parse().command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            // With standard error closed too, the exit code is all that is left to say it.
            let _ = writeln!(io::stderr(), "evictd: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// The reader of `evictd ... | head` has seen enough, which is no failure.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
