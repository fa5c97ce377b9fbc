//! What a reader makes of one line, and the request that it becomes.

use crate::cache::fingerprint;

/// One request for a cacheable object, ready to replay.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request {
    /// The fingerprint of the key.
    pub key: u64,
    pub size: u64,
    /// Never less than that of the request before.
    pub time_ms: u64,
    /// What a miss would cost: the object's last fetch time, else the mean of all so far.
    pub delay_ms: f32,
    /// Whether `delay_ms` was measured on this very object.
    pub measured: bool,
    /// The object changed since it was last requested, so no cache can have it.
    pub changed: bool,
}

/// Requests summed by each of the three measures.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Totals {
    pub requests: u64,
    pub bytes: u128,
    pub delay_ms: f64,
}

impl Totals {
    pub fn add(&mut self, request: &Request) {
        self.requests += 1;
        self.bytes += u128::from(request.size);
        self.delay_ms += f64::from(request.delay_ms);
    }
}

/// What one line says, before other lines about the same object are considered.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Record {
    pub key: u64,
    /// 0 where the line gives none.
    pub size: u64,
    pub time_ms: Option<u64>,
    /// Only the time of a fetch from the origin.
    pub latency_ms: Option<f32>,
    pub version: Version,
    pub query_stripped: bool,
    pub left_out: Option<LeftOut>,
}

impl Record {
    /// A row of a trace, where the key alone names the object.
    pub fn new(key: &[u8], size: u64, time_ms: Option<u64>) -> Self {
        Self {
            key: fingerprint(key),
            size,
            time_ms,
            latency_ms: None,
            version: Version::Only,
            query_stripped: false,
            left_out: None,
        }
    }
}

/// What a line tells of the version of its object.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Version {
    /// The format has no versions: an object keeps its first size.
    Only,
    /// The proxy served the copy that it had.
    Cached,
    /// Only the size can tell.
    Unknown,
    /// The origin said that the object changed.
    Modified,
}

/// Why a line is no request for a cacheable object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum LeftOut {
    Tunnel,
    OtherMethod,
    Aborted,
    NotModified,
    Partial,
    OtherStatus,
    ProxyReply,
    NoSize,
    Unreadable,
}

impl LeftOut {
    /// Only a whole, successful reply to a GET shows an object and its size.
    pub fn by_http_rules(method: &[u8], status: u64, aborted: bool) -> Option<Self> {
        if method.eq_ignore_ascii_case(b"CONNECT") {
            return Some(Self::Tunnel);
        }
        if !method.eq_ignore_ascii_case(b"GET") {
            return Some(Self::OtherMethod);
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
            Self::NotModified => "304 replies, which carry no object",
            Self::Partial => "206 replies, which carry part of an object",
            Self::OtherStatus => "errors, redirects and other statuses",
            Self::ProxyReply => "replies that the proxy made up itself",
            Self::NoSize => "no size, or a size of 0",
            Self::Unreadable => "unreadable lines",
        }
    }
}
