//! The reply to `LIST`: one page of the objects that match a pattern.

use evictd_protocol::escape_name;
use serde::{Deserialize, Serialize};

use crate::cache::{Cache, Found, Pattern};

/// Add fields, never rename them.
#[derive(Serialize, Deserialize)]
pub struct Page {
    pub objects: Vec<Listed>,
    /// The `from` of the next page; absent after the last.
    pub next: Option<u32>,
    /// Whether the cache keeps names, and how many of all its objects have none.
    pub names: bool,
    pub unnamed: u64,
}

/// The field names are those of `evictd ls --json`: add, never rename.
#[derive(Clone, Serialize, Deserialize)]
pub struct Listed {
    pub key: String,
    pub name: Option<String>,
    pub size: u64,
    pub refs: u32,
    pub idle_seconds: u64,
    /// Absent if the proxy gave no lifetime.
    pub freshness: Option<Freshness>,
    /// The rank under the policy in force: the lowest is evicted first.
    pub value: f64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Freshness {
    Fresh,
    /// The proxy may still serve or revalidate it.
    Stale,
    Expired,
}

impl Page {
    pub fn of(cache: &Cache, pattern: &Pattern, mut cursor: u32) -> Self {
        let (found, _) = cache.search(pattern, &mut cursor);
        Self {
            objects: found.into_iter().map(|it| Listed::of(cache, it)).collect(),
            next: (cursor < cache.search_end()).then_some(cursor),
            names: cache.keeps_names(),
            unnamed: cache.unnamed() as u64,
        }
    }
}

impl Listed {
    fn of(cache: &Cache, found: Found) -> Self {
        let details = cache.details(&found);
        Self {
            key: escape_name(&found.key),
            name: found.name,
            size: found.size,
            refs: details.refs,
            idle_seconds: details.idle_ms / 1000,
            freshness: details.freshness.map(|it| match it.is_fresh {
                true => Freshness::Fresh,
                false if it.is_useless() => Freshness::Expired,
                false => Freshness::Stale,
            }),
            // JSON has neither infinity nor NaN.
            value: match details.value.is_nan() {
                true => 0.0,
                false => details.value.clamp(f64::MIN, f64::MAX),
            },
        }
    }
}
