//! What is measured in one run of a scenario.

use std::collections::BTreeMap;
use std::ops::{Add, Sub};

/// Requests and body bytes: at an origin, from the clients, or a difference of two such.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Load {
    pub requests: f64,
    pub bytes: f64,
}

impl Load {
    pub const UNITS: [&str; 2] = ["requests", "bytes"];

    /// Requests and bytes, each in percent of `whole`.
    pub fn percent_of(self, whole: Self) -> [f64; 2] {
        [(self.requests, whole.requests), (self.bytes, whole.bytes)]
            .map(|(part, whole)| 100.0 * part / whole.max(1.0))
    }
}

impl Add for Load {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            requests: self.requests + other.requests,
            bytes: self.bytes + other.bytes,
        }
    }
}

impl Sub for Load {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            requests: self.requests - other.requests,
            bytes: self.bytes - other.bytes,
        }
    }
}

/// One side at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    pub origin: Load,
    pub stored_bytes: u64,
    pub objects: u64,
    /// The resident memory of all of the proxy's processes, without mapped files.
    pub memory_bytes: u64,
    /// The daemon's resident memory; 0 on a stock side.
    pub daemon_bytes: u64,
}

/// One proxy and its origin.
#[derive(Clone, Debug, Default)]
pub struct Side {
    /// A description of each bad reply, by the number of its request.
    pub faults: BTreeMap<usize, String>,
    /// A line of the proxy's log that tells of a crash or a panic.
    pub crash: Option<String>,
    /// From the last two thirds of the run, when the cache has filled. All sides are sampled
    /// together.
    pub samples: Vec<Sample>,
    pub origin: Load,
}

/// A gain that evictd stated, beside the one that the origins saw.
#[derive(Clone, Copy, Debug, Default)]
pub struct Claim {
    pub stated: Load,
    pub seen: Load,
    /// What the origin would have had to serve with no cache.
    pub demand: Load,
}

#[derive(Clone, Debug)]
pub struct Record {
    pub stock: Side,
    /// The side with evictd.
    pub subject: Side,
    /// A second stock proxy, for the noise.
    pub control: Option<Side>,
    pub demand: Load,
    /// The share of the planned rate at which the requests went out. On a busy machine it is lower,
    /// so that more copies expire, on all sides alike.
    pub pace: f64,
    /// False if the subject was a stock proxy too.
    pub has_plugin: bool,
    /// Whether the stock proxy had to evict.
    pub is_full: bool,
    /// The load of the stock proxy's origin, and of the subject's, when the stock cache first filled.
    pub at_fill: Option<[Load; 2]>,
    /// What `status` reported until evictd first stopped governing.
    pub status: Option<Claim>,
    /// Why `status` could not know the gain, if it said so in that time.
    pub status_unknown: Option<String>,
    /// What `status` reported in the rest of the run.
    pub status_later: Claim,
    /// After a soak, the bytes by which the daemon and the proxy differ on what is stored.
    pub disagreement: Option<u64>,
    pub was_simulated: bool,
    /// What `simulate` promised, or why it promised nothing.
    pub promise: Result<Claim, String>,
}
