//! What a client can say.

use crate::{Access, Fetch, Lifetime, Limits, Reason};

/// One line from a client.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Request<'a> {
    /// Gets no reply.
    Event(Event<'a>),
    /// Gets exactly one line in reply.
    Query(Query<'a>),
}

/// Something that happened in the proxy.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Event<'a> {
    /// A miss was stored. For a known key, a new version that keeps its history.
    Admit {
        key: &'a [u8],
        size: u64,
        latency_ms: Option<f32>,
    },
    /// An object was served from the cache.
    Hit { key: &'a [u8] },
    /// A size learned late; not a reference.
    Size { key: &'a [u8], size: u64 },
    /// A fetch latency learned late; not a reference.
    Latency { key: &'a [u8], latency_ms: f32 },
    /// The proxy dropped an object: to make room if `evicted`, else by purge, expiry or replacement.
    Remove { key: &'a [u8], evicted: bool },
    /// A victim was not deleted after all.
    Keep { key: &'a [u8] },
    /// The proxy's full contents follow, least recently used first.
    Resync,
    /// One object of the proxy's contents.
    Have {
        key: &'a [u8],
        size: u64,
        refs: Option<u32>,
    },
    /// The contents are complete: objects that were not listed are gone.
    Resynced,
    /// The proxy had to choose `count` more victims itself.
    Fallbacks { count: u64 },
    /// A hit that saved `bytes`: a range, say, or none for a HEAD or a 304.
    MeasuredHit { key: &'a [u8], bytes: u64 },
    /// A use that keeps the object as a hit does, and is counted as none: of a marker that leads to
    /// a Vary variant, say.
    Touch { key: &'a [u8] },
    /// An admission that names the server which the object came from, by any word that a key may be.
    AdmitFrom {
        key: &'a [u8],
        size: u64,
        latency_ms: Option<f32>,
        origin: &'a [u8],
    },
    /// An admission that says what the fetch cost, or how long the copy lasts.
    Fetched {
        key: &'a [u8],
        size: u64,
        latency_ms: Option<f32>,
        origin: Option<&'a [u8]>,
        fetch: Fetch,
    },
    /// A hit that says more than its bytes.
    Served { key: &'a [u8], access: Access },
    /// A miss that was not stored. `size` is the room that the object would take. Only a daemon that
    /// accepts [`Query::Limits`] knows this event. An `uncounted` one was another cache's miss, which
    /// this cache would have served had it kept the object.
    Miss {
        key: &'a [u8],
        size: Option<u64>,
        access: Access,
        uncounted: bool,
    },
    /// A removal that says why.
    Left { key: &'a [u8], reason: Reason },
    /// One object of the proxy's contents, with how long its copy lasts.
    HaveUntil {
        key: &'a [u8],
        size: u64,
        refs: Option<u32>,
        lifetime: Lifetime,
    },
    /// Other replies take up `bytes` of the cache's room as the requests that follow end. Only a daemon
    /// that accepts [`Query::Limits`] knows this event.
    InTransit { bytes: u64 },
}

/// A question or an order.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Query<'a> {
    /// Selects a cache. With `create`, makes it if need be and sets its mode.
    Hello {
        cache: &'a str,
        create: bool,
        mode: Mode,
    },
    /// Asks for at most `max` victims that cover `bytes`. `stored`: the newest object is already in.
    Evict { bytes: u64, max: u32, stored: bool },
    /// Shows or swaps the policy of this cache, or of `all`, those yet to be created included.
    Policy { spec: Option<&'a str>, all: bool },
    /// Shows or sets the policies that run beside the live one. The single word `none` clears them.
    Shadows { specs: Specs<'a>, all: bool },
    /// Asks for the counters of this cache.
    Stats,
    /// Asks what is known of one object.
    Explain { key: &'a [u8] },
    /// Asks for the names of all caches.
    Caches,
    /// Asks for the state of the daemon and all caches, as JSON.
    Report,
    /// Does nothing. Its reply proves that all earlier lines have taken effect.
    Ping,
    /// Writes a snapshot.
    Save,
    /// Ends the connection.
    Quit,
    /// A `Hello` by the proxy that `feeder` stands for. While the cache of that name is another
    /// proxy's, it gets one of its own.
    Feed {
        cache: &'a str,
        mode: Mode,
        feeder: &'a str,
    },
    /// Drops a cache that no connection feeds, from the snapshot too.
    Forget { cache: &'a str },
    /// States the limits of this cache, and asks whether the proxy would do better to evict for itself.
    Limits(Limits),
    /// The client no longer governs this cache, for a reason in printable ASCII. An empty one ends that.
    Suspend { reason: &'a str },
}

/// Who chooses the victims of a cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// evictd does.
    #[default]
    Govern,
    /// The proxy does, and only reports what happens.
    Watch,
}

/// Policy specs separated by spaces; empty to ask without changing anything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Specs<'a>(pub &'a str);

impl<'a> Specs<'a> {
    /// Each spec.
    pub fn iter(self) -> impl Iterator<Item = &'a str> {
        self.0.split(' ').filter(|spec| !spec.is_empty())
    }
}

impl<'a> Event<'a> {
    /// The object that the event is about, if it is about one.
    #[inline]
    pub fn key(&self) -> Option<&'a [u8]> {
        match *self {
            Self::Admit { key, .. }
            | Self::AdmitFrom { key, .. }
            | Self::Hit { key }
            | Self::MeasuredHit { key, .. }
            | Self::Touch { key }
            | Self::Size { key, .. }
            | Self::Latency { key, .. }
            | Self::Remove { key, .. }
            | Self::Keep { key }
            | Self::Fetched { key, .. }
            | Self::Served { key, .. }
            | Self::Miss { key, .. }
            | Self::Left { key, .. }
            | Self::HaveUntil { key, .. }
            | Self::Have { key, .. } => Some(key),
            Self::Resync | Self::Resynced | Self::Fallbacks { .. } | Self::InTransit { .. } => None,
        }
    }
}
