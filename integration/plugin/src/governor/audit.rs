//! Detects drift between the daemon's byte count and the proxy's, for caches whose contents can
//! change without an event.

use std::time::{Duration, Instant};

/// The time between two comparisons.
const INTERVAL: Duration = Duration::from_millis(500);
/// Comparisons per decision. Events lag behind the proxy's count, so the smallest difference is
/// used.
const SAMPLES: u32 = 3;
/// A resync is due when `difference / expected bytes * seconds since the last resync` exceeds this:
/// after 1 s for a difference of 1%, and after 10 s for 0.1%.
const MAX_DRIFT_SHARE_SECONDS: f64 = 0.01;
/// The least time between listings, as a multiple of the last listing's duration. No victims arrive
/// during a listing, so this limits that gap to 1% of the time.
const LISTING_INTERVAL_FACTOR: u32 = 100;

#[derive(Default)]
pub struct Audit {
    asked_at: Option<Instant>,
    /// The byte count that the daemon should report.
    expected: u64,
    samples: u32,
    least: Option<i128>,
    /// The difference that triggered the last resync.
    cause: Option<i128>,
    /// A difference that survived a resync. It is the proxy's own miscount, and triggers no other.
    known_offset: i128,
    listing_began: Option<Instant>,
    listing_took: Duration,
}

impl Audit {
    pub fn note_listing_began(&mut self, now: Instant) {
        (self.listing_began, self.samples, self.least) = (Some(now), 0, None);
    }

    pub fn note_listing_ended(&mut self, now: Instant) {
        self.listing_took = now - self.listing_began.unwrap_or(now);
        self.asked_at = Some(now);
    }

    /// Whether a comparison is due. If so, records the `expected` byte count.
    pub fn begin(&mut self, now: Instant, expected: impl FnOnce() -> u64) -> bool {
        let is_due = self.asked_at.is_none_or(|at| now - at >= INTERVAL);
        if is_due {
            (self.asked_at, self.expected) = (Some(now), expected());
        }
        is_due
    }

    /// Takes the daemon's byte count, and returns whether a resync is due.
    pub fn finish(&mut self, counted: u64, since_sync: Duration) -> bool {
        let sample = i128::from(self.expected) - i128::from(counted);
        let least = (self.least.take()).filter(|least| least.abs() < sample.abs());
        let difference = least.unwrap_or(sample);
        self.samples = (self.samples + 1) % SAMPLES;
        if self.samples > 0 {
            self.least = Some(difference);
            return false;
        }
        if self.cause.take() == Some(difference) {
            self.known_offset = difference;
        }
        let unexplained = difference.abs().min((difference - self.known_offset).abs());
        let is_due = since_sync >= self.listing_took * LISTING_INTERVAL_FACTOR
            && unexplained as f64 * since_sync.as_secs_f64()
                > self.expected as f64 * MAX_DRIFT_SHARE_SECONDS;
        self.cause = is_due.then_some(difference);
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BYTES: u64 = 1_000_000;

    /// The time until a resync is due, if the daemon's count falls short by each of `short` in
    /// turn.
    fn resync_after(audit: &mut Audit, listing: Duration, short: &[u64]) -> Option<Duration> {
        let began = Instant::now();
        audit.note_listing_began(began);
        audit.note_listing_ended(began + listing);
        let rounds = (1..1000).map(|round| INTERVAL * round);
        let mut rounds = rounds.zip(short.iter().cycle());
        let due = rounds.find(|&(since, short)| {
            assert!(audit.begin(began + listing + since, || BYTES));
            audit.finish(BYTES - short, since)
        });
        due.map(|(since, _)| since)
    }

    #[test]
    fn the_larger_a_lasting_difference_the_sooner_the_resync() {
        let after = |short: &[u64]| resync_after(&mut Audit::default(), Duration::ZERO, short);
        assert_eq!(after(&[50_000]), Some(Duration::from_millis(1500)));
        assert_eq!(after(&[1000]), Some(Duration::from_millis(10_500)));
        assert_eq!(after(&[50_000, 50_000, 0]), None);
    }

    #[test]
    fn listings_take_at_most_a_hundredth_of_the_time() {
        let after = resync_after(&mut Audit::default(), Duration::from_secs(3), &[50_000]);
        assert_eq!(after, Some(Duration::from_secs(300)));
    }

    #[test]
    fn a_difference_that_a_resync_does_not_cure_calls_for_no_other() {
        let mut audit = Audit::default();
        let mut is_called = |short| resync_after(&mut audit, Duration::ZERO, &[short]).is_some();
        assert_eq!(
            [50_000, 50_000, 70_000].map(&mut is_called),
            [true, false, true]
        );
    }
}
