//! `evictd check-config`.

use std::io::{self, Write};
use std::path::PathBuf;

use evictd_protocol::socket::DEFAULT_CONFIG;

use crate::daemon::config::{Config, Flags};

/// Check the configuration file, and name the line and cause of a mistake
#[derive(clap::Args)]
#[command(after_help = "Examples:
  evictd check-config && systemctl reload evictd
  evictd check-config new.toml")]
pub struct Args {
    /// The file [default: $EVICTD_CONFIG, then /etc/evictd/evictd.toml]
    file: Option<PathBuf>,

    /// The file, given as for `serve`
    #[arg(long, value_name = "FILE", conflicts_with = "file")]
    config: Option<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let config = Config::load(&Flags {
        config: args.file.or(args.config),
        ..Flags::default()
    })?;
    let verdict = match config.file {
        Some(file) => format!("{} is valid", file.display()),
        None => format!("{DEFAULT_CONFIG} does not exist, so the defaults apply"),
    };
    Ok(writeln!(io::stdout(), "{verdict}")?)
}
