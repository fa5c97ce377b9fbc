//! What a miss costs.

use super::{Latency, Object, Traffic};

/// The payload of a TCP segment in bytes, as Cao and Irani count packets.
const SEGMENT_BYTES: f64 = 536.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Goal {
    Hits,
    Bytes,
    Latency,
    Balanced,
    Packets,
}

/// What one request costs, or saves. All but the bytes lie between 0 and 1.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Cost {
    /// Requests at the origin.
    pub requests: f64,
    /// Bytes that the origin sends.
    pub bytes: f64,
    /// Whether the client waits for the origin.
    pub waits: f64,
    /// Whether the request would fail if the origin were down.
    pub unserved: f64,
}

impl Cost {
    /// The cost of a request for an absent object.
    #[inline]
    pub fn miss(bytes: f64) -> Self {
        Self::refresh(bytes, true, false)
    }

    /// The cost of fetching or revalidating an object. `may_serve` says that a stale copy could be
    /// served in an outage.
    #[inline]
    pub fn refresh(bytes: f64, waits: bool, may_serve: bool) -> Self {
        Self {
            requests: 1.0,
            bytes,
            waits: waits.into(),
            unserved: (!may_serve).into(),
        }
    }
}

impl Goal {
    /// The goals that every policy with a `goal` accepts.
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
        let miss = Cost::miss(object.read_bytes().max(1.0));
        self.cost(miss, object.latency, traffic) * object.payoff.validity()
    }

    /// A cost as one number, by this goal. It is positive for a miss of at least one byte.
    #[inline]
    pub fn cost(self, cost: Cost, latency: Latency, traffic: &Traffic) -> f64 {
        let Cost {
            requests, bytes, ..
        } = cost;
        match self {
            Goal::Hits => requests,
            Goal::Bytes => bytes,
            Goal::Latency => cost.waits * traffic.fetch_ms(latency).max(1.0),
            Goal::Balanced => {
                requests + bytes / traffic.requested_size.get().unwrap_or(bytes).max(1.0)
            }
            Goal::Packets => 2.0 * requests + bytes / SEGMENT_BYTES,
        }
    }
}
