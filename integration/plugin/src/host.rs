//! The interface between the governor and a proxy's cache.

use std::time::Duration;

use evictd_protocol::Limits;

use crate::event::Event;
use crate::key::Key;
use crate::names::NameSource;

/// How full a cache is, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Gauge {
    /// Excludes what the daemon does not know yet, such as a reply that is still arriving. Evicting
    /// for such a reply would make room before the policy could reject it.
    pub used: u64,
    /// The size that the cache is trimmed to.
    pub target: u64,
    /// The size above which the proxy evicts for itself, or stores nothing.
    pub capacity: u64,
    /// The size up to which the proxy may wait for victims that are requested or still settling.
    pub wait_limit: u64,
    /// The number of objects that the proxy can delete in about a second. More victims would go
    /// stale while they wait.
    pub deletable: u32,
}

/// The state of a key in the proxy's cache.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum EntryState {
    Absent,
    /// In use, and cannot be deleted now.
    Locked,
    /// In use, but probably free in a moment. No replacement victim is requested for one second.
    Busy {
        bytes: u64,
    },
    Idle {
        bytes: u64,
    },
}

/// One of a proxy's caches.
pub trait Contents {
    type Key: Key;

    /// The proxy's name in log messages.
    const HOST: &str;

    /// How long clients that waited for a fetch may take to notice the stored reply. The object is
    /// not deleted earlier, because each of those clients would then fetch it again.
    const SETTLING: Duration = Duration::ZERO;

    /// Whether contents can change without an event. If so, the daemon's byte count is compared
    /// with [`Gauge::used`], and a lasting difference triggers a resync.
    const IS_AUDITED: bool = false;

    /// Whether eviction can be handed back to the proxy while the daemon finds that the proxy's own
    /// does better.
    const CAN_DEFER: bool = true;

    /// Whether the host deletes the keys of [`Governor::next_purge`](crate::Governor::next_purge).
    const CAN_PURGE: bool = false;

    /// Whether [`Self::name_source`] can find names, so that the daemon is asked which it lacks.
    const CAN_FIND_NAMES: bool = false;

    fn gauge(&self) -> Gauge;

    /// The stock proxy's limits. The daemon measures its gain against an LRU cache with these
    /// limits.
    fn limits(&self) -> Limits {
        let gauge = self.gauge();
        Limits::new(gauge.capacity, gauge.target)
    }

    fn entry_state(&self, key: &Self::Key) -> EntryState;
    /// Starts a listing at the least recently used object. Returns false while the cache is still
    /// loading.
    fn start_listing(&mut self) -> bool;
    /// Appends up to `count` `Have` events, and returns whether the listing is complete.
    fn list(&mut self, count: usize, events: &mut Vec<Event<Self::Key>>) -> bool;
    fn log(&self, message: &str);

    /// Where the name of an object in the cache can be had. It must not wait for the disk.
    fn name_source(&self, _key: &Self::Key) -> Option<NameSource<Self::Key>> {
        None
    }

    fn warn(&self, message: &str) {
        self.log(&format!("WARNING: {message}"));
    }

    /// Has to show at the proxy's default log level.
    fn error(&self, message: &str) {
        self.warn(message);
    }
}
