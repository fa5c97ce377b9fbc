//! A client's events and queries.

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
    /// A miss was stored. For a known key this is a new version, which inherits the key's history.
    Admit {
        /// The object's key.
        key: &'a [u8],
        /// The bytes that the object takes in the cache.
        size: u64,
        /// How long the fetch took, in milliseconds.
        latency_ms: Option<f32>,
    },
    /// An object was served from the cache.
    Hit {
        /// The object's key.
        key: &'a [u8],
    },
    /// Corrects an object's size. Does not count as a reference.
    Size {
        /// The object's key.
        key: &'a [u8],
        /// The bytes that the object takes in the cache.
        size: u64,
    },
    /// Supplies an object's fetch latency after its admission. Does not count as a reference.
    Latency {
        /// The object's key.
        key: &'a [u8],
        /// How long the fetch took, in milliseconds.
        latency_ms: f32,
    },
    /// The proxy dropped an object.
    Remove {
        /// The object's key.
        key: &'a [u8],
        /// True if the proxy chose the object to make room; false for a purge, expiry or replacement.
        evicted: bool,
    },
    /// Returns a victim that the proxy did not delete to the cache.
    Keep {
        /// The object's key.
        key: &'a [u8],
    },
    /// The proxy's full contents follow, least recently used first.
    Resync,
    /// One object of the proxy's contents.
    Have {
        /// The object's key.
        key: &'a [u8],
        /// The bytes that the object takes in the cache.
        size: u64,
        /// The object's reference count, if the proxy knows it.
        refs: Option<u32>,
    },
    /// The contents are complete: objects that were not listed are gone.
    Resynced,
    /// The proxy had to choose victims itself.
    Fallbacks {
        /// The number of such victims since the last report.
        count: u64,
    },
    /// A hit that saved less or more than the object's size: a range, a HEAD or a 304, for example.
    MeasuredHit {
        /// The object's key.
        key: &'a [u8],
        /// The bytes that the origin would have sent on a miss.
        bytes: u64,
    },
    /// Updates the object's rank as a hit does, but is in no counter. For a Vary marker, for
    /// example.
    Touch {
        /// The object's key.
        key: &'a [u8],
    },
    /// An admission that names the object's origin server.
    AdmitFrom {
        /// The object's key.
        key: &'a [u8],
        /// The bytes that the object takes in the cache.
        size: u64,
        /// How long the fetch took, in milliseconds.
        latency_ms: Option<f32>,
        /// The origin server, as any word that is valid as a key.
        origin: &'a [u8],
    },
    /// An admission with the cost of the fetch, or the lifetime of the copy.
    Fetched {
        /// The object's key.
        key: &'a [u8],
        /// The bytes that the object takes in the cache.
        size: u64,
        /// How long the fetch took, in milliseconds.
        latency_ms: Option<f32>,
        /// The origin server, as any word that is valid as a key.
        origin: Option<&'a [u8]>,
        /// The cost of the fetch, and the lifetime of the copy.
        fetch: Fetch,
    },
    /// A hit with further details.
    Served {
        /// The object's key.
        key: &'a [u8],
        /// The details of the request.
        access: Access,
    },
    /// A miss that was not stored. Only a daemon that accepts [`Query::Limits`] knows this event.
    Miss {
        /// The object's key.
        key: &'a [u8],
        /// The bytes that the object would take in the cache.
        size: Option<u64>,
        /// The details of the request.
        access: Access,
        /// The miss belongs to another cache. This cache would have served it, had it kept the object.
        uncounted: bool,
    },
    /// A removal with its reason.
    Left {
        /// The object's key.
        key: &'a [u8],
        /// Why the object left.
        reason: Reason,
    },
    /// One object of the proxy's contents, with the lifetime of its copy.
    HaveUntil {
        /// The object's key.
        key: &'a [u8],
        /// The bytes that the object takes in the cache.
        size: u64,
        /// The object's reference count, if the proxy knows it.
        refs: Option<u32>,
        /// How long the copy stays usable.
        lifetime: Lifetime,
    },
    /// Replies in transit occupy part of the cache while the following requests complete. Only a
    /// daemon that accepts [`Query::Limits`] knows this event.
    InTransit {
        /// The space that those replies occupy.
        bytes: u64,
    },
    /// The name of an object in the cache, for a daemon that has asked for names.
    Name {
        /// The object.
        key: &'a [u8],
        /// Its name, as [`escape_name`](crate::escape_name) writes it.
        name: &'a [u8],
    },
    /// A fetch that is under way as a purge begins, and whose reply may yet be stored.
    Fetching {
        /// Any key by which the daemon can ask for that reply to be deleted.
        key: &'a [u8],
        /// The name that the object will have.
        name: &'a [u8],
    },
    /// The daemon has now heard of all that the proxy held, or was fetching, when a purge began.
    Ready {
        /// The `purge` field of the reply to [`Query::Limits`].
        purge: u64,
    },
    /// The proxy can no longer serve an object that [`Query::Purges`] has named.
    Purged {
        /// The object.
        key: &'a [u8],
    },
}

