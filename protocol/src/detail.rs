//! Optional details of events, and a cache's limits. The daemon uses them to count the traffic that
//! the origin is spared. The default value of each type adds no field to a line.

/// How long a stored copy stays usable. All fields are in seconds, and may be infinite.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Lifetime {
    /// How long the copy is fresh, counted from its fetch or last revalidation.
    pub ttl: f32,
    /// The time since that fetch or revalidation.
    pub age: f32,
    /// How long after `ttl` the proxy may serve the stale copy: during a refresh, or while the
    /// origin fails.
    pub grace: f32,
    /// How long after `ttl` the proxy can refresh the copy with a conditional request.
    pub revalidate: f32,
}

/// A request to the origin whose reply was stored.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Fetch {
    /// The size of the body, if it differs from the space that the object takes in the cache.
    pub bytes: Option<u64>,
    /// The origin answered 304, and sent no body.
    pub revalidated: bool,
    /// No client waited. The fetch was started by a hit on the stale copy, which is reported
    /// separately.
    pub background: bool,
    /// The object, such as a Vary marker, was stored without a request of its own and cost the
    /// origin nothing.
    pub uncounted: bool,
    /// The new copy's lifetime. If absent, the copy counts as fresh until it is replaced.
    pub lifetime: Option<Lifetime>,
}

/// A client's request that left the cache's contents as they were: a hit, or a miss that was not stored.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Access {
    /// The bytes that the origin sends for this request when the object is absent. Defaults to the
    /// object's size.
    pub bytes: Option<u64>,
    /// The proxy stores nothing when a request of this kind misses, as Squid does for a range.
    pub passes: bool,
    /// The proxy contacted the origin, and the origin failed.
    pub failed: bool,
    /// The lifetime of the copy that was served, or of the reply that was not stored.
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
    /// It was not requested within [`Limits::inactive`].
    Inactive,
    /// Someone invalidated it: by a purge or a ban, or by deleting its file.
    Purged,
    /// None of these, or the proxy cannot tell.
    Other,
}

/// The limits of a proxy's cache, and how the stock proxy enforces them. `None` means no such
/// limit.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Limits {
    /// The bytes that the cache holds when it is full and the proxy evicts for itself.
    pub bytes: Option<u64>,
    /// The bytes that the cache is trimmed to with the daemon's victims. Defaults to `bytes`.
    pub target: Option<u64>,
    /// The most keys that the cache holds.
    pub keys: Option<u64>,
    /// Per-object metadata in bytes, counted neither in the object's size nor in `bytes`. The
    /// default policy adds it to the size when ranking.
    pub overhead: Option<u32>,
    /// Seconds without a request after which the proxy drops an object.
    pub inactive: Option<f32>,
    /// The number of requests that an object needs before the proxy stores it.
    pub min_uses: Option<u32>,
    /// The stock proxy's highest eviction rate. It does not store an object that finds no room.
    pub evictions_per_second: Option<f32>,
    /// The most objects that the stock proxy evicts to store one. If they do not free enough room,
    /// it abandons the new object.
    pub evictions_per_store: Option<u32>,
    /// The proxy drops a copy as soon as the copy can be neither served nor revalidated.
    pub drops_expired: bool,
    /// The proxy stores nothing when a range request misses, so an evicted object may never return.
    pub passes_ranges: bool,
    /// The cache's misses go to another cache of the same proxy, not to the origin.
    pub front: bool,
}

impl Limits {
    /// A cache that holds `bytes` under the stock proxy, and `target` under the daemon.
    pub fn new(bytes: u64, target: u64) -> Self {
        Self {
            bytes: Some(bytes),
            target: Some(target),
            ..Self::default()
        }
    }
}
