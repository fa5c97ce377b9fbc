//! `evictd serve`.

use std::net::SocketAddr;
use std::path::PathBuf;

use crate::daemon::config::{Flags, parse_address};
use crate::daemon::period::Period;
use crate::policy::Spec;

/// Run the daemon
///
/// It needs no flags and no root. A flag wins over the same setting in the configuration file.
/// SIGHUP reloads that file; SIGTERM writes a snapshot and ends the daemon.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  evictd serve
  evictd serve --policy lppb-r2 --socket /tmp/evictd.sock
  evictd serve --state-dir /var/lib/evictd --socket-group proxy --metrics 127.0.0.1:9537")]
pub struct Args {
    /// Where to listen [default: $EVICTD_SOCKET, the configuration, then /run/evictd/evictd.sock for
    /// root and a socket of their own for other users]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,

    /// Give the socket to this group, whose members can then use it
    #[arg(long, value_name = "GROUP")]
    socket_group: Option<String>,

    /// The configuration file [default: $EVICTD_CONFIG, then /etc/evictd/evictd.toml if it exists]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// The policy of caches that the configuration does not name [default: auto:goal=balanced]
    #[arg(long, value_name = "SPEC")]
    policy: Option<Spec>,

    /// How often idle objects are aged [default: 10s]
    #[arg(long, value_name = "PERIOD")]
    aging_period: Option<Period>,

    /// Keep snapshots here, so that a restart forgets nothing [default: $STATE_DIRECTORY, else none]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,

    /// Serve Prometheus metrics at http://ADDR/metrics [default: none]
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    metrics: Option<SocketAddr>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let Args {
        config,
        socket,
        socket_group,
        policy,
        aging_period,
        state_dir,
        metrics,
    } = args;
    crate::daemon::serve(Flags {
        config,
        socket,
        socket_group,
        policy,
        aging_period,
        state_dir,
        metrics,
    })
}