/// A request that gets a reply.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Query<'a> {
    /// Selects a cache.
    Hello {
        /// The cache's name.
        cache: &'a str,
        /// Whether to create the cache if it is missing, and to set its mode.
        create: bool,
        /// Who chooses the cache's victims.
        mode: Mode,
    },
    /// Asks for victims.
    Evict {
        /// The bytes that the victims should add up to.
        bytes: u64,
        /// The most victims to name.
        max: u32,
        /// Whether the newest object is already stored, so that it may be named itself.
        stored: bool,
    },
    /// Shows or swaps the policy.
    Policy {
        /// The new policy, or `None` to ask for the current one.
        spec: Option<&'a str>,
        /// Whether this applies to every cache, including future ones, instead of the selected cache.
        all: bool,
    },
    /// Shows or sets the shadows: the policies that are simulated beside the live one.
    Shadows {
        /// The new shadows. The single word `none` removes them all.
        specs: Specs<'a>,
        /// Whether this applies to every cache, including future ones, instead of the selected cache.
        all: bool,
    },
    /// Asks for the counters of this cache.
    Stats,
    /// Asks what is known of one object.
    Explain {
        /// The object's key.
        key: &'a [u8],
    },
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
    /// A `Hello` that identifies the proxy. If another proxy already feeds the named cache, this
    /// proxy gets a cache of its own.
    Feed {
        /// The cache's name.
        cache: &'a str,
        /// Who chooses the cache's victims.
        mode: Mode,
        /// Identifies the proxy across restarts. It has the syntax of a cache's name.
        feeder: &'a str,
    },
    /// Removes a cache that no connection feeds, from memory and from the snapshot.
    Forget {
        /// The cache's name.
        cache: &'a str,
    },
    /// States the limits of this cache, and asks whether the proxy's own eviction would do better.
    Limits(Limits),
    /// Reports that the client has stopped, or resumed, governing this cache.
    Suspend {
        /// Why the client stopped, in printable ASCII. Empty when it resumes.
        reason: &'a str,
    },
    /// Asks for the keys of some objects that have no name yet.
    Unnamed {
        /// The most keys to return.
        max: u32,
    },
    /// Asks for the next keys that running purges want deleted.
    Purges {
        /// The most keys to return.
        max: u32,
    },
    /// Asks for one page of the objects that match a pattern, as JSON.
    List {
        /// Matches a whole name. `*` stands for any text.
        pattern: &'a [u8],
        /// 0, or the `next` field of the previous page.
        from: u32,
    },
    /// Starts to purge the objects that match a pattern. Each repetition asks for the progress, as JSON.
    Purge {
        /// Matches a whole name. `*` stands for any text.
        pattern: &'a [u8],
    },
}

/// Who chooses the victims of a cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// evictd chooses them.
    #[default]
    Govern,
    /// The proxy chooses them, and only reports what happens.
    Watch,
}

/// Policy specs separated by spaces; empty to ask without changing anything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Specs<'a>(pub &'a str);

impl<'a> Specs<'a> {
    /// Iterates over the specs.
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
            | Self::Name { key, .. }
            | Self::Fetching { key, .. }
            | Self::Purged { key }
            | Self::Fetched { key, .. }
            | Self::Served { key, .. }
            | Self::Miss { key, .. }
            | Self::Left { key, .. }
            | Self::HaveUntil { key, .. }
            | Self::Have { key, .. } => Some(key),
            Self::Resync
            | Self::Resynced
            | Self::Fallbacks { .. }
            | Self::Ready { .. }
            | Self::InTransit { .. } => None,
        }
    }
}
