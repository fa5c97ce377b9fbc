//! `evictd ping`.

use std::io::{self, Write};

use evictd_protocol::Query;

use super::connect::SocketArg;

/// Check that the daemon answers
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    socket: SocketArg,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    args.socket.connect()?.ask(Query::Ping)?;
    Ok(writeln!(io::stdout(), "OK")?)
}
