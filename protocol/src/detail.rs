//! What a client may add to an event, and say of its cache, so that the daemon can count what the
//! origin is spared. The default of each type says nothing.

/// How long a stored copy is of use. All in seconds, which may be infinite.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Lifetime {
    /// For how long the copy is fresh, from when it was fetched or revalidated.
    pub ttl: f32,
    /// How long ago that was.
    pub age: f32,
    /// For how long after `ttl` the proxy may serve it: during a refresh, or while the origin fails.
    pub grace: f32,
    /// For how long after `ttl` the proxy can refresh it with a conditional request.
    pub revalidate: f32,
}

/// A request to the origin whose reply was stored.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Fetch {
    /// The body's bytes, where they differ from the room that the object takes.
    pub bytes: Option<u64>,
    /// The origin answered 304, and sent no body.
    pub revalidated: bool,
    /// No client waited: a hit on the stale copy, reported by itself, started the fetch.
    pub background: bool,
    /// No request of its own lies behind it, and it cost the origin nothing: a Vary marker, say.
    pub uncounted: bool,
    /// Of the new copy. Without one, it is taken to be fresh until it is replaced.
    pub lifetime: Option<Lifetime>,
}

/// A client's request that left the cache's contents as they were: a hit, or a miss that was not stored.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Access {
    /// What the origin sends for this request when the object is absent. By default its size.
    pub bytes: Option<u64>,
    /// A request of this kind stores nothing when it misses, as a range in Squid.
    pub passes: bool,
    /// The origin was asked, and failed.
    pub failed: bool,
    /// Of the copy that was served, or of the reply that was not stored.
    pub lifetime: Option<Lifetime>,
}

/// Why an object left the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// The proxy chose it to make room.
    Evicted,
    /// Its lifetime ended.
    Expired,
    /// It was not asked for within [`Limits::inactive`].
    Inactive,
    /// Someone invalidated it: by a purge or a ban, or by deleting its file.
    Purged,
    /// None of these, or the proxy cannot tell.
    Other,
}

/// The limits of a proxy's cache, and how the proxy keeps to them by itself. `None` is no such limit.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Limits {
    /// What the proxy holds when it is full and evicts for itself.
    pub bytes: Option<u64>,
    /// What it is trimmed to with the daemon's victims. By default `bytes`.
    pub target: Option<u64>,
    /// How many keys it holds at most.
    pub keys: Option<u64>,
    /// The bytes that each object takes besides its size, and outside `bytes`. The default policy adds
    /// them when it ranks.
    pub overhead: Option<u32>,
    /// It drops an object that was not asked for in this many seconds.
    pub inactive: Option<f32>,
    /// It stores an object only at the request with this number.
    pub min_uses: Option<u32>,
    /// By itself it evicts at most this many objects a second, and stores none that finds no room.
    pub evictions_per_second: Option<f32>,
    /// By itself it evicts at most this many objects for one that it stores, and gives that up if they
    /// are not enough.
    pub evictions_per_store: Option<u32>,
    /// It drops a copy as soon as that can be neither served nor revalidated.
    pub drops_expired: bool,
    /// It stores nothing for a range that misses, so an object that is evicted may never come back.
    pub passes_ranges: bool,
    /// Its misses go to another cache of the same proxy, and not to the origin.
    pub front: bool,
}

impl Limits {
    /// A cache that holds `bytes` by itself, and `target` with the daemon's victims.
    pub fn new(bytes: u64, target: u64) -> Self {
        Self {
            bytes: Some(bytes),
            target: Some(target),
            ..Self::default()
        }
    }
}
