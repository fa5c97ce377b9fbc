//! `evictd explain`.

use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Result, bail};
use evictd_protocol::{Client, Code, Query, field, is_valid_key};
use md5::{Digest, Md5};

use super::connect::{self, SocketArg};
use super::ls::search::{pattern_word, search};
use super::text::table;
use crate::cache::Pattern;

/// The most variants and slices of one name that are shown for a cache.
const MAX_OBJECTS: usize = 16;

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
    /// The object's name, its URL, or its key as the proxy reports it
    #[arg(value_name = "OBJECT")]
    key: OsString,

    /// Look only in this cache [default: all]
    #[arg(long, value_name = "NAME")]
    cache: Option<String>,

    #[command(flatten)]
    socket: SocketArg,
}

pub fn run(args: Args) -> Result<()> {
    let mut client = args.socket.connect()?;
    let (mut found, mut note) = (Vec::new(), String::new());
    for cache in &connect::caches_or(&mut client, args.cache.as_deref())? {
        connect::select(&mut client, cache)?;
        let spec = Query::Policy {
            spec: None,
            all: false,
        };
        let policy = client.ask(spec)?.to_owned();
        let mut objects = by_key(&mut client, args.key.as_bytes())?;
        if objects.is_empty() {
            match by_name(&mut client, cache, &args.key) {
                Ok((named, unnamed)) => {
                    objects = named;
                    note.extend(unnamed.map(|it| format!("; {cache} has {it}")));
                }
                Err(error) => note = format!("; it was not looked for by name: {error}"),
            }
        }
        for (mut rows, fields) in objects {
            rows.insert(0, vec!["cache".into(), cache.clone()]);
            rows.push(vec!["policy".into(), policy.clone()]);
            rows.extend(FIELDS.iter().filter_map(|(name, unit)| {
                Some(vec![
                    name.to_string(),
                    format!("{}{unit}", field(&fields, name)?),
                ])
            }));
            found.push(table("", &rows));
        }
    }
    if found.is_empty() {
        let place = args
            .cache
            .map_or("any cache".into(), |cache| format!("cache {cache}"));
        bail!("{:?} is not in {place}{note}", args.key);
    }
    Ok(write!(io::stdout(), "{}", found.join("\n"))?)
}

/// The rows that identify an object, and the fields of the reply to `EXPLAIN`.
type Explained = (Vec<Vec<String>>, String);

/// Looks `text` up as a key, and as what Squid and nginx make their keys from: the URL of a GET
/// without Vary, and the value of `proxy_cache_key`. This needs no names.
fn by_key(client: &mut Client, text: &[u8]) -> Result<Vec<Explained>> {
    const SQUID_GET: [u8; 1] = [1];
    let squid_key = Md5::new_with_prefix(SQUID_GET).chain_update(text);
    let squid_key = format!("{:X}", squid_key.finalize());
    let nginx_key = format!("{:x}", Md5::digest(text));
    let keys = [text, squid_key.as_bytes(), nginx_key.as_bytes()];
    for key in keys.into_iter().filter(|key| is_valid_key(key)) {
        if let Some(fields) = explain(client, key)? {
            return Ok(vec![(Vec::new(), fields)]);
        }
    }
    Ok(Vec::new())
}

/// Finds the variants and slices with the name `text`. For a URL, the usual forms of a name are
/// tried in turn, and the first that matches anything counts. Also returns the note on
/// unnamed objects.
fn by_name(
    client: &mut Client,
    cache: &str,
    text: &OsStr,
) -> Result<(Vec<Explained>, Option<String>)> {
    let name = pattern_word(text)?;
    let (mut forms, mut ending) = (vec![name.clone()], name.as_str());
    if let Some((scheme, rest)) = name.split_once("://") {
        ending = rest.find('/').map_or(rest, |at| &rest[at..]);
        forms.extend([rest.into(), format!("{scheme}{rest}"), ending.into()]);
        // nginx's default key has the upstream's name in place of the host.
        forms.extend(cache.starts_with("nginx:").then(|| format!("*{ending}")));
    }
    let forms: Vec<_> = forms.iter().map(|it| Pattern::new(it.as_bytes())).collect();
    let mut matches = vec![Vec::new(); forms.len()];
    let unnamed = search(client, cache, &format!("*{ending}"), |object| {
        let is_match = |form: &Pattern| object.name.as_ref().is_some_and(|it| form.matches(it));
        let form = forms.iter().position(is_match);
        if let Some(form) = form.filter(|&form| matches[form].len() < MAX_OBJECTS) {
            matches[form].push(object);
        }
        Ok(())
    })?;
    let mut explained = Vec::new();
    for object in matches
        .iter()
        .find(|it| !it.is_empty())
        .into_iter()
        .flatten()
    {
        let rows = vec![
            vec!["name".into(), object.label()],
            vec!["key".into(), object.key.clone()],
        ];
        explained.extend(explain(client, object.key.as_bytes())?.map(|fields| (rows, fields)));
    }
    Ok((explained, unnamed))
}

fn explain(client: &mut Client, key: &[u8]) -> Result<Option<String>> {
    match client.ask(Query::Explain { key }) {
        Err(error) if error.is(Code::UnknownKey) => Ok(None),
        fields => Ok(Some(fields?.to_owned())),
    }
}
