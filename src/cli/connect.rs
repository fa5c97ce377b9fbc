//! How subcommands reach the daemon.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use evictd_protocol::{Client, ClientError, Code, Mode, Query, socket};

use super::doctor::is_in_container;
use crate::daemon::report::Report;

/// The timeout for a query, which a healthy daemon answers in milliseconds.
const QUERY_TIMEOUT: Duration = Duration::from_secs(10);
/// The timeout for a change, which may have to visit a hundred million objects.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(Clone, clap::Args)]
pub struct SocketArg {
    /// The daemon's socket [default: $EVICTD_SOCKET, the configuration, then the usual places]
    #[arg(long, value_name = "PATH")]
    pub socket: Option<PathBuf>,
}

impl SocketArg {
    pub fn path(&self) -> Result<PathBuf> {
        Ok(socket::find(self.socket.as_deref())?)
    }

    pub fn connect(&self) -> Result<Client> {
        self.connect_within(QUERY_TIMEOUT)
    }

    /// Connects with the long timeout, after a `PING` has shown that the daemon responds.
    pub fn connect_for_change(&self) -> Result<Client> {
        self.connect()?.ask(Query::Ping)?;
        self.connect_within(CHANGE_TIMEOUT)
    }

    pub fn connect_within(&self, timeout: Duration) -> Result<Client> {
        Client::connect(&self.path()?, timeout).map_err(|error| match advice(&error) {
            Some(advice) => anyhow!("{error}; {advice}"),
            None => error.into(),
        })
    }
}

fn advice(error: &ClientError) -> Option<&'static str> {
    let ClientError::Connect { cause, .. } = error else {
        return None;
    };
    match cause.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused if is_in_container() => Some(
            "if the entry point is `evictd run`, the container's log says why the daemon is away; \
             else name its socket with --socket",
        ),
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => Some(
            "start it with `systemctl start evictd` or `evictd serve`, or name its socket with --socket",
        ),
        ErrorKind::PermissionDenied => Some("use sudo, or join the socket's group"),
        _ => None,
    }
}

pub fn report(client: &mut Client) -> Result<Report> {
    parse_report(client.ask(Query::Report)?)
}

pub fn parse_report(json: &str) -> Result<Report> {
    serde_json::from_str(json).context("the daemon's report is not of this version of evictd")
}

pub fn caches(client: &mut Client) -> Result<Vec<String>> {
    Ok(client
        .ask(Query::Caches)?
        .split_whitespace()
        .map(String::from)
        .collect())
}

/// The cache that the operator has named, or else all.
pub fn caches_or(client: &mut Client, named: Option<&str>) -> Result<Vec<String>> {
    named.map_or_else(|| caches(client), |cache| Ok(vec![cache.into()]))
}

/// Selects a cache that exists. A mistyped name must not create one.
pub fn select(client: &mut Client, cache: &str) -> Result<()> {
    let hello = Query::Hello {
        cache,
        create: false,
        mode: Mode::Govern,
    };
    ask_of_cache(client, hello)
}

/// Sends a query that names a cache. If the cache does not exist, the error lists those that do.
pub fn ask_of_cache(client: &mut Client, query: Query<'_>) -> Result<()> {
    match client.ask(query) {
        Err(error) if error.is(Code::NoCache) => Err(match &caches(client)?[..] {
            [] => anyhow!("{error}; no proxy has attached yet"),
            names => anyhow!("{error}; the caches are {}", names.join(", ")),
        }),
        result => Ok(result.map(drop)?),
    }
}
