//! The reports that Varnish's threads send to the controller.

use std::hash::Hasher;
use std::time::UNIX_EPOCH;

use evictd_plugin::{Digest, Name, Origin};
use siphasher::sip128::{Hasher128, SipHasher13};

pub type Key = Digest;

/// An object's key: the first half of Varnish's hash or, for a variant, a digest of the hash and
/// the request headers that it varies by. An object keeps its key when it is fetched again.
pub fn key_of(hash: &[u8; 32], vary: &[u8]) -> Key {
    if vary.is_empty() {
        return Digest(std::array::from_fn(|at| hash[at]));
    }
    let mut hasher = SipHasher13::new();
    hasher.write(hash);
    hasher.write(vary);
    Digest(hasher.finish128().as_bytes())
}

/// The key of a request that no storage could have served: the second half of the hash. It differs
/// from any object's key, because VCL can pass some requests for a URL and cache others.
pub fn key_of_pass(hash: &[u8; 32]) -> Key {
    Digest(std::array::from_fn(|at| hash[16 + at]))
}

/// The address of an object. Only the registry knows whether the object is still there.
/// It is held as bytes, so that the tables' entries need no padding.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle([u8; size_of::<usize>()]);

impl Handle {
    pub fn new(address: usize) -> Self {
        Self(address.to_ne_bytes())
    }

    pub fn address(self) -> usize {
        usize::from_ne_bytes(self.0)
    }
}

/// One copy of an object in a storage.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stored {
    pub key: Key,
    pub handle: Handle,
    /// Bytes that it takes in the storage, headers included.
    pub size: u64,
    /// Body bytes that the origin sends for it. Varnish fetches the whole body for a HEAD, a range
    /// or a conditional request too.
    pub origin_bytes: u64,
    pub has_validator: bool,
    /// The end of its keep period as it was stored, by Varnish's clock. A departure before this
    /// time is a purge or an eviction.
    pub kept_until: f64,
}

/// A copy is fresh for `ttl` seconds from `born_at`, a time of Varnish's clock. Then it is served
/// stale for `grace`, and then kept for revalidation for `keep`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lifetime {
    pub born_at: f64,
    pub ttl: f32,
    pub grace: f32,
    pub keep: f32,
}

impl Lifetime {
    pub fn fresh_until(self) -> f64 {
        self.born_at + f64::from(self.ttl)
    }

    pub fn served_until(self) -> f64 {
        self.fresh_until() + f64::from(self.grace)
    }

    /// When Varnish deletes it.
    pub fn kept_until(self) -> f64 {
        self.served_until() + f64::from(self.keep)
    }

    /// Whether each of its three spans ends no later than that of `other`.
    pub fn ends_within(self, other: &Self) -> bool {
        /// Seconds by which equal lifetimes can end apart, since `Age` and `Expires` are in whole
        /// seconds.
        const ROUNDING_SECONDS: f64 = 1.0;
        let ends = [Self::fresh_until, Self::served_until, Self::kept_until];
        (ends.iter()).all(|end| end(self) <= end(*other) + ROUNDING_SECONDS)
    }

    /// Converts to the protocol's lifetime, counted from `fetched_at`. The age that the reply had
    /// gathered in other caches is subtracted.
    pub fn since(self, fetched_at: f64, has_validator: bool) -> evictd_plugin::Lifetime {
        let span = |from: f64, to: f64| (to - from).max(0.0) as f32;
        let stale_at = self.fresh_until().max(fetched_at);
        let revalidated_until = has_validator.then(|| self.kept_until());
        evictd_plugin::Lifetime {
            ttl: span(fetched_at, stale_at),
            age: span(fetched_at, clock()),
            grace: span(stale_at, self.served_until()),
            revalidate: revalidated_until.map_or(0.0, |end| span(stale_at, end)),
        }
    }
}

/// Varnish's clock: seconds since 1970.
pub fn clock() -> f64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()
}

/// A fetch that has stored an object.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fetch {
    /// A hit in grace has started it, and is reported by itself.
    pub is_background: bool,
    /// The origin answered 304, and the body is the former copy's.
    pub is_revalidation: bool,
    /// The object is an error page.
    pub has_failed: bool,
    pub answered_at: f64,
    pub latency_ms: f32,
    pub origin: Option<Origin>,
    pub lifetime: Lifetime,
    /// As in [`Report::FetchBegan`], if that was reported.
    pub id: Option<Key>,
}

#[derive(Debug)]
pub enum Report {
    /// Boxed, so that the far more frequent hits take less room in the inbox.
    Store(Box<(Stored, Fetch)>),
    Hit {
        key: Key,
        handle: Handle,
        /// `None` while the object is being fetched, or streamed to those who waited for that.
        length: Option<u64>,
    },
    /// A request that no storage served, and that left nothing in one.
    Miss {
        key: Key,
        bytes: u64,
        has_failed: bool,
    },
    /// A purge of an object without Vary, whether or not a storage has it.
    Purge { key: Key },
    /// A stale copy has given way to a reply that is not stored in its place.
    Replacement { key: Key, handle: Handle },
    Departure {
        key: Key,
        handle: Handle,
        /// By Varnish's clock.
        at: f64,
        /// Set if Varnish's own LRU seems to have evicted the object: the time when it last moved in
        /// the LRU list.
        victim_since: Option<f64>,
    },
    /// A fetch whose reply may be stored has begun. Reported only while names are wanted.
    FetchBegan { id: Key, name: Name },
    /// Follows any other report of that fetch.
    FetchEnded { id: Key },
    /// The name of an object that was hit.
    Name { key: Key, name: Name },
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_age_that_a_reply_came_with_is_taken_off_its_lifetime() {
        let lifetime = Lifetime {
            born_at: 1000.0,
            ttl: 60.0,
            grace: 10.0,
            keep: 100.0,
        };
        let spans = |fetched_at, has_validator| {
            let told = lifetime.since(fetched_at, has_validator);
            [told.ttl, told.grace, told.revalidate]
        };
        assert_eq!(spans(1020.0, true), [40.0, 10.0, 110.0]);
        assert_eq!(spans(1064.0, false), [0.0, 6.0, 0.0]);
    }

    #[test]
    fn each_variant_of_each_hash_has_its_own_key() {
        let keys = [1, 2].map(|byte| [&b""[..], b"a", b"b"].map(|vary| key_of(&[byte; 32], vary)));
        assert_eq!(keys[0][0].0, [1; 16]);
        let distinct: std::collections::HashSet<_> = keys.as_flattened().iter().collect();
        assert_eq!(distinct.len(), 6);
    }
}
