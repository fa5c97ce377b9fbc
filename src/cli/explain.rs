//! `evictd explain`.

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Result, bail};
use evictd_protocol::{Client, Code, Query, field};
use md5::{Digest, Md5};

use super::connect::{self, SocketArg};
use super::text::table;

/// Each field of the reply, and the text that follows its value.
const FIELDS: [(&str, &str); 9] = [
    ("size", " bytes"),
    ("refs", ""),
    ("latency", " ms"),
    ("age", " requests since it was admitted"),
    ("idle", " requests since it was last used"),
    ("chance", " of being requested again"),
    ("within", " requests, the horizon with the best hit density"),
    ("worth", " is what a hit would save, by the policy's goal"),
    ("value", " (the lowest goes first)"),
];

/// Show what is known of one object, and its rank value
#[derive(clap::Args)]
#[command(after_help = "Examples:
  evictd explain /logo.png
  evictd explain http://example.com/logo.png --cache squid:disk0")]
pub struct Args {
    /// The key as the proxy reports it. For the Squid plugin, the URL of an object without Vary
    /// also works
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
        let Some(fields) = look_up(&mut client, args.key.as_bytes())? else {
            continue;
        };
        let mut rows = vec![
            vec!["cache".into(), cache.clone()],
            vec!["policy".into(), policy],
        ];
        rows.extend(FIELDS.iter().filter_map(|(name, unit)| {
            Some(vec![
                name.to_string(),
                format!("{}{unit}", field(&fields, name)?),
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

/// Looks the key up as it is, and then as the URL of a GET, whose key in Squid is an MD5 digest.
fn look_up(client: &mut Client, key: &[u8]) -> Result<Option<String>> {
    const SQUID_GET: [u8; 1] = [1];
    let squid_key = format!(
        "{:X}",
        Md5::new_with_prefix(SQUID_GET).chain_update(key).finalize()
    );
    for key in [key, squid_key.as_bytes()] {
        match client.ask(Query::Explain { key }) {
            Err(error) if error.is(Code::UnknownKey) => {}
            fields => return Ok(Some(fields?.to_owned())),
        }
    }
    Ok(None)
}
