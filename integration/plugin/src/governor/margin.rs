//! Extra headroom that grows when a cache overflows, and decays exponentially afterwards.

use std::time::{Duration, Instant};

use crate::host::Gauge;

/// The margin shrinks by 1/8 at this interval, which halves it in about 26 s.
const DECAY_STEP: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Margin {
    bytes: u64,
    decayed_at: Option<Instant>,
}

impl Margin {
    /// Grows the margin by `bytes`, which the proxy dropped because the cache filled faster than
    /// victims arrived. The margin is capped at a quarter of the target.
    pub fn widen(&mut self, bytes: u64, gauge: Gauge) {
        self.bytes = (self.bytes + bytes).min(gauge.target / 4);
    }

    pub fn decay(&mut self, now: Instant) {
        if self.decayed_at.is_none_or(|at| now - at >= DECAY_STEP) {
            self.decayed_at = Some(now);
            self.bytes -= self.bytes.div_ceil(8);
        }
    }

    /// The bytes to evict: `used - (target - margin)`.
    pub fn excess(&self, gauge: Gauge) -> u64 {
        gauge
            .used
            .saturating_sub(gauge.target.saturating_sub(self.bytes))
    }
}
