//! The outcome of a client's request, and which caches it is reported to.
//!
//! Each request counts once in memory, and once in all the directories together.

use evictd_plugin::{Access, Event};

use super::abi::Key;
use super::cache::Cache;
use super::records::Outcome;
use super::requests::{Request, Source};

/// A set of caches, as one bit per index. Squid has at most 64 directories.
pub type Caches = u128;

/// A stored entry that a transaction has begun to read, and the caches that had it.
#[derive(Clone, Copy)]
pub struct Visited {
    pub key: Key,
    pub caches: Caches,
}

pub enum Report {
    Hit(Visited, Access),
    /// A Vary marker was read. It saves no traffic itself, but no variant can be found without it.
    Marker(Visited),
    Revalidated(Visited, Access),
    /// Served without the origin, but no policy's callback reported a lookup.
    Unvisited(Key, Access),
    Fetched {
        key: Key,
        /// The key of the reply, if it may have been stored.
        stored_as: Option<Key>,
        is_whole: bool,
        access: Access,
    },
    Purged(Key),
}

impl Report {
    /// A hit with no details except, optionally, the bytes that the client got.
    pub fn hit(visited: Visited, bytes: Option<u64>) -> Self {
        let access = Access {
            bytes,
            ..Access::default()
        };
        Self::Hit(visited, access)
    }

    /// Used if the request could not be measured in this Squid's records.
    pub fn of_outcome(visited: Visited, outcome: &Outcome, has_shared: bool) -> Option<Self> {
        // Squid logs a miss for a client that shares a fetch.
        (outcome.is_hit || has_shared).then(|| Self::hit(visited, Some(outcome.bytes)))
    }

    pub fn of_request(request: &Request, visited: Option<Visited>, reports: &mut Vec<Self>) {
        let mut access = request.access;
        // The reply to a HEAD is stored under a key of its own, and a miss would store it again.
        let is_stored_head = |it: Visited| request.is_head && it.key != request.key();
        access.passes &= !visited.is_some_and(is_stored_head);
        let report = match (request.source, visited) {
            (Source::Nowhere, _) | (Source::Revalidated, None) => return,
            (Source::Purge, _) => Self::Purged(request.key()),
            (Source::Cache, Some(visited)) => Self::Hit(visited, access),
            (Source::Revalidated, Some(visited)) => Self::Revalidated(visited, access),
            (Source::Shared, Some(it)) if it.key == request.key() => Self::Hit(it, access),
            (Source::Cache | Source::Shared, _) => Self::Unvisited(request.key(), access),
            (Source::Origin, _) => {
                let key = request.key();
                let own_key = if request.is_head {
                    request.own_key()
                } else {
                    key
                };
                if let Some(marker) = visited.filter(|it| it.key != key && it.key != own_key) {
                    reports.push(Self::Marker(marker));
                }
                let is_storable = !matches!(request.origin_status, 0 | 206 | 304);
                Self::Fetched {
                    key,
                    stored_as: (is_storable && !request.is_superseded(own_key)).then_some(own_key),
                    is_whole: request.origin_status == 200,
                    // If Squid refused to store the reply, as for a full directory, stock Squid
                    // would have too.
                    access: Access {
                        passes: true,
                        ..request.access
                    },
                }
            }
        };
        reports.push(report);
    }

    pub fn deliver(self, caches: &mut [Cache]) {
        match self {
            Self::Hit(at, access) => among(caches, at).for_each(|it| it.hit(at.key, access)),
            Self::Marker(at) => {
                among(caches, at).for_each(|it| it.send(Event::Touch { key: at.key }));
            }
            Self::Revalidated(at, access) => {
                among(caches, at).for_each(|it| it.revalidated(at.key, access));
            }
            Self::Unvisited(key, access) => {
                caches.iter_mut().for_each(|it| it.unvisited(key, access));
            }
            Self::Fetched {
                key,
                stored_as,
                is_whole,
                access,
            } => {
                let stores = |cache: &Cache| stored_as.is_some_and(|it| cache.stores(it, is_whole));
                let mut is_counted_on_disk =
                    (caches.iter()).any(|cache| !cache.store().is_memory() && stores(cache));
                for cache in caches {
                    let is_stored = stores(cache);
                    let uncounted = match cache.store().is_memory() {
                        true => is_stored,
                        false => std::mem::replace(&mut is_counted_on_disk, true),
                    };
                    // Report the miss to the other caches too: under LRU another directory might
                    // hold the object, or the whole object for a HEAD.
                    if !is_stored || stored_as != Some(key) {
                        cache.send(Event::Miss {
                            key,
                            size: None,
                            access,
                            uncounted,
                        });
                    }
                }
            }
            Self::Purged(key) => caches.iter_mut().for_each(|it| it.purged(key)),
        }
    }
}

fn among(caches: &mut [Cache], visited: Visited) -> impl Iterator<Item = &mut Cache> {
    let numbered = caches.iter_mut().enumerate();
    numbered.filter_map(move |(index, cache)| (visited.caches >> index & 1 == 1).then_some(cache))
}
