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

/// What one request costs, or saves. All but the bytes lie between 0 and 1.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Cost {
    /// At the origin, as are the bytes.
    pub requests: f64,
    pub bytes: f64,
    /// Whether the client waits for the origin.
    pub waits: f64,
    /// Whether it would fail, were the origin down.
    pub unserved: f64,
}

impl Cost {
    /// Of a request for an absent object.
    #[inline]
    pub fn miss(bytes: f64) -> Self {
        Self::refresh(bytes, true, false)
    }

    /// Of a request to the origin, beside a stale copy that the proxy `may_serve` or not.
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

    /// A cost as one number; positive for a miss of at least a byte.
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
