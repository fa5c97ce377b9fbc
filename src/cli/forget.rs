//! `evictd forget`.

use std::io::{self, Write};

use evictd_protocol::Query;

use super::connect::{SocketArg, ask_of_cache};

/// Drop a cache that no proxy feeds any more
///
/// Its objects, history, counters and metrics are removed, from the snapshot too. Nothing is
/// deleted in any proxy. A proxy that later attaches under the same name starts afresh.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  evictd forget nginx:old-site
  evictd forget squid:memory@2")]
pub struct Args {
    /// The cache, as `evictd status` names it
    cache: String,

    #[command(flatten)]
    socket: SocketArg,
}

pub fn run(Args { cache, socket }: Args) -> anyhow::Result<()> {
    let forget = Query::Forget { cache: &cache };
    ask_of_cache(&mut socket.connect_for_change()?, forget)?;
    Ok(writeln!(io::stdout(), "forgot {cache}")?)
}
