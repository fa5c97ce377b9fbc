//! Checks that the module sees all of Varnish's traffic. A module that missed hits would evict the
//! wrong objects, and it stays loaded for ten minutes after a VCL without it has been activated.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// The longest delay between an event and the one that should follow it, such as a store and its
/// delivery.
const EVENT_DELAY: Duration = Duration::from_secs(1);
/// How long a mismatch may last before it is a fault. One is normal while the VCL changes and the
/// old one's fetches end, and while the departures after a large ban are reported.
const MISMATCH_TIMEOUT: Duration = Duration::from_secs(10);
/// The number of unreported hits in a row that makes a fault. A few are normal, where `vcl_hit`
/// restarts or passes a request.
const MAX_UNREPORTED_HITS: u64 = 32;

const NO_DELIVERIES: &str =
    "vcl_deliver does not call the module; move the include to the top of the VCL";
const NO_HITS: &str = "Varnish counts hits that the module does not see; \
    move the include to the top of the VCL in use";
const UNNOTED_STORES: &str = "objects are stored by a VCL that does not call the module; \
    put the include at the top of each VCL in use";
const OVERCOUNTED: &str = "the module counts more bytes than the storage holds";

/// Records that an event has happened since the controller last checked.
#[derive(Default)]
pub struct Flag(AtomicBool);

impl Flag {
    /// Writes only if the flag is clear, so that its cache line stays shared between cores.
    pub fn set(&self) {
        if !self.0.load(Relaxed) {
            self.0.store(true, Relaxed);
        }
    }

    fn take(&self) -> bool {
        self.0.swap(false, Relaxed)
    }
}

#[derive(Default)]
pub struct Activity {
    /// `note_delivery` was called.
    pub delivery: Flag,
    /// `note_delivery` has found a hit.
    pub hit: Flag,
    /// An object was stored that a client is waiting for.
    pub store: Flag,
    /// An object was stored without a call of `note_fetch`.
    pub unnoted_store: Flag,
}

/// Readings of Varnish's own counters.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    /// A lower bound on the hits since the last check. Read only if [`CrossCheck::awaits_hit`].
    pub hits: u64,
    pub is_overcounted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Coverage {
    Full,
    /// Some requests run through another VCL, as they do for a moment at a reload.
    Partial,
    /// With the reason, for the operator.
    Faulty(&'static str),
    /// All requests run through another VCL.
    Nothing,
}

/// Since when a condition has held.
#[derive(Default)]
struct Since(Option<Instant>);

impl Since {
    fn update(&mut self, holds: bool, now: Instant) {
        self.0 = holds.then(|| self.0.unwrap_or(now));
    }

    fn exceeds(&self, span: Duration, now: Instant) -> bool {
        self.0.is_some_and(|since| now - since >= span)
    }
}

#[derive(Default)]
pub struct CrossCheck {
    undelivered: Since,
    /// Whether the latest stores that were not delivered had no `note_fetch` either.
    is_bypassed: bool,
    unnoted_at: Option<Instant>,
    partial: Since,
    no_hit: Since,
    unreported_hits: u64,
    unreported: Since,
    overcounted: Since,
}

impl CrossCheck {
    /// Whether no hit has been reported for a second, so that Varnish's own counters should be
    /// read.
    pub fn awaits_hit(&self, now: Instant) -> bool {
        self.no_hit.exceeds(EVENT_DELAY, now)
    }

    pub fn coverage(&mut self, activity: &Activity, counts: Counts, now: Instant) -> Coverage {
        let (stored, unnoted) = (activity.store.take(), activity.unnoted_store.take());
        if stored || unnoted {
            self.is_bypassed = !stored;
        }
        if unnoted {
            self.unnoted_at = Some(now);
        }
        let is_due = stored || unnoted || self.undelivered.0.is_some();
        let is_delivered = activity.delivery.take();
        self.undelivered.update(is_due && !is_delivered, now);
        let is_partial = self.unnoted_at.is_some_and(|at| now - at < EVENT_DELAY);
        self.partial.update(is_partial, now);

        let is_hit = activity.hit.take();
        self.no_hit.update(!is_hit, now);
        self.unreported_hits = if is_hit {
            0
        } else {
            self.unreported_hits + counts.hits
        };
        self.unreported
            .update(self.unreported_hits >= MAX_UNREPORTED_HITS, now);
        self.overcounted.update(counts.is_overcounted, now);

        if self.undelivered.exceeds(EVENT_DELAY, now) {
            match self.is_bypassed {
                true => Coverage::Nothing,
                false => Coverage::Faulty(NO_DELIVERIES),
            }
        } else if self.partial.exceeds(MISMATCH_TIMEOUT, now) {
            Coverage::Faulty(UNNOTED_STORES)
        } else if self.unreported.exceeds(EVENT_DELAY, now) {
            Coverage::Faulty(NO_HITS)
        } else if self.overcounted.exceeds(MISMATCH_TIMEOUT, now) {
            Coverage::Faulty(OVERCOUNTED)
        } else if is_partial {
            Coverage::Partial
        } else {
            Coverage::Full
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns a function that advances a second, sets the given flags, and returns the coverage.
    fn watch(activity: &Activity) -> impl FnMut(&[&Flag], Counts) -> Coverage {
        let (mut cross_check, mut now) = (CrossCheck::default(), Instant::now());
        move |flags, counts| {
            flags.iter().for_each(|flag| flag.set());
            now += EVENT_DELAY;
            cross_check.coverage(activity, counts, now)
        }
    }

    #[test]
    fn the_coverage_follows_the_vcl_in_use() {
        let activity = Activity::default();
        let mut coverage = watch(&activity);
        let mut after = |flags: &[&Flag]| coverage(flags, Counts::default());
        assert_eq!(after(&[]), Coverage::Full, "an idle Varnish");
        assert_eq!(after(&[&activity.store]), Coverage::Full);
        assert_eq!(after(&[&activity.delivery]), Coverage::Full);
        assert_eq!(after(&[&activity.unnoted_store]), Coverage::Partial);
        assert_eq!(after(&[]), Coverage::Nothing, "another VCL is in use");
        assert_eq!(after(&[&activity.delivery]), Coverage::Full);
        let labels = [&activity.unnoted_store, &activity.delivery];
        for _ in 0..MISMATCH_TIMEOUT.as_secs() {
            assert_eq!(after(&labels), Coverage::Partial);
        }
        assert_eq!(after(&labels), Coverage::Faulty(UNNOTED_STORES));
        assert_eq!(after(&[]), Coverage::Full);
        after(&[&activity.store]);
        assert_eq!(after(&[]), Coverage::Faulty(NO_DELIVERIES));
    }

    #[test]
    fn counts_that_disagree_for_long_are_a_fault_until_they_agree() {
        let activity = Activity::default();
        let mut after = watch(&activity);
        let mut counts = Counts {
            hits: MAX_UNREPORTED_HITS - 1,
            is_overcounted: false,
        };
        assert_eq!([(); 2].map(|()| after(&[], counts)), [Coverage::Full; 2]);
        assert_eq!(after(&[], counts), Coverage::Faulty(NO_HITS));
        counts.is_overcounted = true;
        for _ in 0..MISMATCH_TIMEOUT.as_secs() {
            assert_eq!(after(&[&activity.hit], counts), Coverage::Full);
        }
        assert_eq!(
            after(&[&activity.hit], counts),
            Coverage::Faulty(OVERCOUNTED)
        );
        assert_eq!(after(&[], Counts::default()), Coverage::Full);
    }
}
