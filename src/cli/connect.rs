//! How subcommands reach the daemon.

use std::path::PathBuf;
use std::time::Duration;

use evictd_protocol::{Client, socket};

/// Long enough for a swap or a snapshot of a very large cache.
const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct SocketArg {
    /// The daemon's socket [default: $EVICTD_SOCKET, the configuration, then the usual places]
    #[arg(long, value_name = "PATH")]
    pub socket: Option<PathBuf>,
}

impl SocketArg {
    pub fn connect(&self) -> anyhow::Result<Client> {
        Ok(Client::connect(
            &socket::find(self.socket.as_deref())?,
            TIMEOUT,
        )?)
    }
}
