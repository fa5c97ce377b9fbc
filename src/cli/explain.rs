//! `evictd explain`.

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Result, bail};
use evictd_protocol::{Code, Query, field};

use super::connect::{self, SocketArg};
use super::text::table;

/// Each field of the reply, and what follows its value.
const FIELDS: [(&str, &str); 6] = [
    ("size", " bytes"),
    ("refs", ""),
    ("latency", " ms"),
    ("age", " requests since it was admitted"),
    ("idle", " requests since it was last used"),
    ("value", " (the lowest goes first)"),
];

/// Show what is known of one object, and its rank value
#[derive(clap::Args)]
#[command(after_help = "Examples:
  evictd explain /logo.png
  evictd explain /logo.png --cache default")]
pub struct Args {
    /// The key, as the proxy reports it; the guide to each proxy says what that is
    key: OsString,

    /// Look only in this cache [default: all]
    #[arg(long, value_name = "NAME")]
    cache: Option<String>,

    #[command(flatten)]
    socket: SocketArg,
}

pub fn run(args: Args) -> Result<()> {
    let mut client = args.socket.connect()?;
    let caches = match &args.cache {
        Some(cache) => vec![cache.clone()],
        None => connect::caches(&mut client)?,
    };
    let mut found = Vec::new();
    for cache in &caches {
        connect::select(&mut client, cache)?;
        let policy = client
            .ask(Query::Policy {
                spec: None,
                all: false,
            })?
            .to_owned();
        let fields = match client.ask(Query::Explain {
            key: args.key.as_bytes(),
        }) {
            Err(error) if error.is(Code::UnknownKey) => continue,
            fields => fields?,
        };
        let mut rows = vec![
            vec!["cache".into(), cache.clone()],
            vec!["policy".into(), policy],
        ];
        rows.extend(FIELDS.iter().filter_map(|(name, unit)| {
            Some(vec![
                name.to_string(),
                format!("{}{unit}", field(fields, name)?),
            ])
        }));
        found.push(table("", &rows));
    }
    if found.is_empty() {
        let place = args
            .cache
            .map_or("any cache".into(), |cache| format!("cache {cache}"));
        bail!("{:?} is not in {place}", args.key);
    }
    Ok(write!(io::stdout(), "{}", found.join("\n"))?)
}
