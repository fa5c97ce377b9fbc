//! The command line: one file for each subcommand.

mod attach;
mod check_config;
mod connect;
mod doctor;
mod explain;
mod forget;
mod generate;
mod log;
mod ls;
mod policies;
mod policy;
mod purge;
mod run;
mod serve;
mod setting;
mod shadows;
mod simulate;
mod squid_config;
mod status;
mod stop;
mod text;
mod top;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// An eviction oracle for running caching proxies
#[derive(Parser)]
#[command(name = "evictd", version, max_term_width = 100)]
#[command(after_help = "Examples:
  evictd simulate access.log     which policy would do best on this log
  evictd serve                   run the daemon
  evictd status                  what each cache holds and saves
  evictd policy auto:goal=bytes  swap the policy while it runs")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Serve(serve::Args),
    Run(run::Args),
    Status(status::Args),
    Top(top::Args),
    Policy(policy::Args),
    Shadows(shadows::Args),
    Policies(policies::Args),
    Ls(ls::Args),
    Purge(purge::Args),
    Explain(explain::Args),
    Forget(forget::Args),
    Simulate(Box<simulate::Args>),
    Attach(attach::Args),
    Doctor(doctor::Args),
    CheckConfig(check_config::Args),
    Generate(generate::Args),
}

impl Command {
    fn run(self) -> anyhow::Result<ExitCode> {
        let outcome = match self {
            Self::Serve(args) => serve::run(args),
            Self::Run(args) => return run::run(args),
            Self::Status(args) => status::run(args),
            Self::Top(args) => top::run(args),
            Self::Policy(args) => policy::run(args),
            Self::Shadows(args) => shadows::run(args),
            Self::Policies(args) => policies::run(args),
            Self::Ls(args) => ls::run(args),
            Self::Purge(args) => purge::run(args),
            Self::Explain(args) => explain::run(args),
            Self::Forget(args) => forget::run(args),
            Self::Simulate(args) => simulate::run(*args),
            Self::Attach(args) => attach::run(args),
            Self::Doctor(args) => doctor::run(args),
            Self::CheckConfig(args) => check_config::run(args),
            Self::Generate(args) => generate::run(args),
        };
        outcome.map(|()| ExitCode::SUCCESS)
    }
}

/// Runs the `evictd` program with the arguments of this process.
pub fn run() -> ExitCode {
    log::init();
    match Cli::parse().command.run() {
        Ok(status) => status,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            // If standard error is closed too, only the exit code reports the failure.
            let _ = writeln!(io::stderr(), "evictd: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// A reader that closes the pipe early, as in `evictd ... | head`, is not a failure.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
