//! What a miss costs.

use super::{Latency, Object, Traffic};

/// The payload of a TCP segment, as Cao and Irani count packets.
const SEGMENT_BYTES: f64 = 536.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Goal {
    Hits,
    Bytes,
    Latency,
    Balanced,
    Packets,
}

/// The bytes that a miss costs where `read` of `size` are asked for. One proxy fetches only those, and
/// another the whole object. This is wrong by the same factor for either.
#[inline]
pub fn hedged(read: f64, size: u64) -> f64 {
    match size as f64 {
        size if read < size => (read * size).sqrt(),
        _ => read,
    }
}

impl Goal {
    pub const COMMON: &[Goal] = &[Goal::Hits, Goal::Bytes, Goal::Latency, Goal::Balanced];
    pub const ALL: &[Goal] = &[
        Goal::Hits,
        Goal::Bytes,
        Goal::Latency,
        Goal::Balanced,
        Goal::Packets,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Goal::Hits => "hits",
            Goal::Bytes => "bytes",
            Goal::Latency => "latency",
            Goal::Balanced => "balanced",
            Goal::Packets => "packets",
        }
    }

    /// What the next request for an object is likely to save; always positive.
    #[inline]
    pub fn worth(self, object: &Object, traffic: &Traffic) -> f64 {
        self.cost(object.read_bytes(), object.latency, traffic) * object.payoff.trust()
    }

    /// The same by [`hedged`] bytes.
    #[inline]
    pub fn hedged_worth(self, object: &Object, traffic: &Traffic) -> f64 {
        let bytes = hedged(object.read_bytes(), object.size);
        self.cost(bytes, object.latency, traffic) * object.payoff.trust()
    }

    /// The cost of one miss that a hit of `bytes` would have saved; always positive.
    #[inline]
    pub fn cost(self, bytes: f64, latency: Latency, traffic: &Traffic) -> f64 {
        let size = bytes.max(1.0);
        match self {
            Goal::Hits => 1.0,
            Goal::Bytes => size,
            Goal::Latency => traffic.fetch_ms(latency).max(1.0),
            Goal::Balanced => 1.0 + size / traffic.requested_size.get().unwrap_or(size).max(1.0),
            Goal::Packets => 2.0 + size / SEGMENT_BYTES,
        }
    }
}
