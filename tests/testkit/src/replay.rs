//! Sends a trace through a proxy and counts hits by what the origin saw.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::http::Client;
use crate::origin::{Object, Origin};

/// Speed limits for a replay. A proxy that trims on a timer must be given the time to do so.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    pub requests_per_second: f64,
    /// Bounds how fast the cache fills. Each miss counts as whole 4 KiB blocks.
    pub missed_bytes_per_second: f64,
}

impl Pace {
    fn time_for(&self, size: u64, hit: bool) -> Duration {
        let missed = if hit { 0 } else { size.next_multiple_of(4096) };
        let seconds =
            (missed as f64 / self.missed_bytes_per_second).max(self.requests_per_second.recip());
        // Cap the wait at a second, within which any proxy has trimmed.
        Duration::from_secs_f64(seconds.min(1.0))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub requests: u64,
    pub hits: u64,
    pub bytes: u64,
    pub hit_bytes: u64,
}

impl Tally {
    pub fn count(&mut self, size: u64, hit: bool) {
        self.requests += 1;
        self.bytes += size;
        self.hits += u64::from(hit);
        self.hit_bytes += if hit { size } else { 0 };
    }

    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / self.requests.max(1) as f64
    }

    pub fn byte_hit_ratio(&self) -> f64 {
        self.hit_bytes as f64 / self.bytes.max(1) as f64
    }
}

impl std::ops::AddAssign for Tally {
    fn add_assign(&mut self, more: Self) {
        self.requests += more.requests;
        self.hits += more.hits;
        self.bytes += more.bytes;
        self.hit_bytes += more.hit_bytes;
    }
}

/// Sends `requests` one at a time, calling `after_each` with the tally so far. The first failed
/// request ends the replay.
pub fn replay(
    client: &mut Client,
    origin: &Origin,
    requests: impl IntoIterator<Item = impl Into<Object>>,
    pace: Pace,
    mut after_each: impl FnMut(&Tally),
) -> Result<Tally> {
    // The most lag that is made up after a stall. More would arrive as a burst.
    const CATCH_UP: Duration = Duration::from_millis(50);

    let mut tally = Tally::default();
    let mut due = Instant::now();
    for object in requests.into_iter().map(Into::into) {
        thread::sleep(due.saturating_duration_since(Instant::now()));
        let hit = client.fetch(origin, &object)?;
        tally.count(object.size, hit);
        after_each(&tally);
        due = due.max(Instant::now() - CATCH_UP) + pace.time_for(object.size, hit);
    }
    Ok(tally)
}
