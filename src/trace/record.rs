//! `Record`, one parsed line, and `Request`, which the simulator replays.

use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};

use super::field::cache_status::{Handling, Vocabulary};
use super::field::caching::Caching;

/// One request for a cacheable object, ready to replay.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request {
    /// The fingerprint of the key.
    pub key: u64,
    pub size: u64,
    /// The bytes that a hit saves: the size, the length of a range, or 0 for a 304.
    pub sent: u64,
    /// Milliseconds; never earlier than the previous request.
    pub time_ms: u64,
    /// A hash of the origin server's name.
    pub origin: Option<NonZeroU32>,
    /// The latency of a miss: the object's last fetch time, else the mean of all fetches so far.
    pub delay_ms: f32,
    /// Whether `delay_ms` was measured on this very object.
    pub measured: bool,
    /// The object changed since it was last requested, so no cache can have it.
    pub changed: bool,
    /// The reply had the whole body: it was not a 206, a 304 or a reply to HEAD.
    pub is_whole: bool,
    /// The line does not show the object's size, so `size` may be an estimate. An ideal replay
    /// leaves such lines out.
    pub is_unsized: bool,
    /// The origin failed, so nothing was stored. A cache that had the object would have served it.
    pub is_failed: bool,
    /// The request arrived while the previous one for its object was still being fetched.
    pub is_concurrent: bool,
    /// No earlier line is for this object.
    pub is_first: bool,
    /// What the proxy that wrote the log did.
    pub handling: Option<Handling>,
    /// A hash of the URL's first folder, its extension and whether it has a query.
    pub url_kind: u8,
    pub caching: Caching,
}

impl Request {
    /// A plain GET with only a key and a size.
    #[cfg(feature = "internals")]
    pub fn whole(key: u64, size: u64) -> Self {
        Self {
            key,
            size,
            sent: size,
            time_ms: 0,
            origin: None,
            delay_ms: 0.0,
            measured: false,
            changed: false,
            is_whole: true,
            is_unsized: false,
            is_failed: false,
            is_concurrent: false,
            is_first: false,
            handling: None,
            url_kind: 0,
            caching: Caching::default(),
        }
    }
}

/// Requests summed by each measure.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sums {
    pub requests: u64,
    /// The bytes sent to clients.
    pub bytes: u128,
    /// The sum of the requested objects' full sizes.
    pub object_bytes: u128,
    pub delay_ms: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Totals {
    pub whole: Sums,
    /// Ranges and 304s.
    pub partial: Sums,
    /// HEADs, server errors, and ranges and 304s for objects of unknown size. An ideal replay has
    /// none.
    pub unsized_replies: Sums,
}

impl Totals {
    /// The sums that a request belongs to.
    #[inline]
    pub fn of(&mut self, request: &Request) -> &mut Sums {
        if request.is_whole {
            &mut self.whole
        } else if request.is_unsized {
            &mut self.unsized_replies
        } else {
            &mut self.partial
        }
    }

    #[inline]
    pub fn add(&mut self, request: &Request) {
        let sums = self.of(request);
        sums.requests += 1;
        sums.bytes += u128::from(request.sent);
        sums.object_bytes += u128::from(request.size);
        sums.delay_ms += f64::from(request.delay_ms);
    }

    /// The mean of one or more totals, with all requests counted as whole ones.
    pub fn mean(totals: &[Self]) -> Self {
        let sum = (totals.iter()).fold(Sums::default(), |sum, totals| sum.plus(totals.all()));
        let whole = Sums {
            requests: sum.requests / totals.len() as u64,
            bytes: sum.bytes / totals.len() as u128,
            object_bytes: sum.object_bytes / totals.len() as u128,
            delay_ms: sum.delay_ms / totals.len() as f64,
        };
        Self {
            whole,
            ..Self::default()
        }
    }

    pub fn all(&self) -> Sums {
        self.sized().plus(self.unsized_replies)
    }

    /// The requests whose object has a known size, which every replay includes.
    pub fn sized(&self) -> Sums {
        self.whole.plus(self.partial)
    }
}

impl Sums {
    fn plus(self, other: Self) -> Self {
        Self {
            requests: self.requests + other.requests,
            bytes: self.bytes + other.bytes,
            object_bytes: self.object_bytes + other.object_bytes,
            delay_ms: self.delay_ms + other.delay_ms,
        }
    }
}

/// What one line says, before other lines about the same object are considered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub key: u64,
    /// The bytes sent; 0 where the line gives none.
    pub size: u64,
    pub time_ms: Option<u64>,
    /// The time of a fetch from the origin; None for a hit.
    pub latency_ms: Option<f32>,
    pub origin: Option<NonZeroU32>,
    pub handling: Option<Handling>,
    pub vocabulary: Vocabulary,
    /// A lower bound on the object's size from the line's range, or 0.
    pub least_size: u64,
    /// A HEAD that succeeded.
    pub is_head: bool,
    /// A GET or a HEAD that missed, and got a server error.
    pub is_failed: bool,
    pub url_kind: u8,
    pub caching: Caching,
    /// A change of size means a new version. False for traces without HTTP statuses, where each
    /// object keeps its first size.
    pub has_versions: bool,
    pub query_stripped: bool,
    pub left_out: Option<LeftOut>,
    pub extent: Extent,
}

/// What the line of a partial reply tells of its object.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Extent {
    #[default]
    Unknown,
    /// The fingerprint of key and range together.
    Slice(u64),
    /// The object's full size.
    Total(u64),
}

/// Why a line is not a whole, successful reply for a cacheable object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LeftOut {
    Tunnel,
    OtherMethod,
    Aborted,
    NotModified,
    Partial,
    OtherStatus,
    ProxyReply,
    OtherTier,
    NoSize,
    Unreadable,
}

impl LeftOut {
    /// Only a whole, successful reply to a GET shows an object and its size.
    #[inline]
    pub fn by_http_rules(method: &[u8], status: u64, aborted: bool) -> Option<Self> {
        if !method.eq_ignore_ascii_case(b"GET") {
            let is_tunnel = method.eq_ignore_ascii_case(b"CONNECT");
            return Some(if is_tunnel {
                Self::Tunnel
            } else {
                Self::OtherMethod
            });
        }
        match status {
            _ if aborted => Some(Self::Aborted),
            200 | 203 => None,
            // Squid's and nginx's marks for a client that left before the reply.
            0 | 499 => Some(Self::Aborted),
            206 => Some(Self::Partial),
            304 => Some(Self::NotModified),
            _ => Some(Self::OtherStatus),
        }
    }

    pub fn describe(self) -> &'static str {
        match self {
            Self::Tunnel => "CONNECT tunnels",
            Self::OtherMethod => "other methods than GET",
            Self::Aborted => "aborted replies",
            Self::NotModified => "304 replies for objects of unknown size",
            Self::Partial => "206 replies for objects of unknown size",
            Self::OtherStatus => "errors, redirects and other statuses",
            Self::ProxyReply => "replies that the proxy made up itself",
            Self::OtherTier => "lines of a second tier, behind the edge",
            Self::NoSize => "no size, or a size of 0",
            Self::Unreadable => "unreadable lines",
        }
    }
}
