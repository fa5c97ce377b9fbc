//! How long queries take inside the daemon.

use std::time::Duration;

/// The buckets' upper bounds, in microseconds.
const BOUNDS: [u64; 12] = [
    5,
    10,
    25,
    100,
    250,
    1000,
    2500,
    10_000,
    20_000,
    100_000,
    1_000_000,
    u64::MAX,
];

#[derive(Clone, Default)]
pub struct Histogram {
    counts: [u64; BOUNDS.len()],
    pub total: Duration,
}

impl Histogram {
    /// Records `queries` queries that each took `latency`.
    pub fn record(&mut self, queries: u32, latency: Duration) {
        let microseconds = latency.as_micros() as u64;
        self.counts[BOUNDS.partition_point(|&bound| bound < microseconds)] += u64::from(queries);
        self.total += latency * queries;
    }

    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// Each bucket's upper bound in seconds, and its count (not cumulative). The last bound is
    /// `f64::MAX`.
    pub fn buckets(&self) -> Vec<(f64, u64)> {
        let seconds = |bound| {
            if bound == u64::MAX {
                f64::MAX
            } else {
                bound as f64 / 1e6
            }
        };
        BOUNDS.map(seconds).into_iter().zip(self.counts).collect()
    }
}
