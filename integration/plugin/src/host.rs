//! What the governor has to know of a proxy's cache.

use std::time::Duration;

use evictd_protocol::Limits;

use crate::event::Event;
use crate::key::Key;

/// How full a cache is, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Gauge {
    /// Leaves out what the daemon has not been told of yet, such as a reply that is still arriving:
    /// room made for that would be made before the policy could turn it away.
    pub used: u64,
    /// What the cache is trimmed to.
    pub target: u64,
    /// Above this the proxy evicts for itself, or stores nothing.
    pub capacity: u64,
    /// Up to this, the proxy may be put off for victims that are on their way or have yet to settle.
    pub wait_limit: u64,
    /// How many objects the proxy can delete in about a second. More would go stale as they wait.
    pub deletable: u32,
}

/// What the proxy says of a key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standing {
    Absent,
    /// In use, so that it cannot be deleted now.
    Locked,
    /// In use, and likely to be free in a moment. For a second, no victim is sought in its place.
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

    /// Who evicts without the daemon, as log lines call it.
    const HOST: &str;

    /// How long clients that waited for a reply may take to notice that it is stored. It is not
    /// deleted before, or each of them would fetch it anew.
    const SETTLING: Duration = Duration::ZERO;

    /// Whether contents can change without an event. The daemon's bytes are then compared with
    /// [`Gauge::used`], and a lasting difference brings a resync.
    const IS_AUDITED: bool = false;

    /// Whether the proxy can be left to evict for itself, while the daemon finds that it does better so.
    const CAN_DEFER: bool = true;

    fn gauge(&self) -> Gauge;

    /// What the stock proxy would keep to. The daemon measures its gain against a cache with these limits.
    fn limits(&self) -> Limits {
        let gauge = self.gauge();
        Limits::new(gauge.capacity, gauge.target)
    }

    fn standing(&self, key: &Self::Key) -> Standing;
    /// Starts a listing from the least recently used object, unless the contents are still loading.
    fn start_listing(&mut self) -> bool;
    /// Appends up to `count` `Have` events, and says whether the listing is complete.
    fn list(&mut self, count: usize, events: &mut Vec<Event<Self::Key>>) -> bool;
    fn log(&self, message: &str);

    fn warn(&self, message: &str) {
        self.log(&format!("WARNING: {message}"));
    }
}
