//! Shows or changes one setting of one or all caches, for `policy` and `shadows`.

use std::io::{self, Write};

use anyhow::Result;
use evictd_protocol::Query;

use super::connect::{self, SocketArg};
use super::text::table;

#[derive(clap::Args)]
pub struct Target {
    /// One cache, named as in `evictd status` [default: all, and those yet to be created]
    #[arg(long, value_name = "NAME")]
    cache: Option<String>,

    #[command(flatten)]
    socket: SocketArg,
}

impl Target {
    /// Sends the query and prints the reply. The argument of `query` says whether it is for all
    /// caches.
    pub fn change<'a>(&self, query: impl Fn(bool) -> Query<'a>) -> Result<()> {
        let mut client = self.socket.connect_for_change()?;
        if let Some(cache) = &self.cache {
            connect::select(&mut client, cache)?;
        }
        Ok(writeln!(
            io::stdout(),
            "{}",
            client.ask(query(self.cache.is_none()))?
        )?)
    }

    /// Prints the setting alone if all caches agree on it, else a line for each.
    pub fn show<'a>(&self, query: impl Fn(bool) -> Query<'a>) -> Result<()> {
        let mut client = self.socket.connect()?;
        let mut rows = Vec::new();
        let caches = match &self.cache {
            Some(cache) => vec![cache.clone()],
            None => connect::caches(&mut client)?,
        };
        for cache in caches {
            connect::select(&mut client, &cache)?;
            rows.push(vec![cache, client.ask(query(false))?.to_owned()]);
        }
        if self.cache.is_none() {
            rows.push(vec![
                "(new caches)".into(),
                client.ask(query(true))?.to_owned(),
            ]);
        }
        if rows.iter().all(|row| row[1] == rows[0][1]) {
            Ok(writeln!(io::stdout(), "{}", rows[0][1])?)
        } else {
            Ok(write!(io::stdout(), "{}", table("", &rows))?)
        }
    }
}
