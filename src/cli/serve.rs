//! `evictd serve`.

use crate::daemon::config::Flags;

/// Run the daemon
///
/// It needs no flags and no root. A flag wins over the same setting in the configuration file.
/// SIGHUP reloads that file; SIGTERM, SIGINT and SIGQUIT write a snapshot and end the daemon.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  evictd serve
  evictd serve --policy lppb-r2 --socket /tmp/evictd.sock
  evictd serve --state-dir /var/lib/evictd --socket-group proxy --metrics 127.0.0.1:9537")]
pub struct Args {
    #[command(flatten)]
    flags: Flags,

    /// Standard input is a socket to `evictd run`, which has started this daemon
    #[arg(long, hide = true)]
    supervised: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    crate::daemon::serve(args.flags, args.supervised)
}
