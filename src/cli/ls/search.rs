//! Reads a cache's matching objects from the daemon, and ranks or sums them in bounded memory.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result, ensure};
use evictd_protocol::{Client, ClientError, Code, Query, escape_name};
use serde::Serialize;

use crate::cli::connect;
use crate::cli::text::counted;
use crate::daemon::listing::{Listed, Page};

/// The most groups that a sum keeps apart. Further ones are counted together.
const MAX_GROUPS: usize = 1 << 20;

/// A pattern from the command line, as one word of the protocol.
pub fn pattern_word(pattern: &OsStr) -> Result<String> {
    ensure!(!pattern.is_empty(), "the pattern is empty");
    let parts = pattern.as_bytes().split(|&byte| byte == b'*');
    let word = parts.map(escape_name).collect::<Vec<_>>().join("*");
    ensure!(
        evictd_protocol::is_valid_key(word.as_bytes()),
        "the pattern is longer than {} bytes",
        evictd_protocol::MAX_KEY_BYTES
    );
    Ok(word)
}

/// Makes a query whose reply is JSON.
pub fn ask_json<T: serde::de::DeserializeOwned>(
    client: &mut Client,
    query: Query<'_>,
) -> Result<T> {
    let reply =
        client
            .ask(query)
            .map_err(|error: ClientError| match error.is(Code::UnknownVerb) {
                true => {
                    anyhow::anyhow!("the running daemon is too old to list or purge; restart it")
                }
                false => error.into(),
            })?;
    serde_json::from_str(reply).context("the daemon's reply is not of this version of evictd")
}

/// Calls `visit` for each match in `cache`. Returns a note on the objects without a name, if any.
pub fn search(
    client: &mut Client,
    cache: &str,
    pattern: &str,
    mut visit: impl FnMut(Listed) -> Result<()>,
) -> Result<Option<String>> {
    connect::select(client, cache)?;
    let (pattern, mut from) = (pattern.as_bytes(), 0);
    loop {
        let page: Page = ask_json(client, Query::List { pattern, from })?;
        page.objects.into_iter().try_for_each(&mut visit)?;
        match page.next {
            Some(next) => from = next,
            None => return Ok(unnamed_note(page.names, page.unnamed)),
        }
    }
}

pub fn unnamed_note(keeps_names: bool, unnamed: u64) -> Option<String> {
    let objects = counted(unnamed, "object");
    (unnamed > 0).then(|| match keeps_names {
        true => format!("{objects} without a name yet"),
        false => format!("{objects} without a name, since names are off (set `names = true`)"),
    })
}

impl Listed {
    /// The name for people to read, or the key if there is none.
    pub fn label(&self) -> String {
        let name = self.name.as_ref().unwrap_or(&self.key);
        name.replace(r"\x20", " ")
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Order {
    /// The largest first
    Size,
    /// The most referenced first
    Use,
    /// The next victims first, by their rank under the policy
    Eviction,
}

/// Keeps the first `limit` objects in an order, each with its cache's index.
pub struct Ranking {
    order: Order,
    limit: usize,
    rows: Vec<(usize, Listed)>,
}

impl Ranking {
    pub fn new(order: Order, limit: usize) -> Self {
        let rows = Vec::new();
        Self { order, limit, rows }
    }

    pub fn push(&mut self, cache: usize, object: Listed) {
        self.rows.push((cache, object));
        if self.rows.len() / 2 > self.limit {
            self.trim();
        }
    }

    pub fn finish(mut self) -> Vec<(usize, Listed)> {
        self.trim();
        self.rows
    }

    fn trim(&mut self) {
        self.rows
            .sort_by(|(a_cache, a), (b_cache, b)| match self.order {
                Order::Size => b.size.cmp(&a.size),
                Order::Use => b.refs.cmp(&a.refs),
                // Ranks in different caches cannot be compared.
                Order::Eviction => (a_cache.cmp(b_cache))
                    .then(a.value.total_cmp(&b.value))
                    .then(b.idle_seconds.cmp(&a.idle_seconds)),
            });
        self.rows.truncate(self.limit);
    }
}

/// The field names are those of `evictd ls --by site --json`: add, never rename.
#[derive(Clone, Default, Serialize)]
pub struct Group {
    pub name: String,
    pub objects: u64,
    pub size: u64,
    /// The references to its objects, less the first to each.
    pub hits: u64,
    /// Its shares of the size and the hits of all matches, from 0 to 1.
    pub size_share: f64,
    pub hit_share: f64,
}

/// Sums objects by their site and their first `depth` folders.
pub struct Sums {
    depth: usize,
    groups: HashMap<String, Group>,
}

impl Sums {
    pub fn new(depth: usize) -> Self {
        let groups = HashMap::new();
        Self { depth, groups }
    }

    pub fn add(&mut self, object: &Listed) {
        let label = object.label();
        let is_path = object.name.is_some() || label.contains('/');
        let name = match is_path.then(|| leading_folders(&label, self.depth)) {
            None => "(no name)",
            Some(name) if self.groups.len() < MAX_GROUPS || self.groups.contains_key(name) => name,
            Some(_) => "(others)",
        };
        let group = self.groups.entry(name.into()).or_default();
        group.objects += 1;
        group.size = group.size.saturating_add(object.size);
        group.hits += u64::from(object.refs.saturating_sub(1));
    }

    /// The groups, with the largest first, or the most used for [`Order::Use`].
    pub fn finish(self, order: Order) -> Vec<Group> {
        let total = |read: fn(&Group) -> u64| {
            let sum: f64 = self.groups.values().map(|it| read(it) as f64).sum();
            sum.max(1.0)
        };
        let (size, hits) = (total(|it| it.size), total(|it| it.hits));
        let complete = |(name, group): (String, Group)| Group {
            name,
            size_share: group.size as f64 / size,
            hit_share: group.hits as f64 / hits,
            ..group
        };
        let mut groups: Vec<_> = self.groups.into_iter().map(complete).collect();
        let weight = |group: &Group| match order {
            Order::Use => group.hits,
            _ => group.size,
        };
        groups.sort_by(|a, b| weight(b).cmp(&weight(a)).then_with(|| a.name.cmp(&b.name)));
        groups
    }
}

/// The start of a name: its site, with any scheme, and up to `depth` folders. It ends in a slash.
fn leading_folders(name: &str, depth: usize) -> &str {
    let path = name.split('?').next().unwrap_or(name);
    let has_scheme = |&at: &usize| path[..at].ends_with(':') && path[at..].starts_with("//");
    let start = path.find('/').filter(has_scheme).map_or(0, |at| at + 2);
    let slashes = path[start..].match_indices('/');
    let last = slashes.take(depth.saturating_add(1)).last();
    last.map_or(path, |(at, _)| &path[..=start + at])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_is_a_site_and_its_first_folders() {
        for (name, depth, expected) in [
            ("http://a.test/b/c.jpg", 0, "http://a.test/"),
            ("http://a.test/b/c/d.jpg", 1, "http://a.test/b/"),
            ("a.test/b/c.jpg?d=/e/f", 9, "a.test/b/"),
            ("a.test/to/http://b.test/", 0, "a.test/"),
            ("/b/c.jpg", 0, "/"),
            ("word", 1, "word"),
        ] {
            assert_eq!(leading_folders(name, depth), expected);
        }
    }
}
