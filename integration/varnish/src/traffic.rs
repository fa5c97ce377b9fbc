//! Whether the module's view of Varnish adds up. A module that hears of no hits would evict the wrong
//! objects, and a VCL stays warm for ten minutes after another has taken its place.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// The longest time between an event and the sign that should follow it, as a delivery does a store.
const SIGN_DELAY: Duration = Duration::from_secs(1);
/// Between the load of a VCL and its use, and while the former one's fetches end, a partial view is
/// no fault. Nor are bytes that a large ban has freed, and that have yet to be reported.
const CHANGEOVER: Duration = Duration::from_secs(10);
/// This many of Varnish's hits in a row that were not heard are no accident. A few are, where
/// `vcl_hit` restarts or passes a request.
const UNHEARD_HITS: u64 = 32;

const NO_DELIVERIES: &str =
    "vcl_deliver does not call the module; move the include to the top of the VCL";
const NO_HITS: &str = "Varnish counts hits that the module does not hear of; \
    move the include to the top of the VCL in use";
const UNNOTED_STORES: &str = "objects are stored by a VCL that does not call the module; \
    put the include at the top of each VCL in use";
const OVERCOUNTED: &str = "the module counts more bytes than the storage holds";

/// Something that has happened since the keeper last looked.
#[derive(Default)]
pub struct Sign(AtomicBool);

impl Sign {
    /// Seldom writes, so that the cores keep sharing the cache line.
    pub fn raise(&self) {
        if !self.0.load(Relaxed) {
            self.0.store(true, Relaxed);
        }
    }

    fn take(&self) -> bool {
        self.0.swap(false, Relaxed)
    }
}

#[derive(Default)]
pub struct Signs {
    /// `note_delivery` was called.
    pub delivery: Sign,
    /// `note_delivery` has found a hit.
    pub hit: Sign,
    /// An object was stored that a client is waiting for.
    pub store: Sign,
    /// An object was stored without a call of `note_fetch`.
    pub unnoted_store: Sign,
}

/// What the keeper has read of Varnish's own counts.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    /// Some of the hits since the last view, if that [awaited one](Traffic::awaits_hit).
    pub hits: u64,
    pub is_overcounted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum View {
    Whole,
    /// Some requests run through another VCL, as they do for a moment at a reload.
    Changing,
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
pub struct Traffic {
    undelivered: Since,
    /// Whether the latest stores that were not delivered had no `note_fetch` either.
    is_bypassed: bool,
    unnoted_at: Option<Instant>,
    partial: Since,
    no_hit: Since,
    unheard_hits: u64,
    unheard: Since,
    overcounted: Since,
}

impl Traffic {
    /// Whether no hit has been heard for a while, so that Varnish's own counts should be read.
    pub fn awaits_hit(&self, now: Instant) -> bool {
        self.no_hit.exceeds(SIGN_DELAY, now)
    }

    pub fn view(&mut self, signs: &Signs, counts: Counts, now: Instant) -> View {
        let (stored, unnoted) = (signs.store.take(), signs.unnoted_store.take());
        if stored || unnoted {
            self.is_bypassed = !stored;
        }
        if unnoted {
            self.unnoted_at = Some(now);
        }
        let is_due = stored || unnoted || self.undelivered.0.is_some();
        let is_delivered = signs.delivery.take();
        self.undelivered.update(is_due && !is_delivered, now);
        let is_partial = self.unnoted_at.is_some_and(|at| now - at < SIGN_DELAY);
        self.partial.update(is_partial, now);

        let is_hit = signs.hit.take();
        self.no_hit.update(!is_hit, now);
        self.unheard_hits = if is_hit {
            0
        } else {
            self.unheard_hits + counts.hits
        };
        self.unheard.update(self.unheard_hits >= UNHEARD_HITS, now);
        self.overcounted.update(counts.is_overcounted, now);

        if self.undelivered.exceeds(SIGN_DELAY, now) {
            match self.is_bypassed {
                true => View::Nothing,
                false => View::Faulty(NO_DELIVERIES),
            }
        } else if self.partial.exceeds(CHANGEOVER, now) {
            View::Faulty(UNNOTED_STORES)
        } else if self.unheard.exceeds(SIGN_DELAY, now) {
            View::Faulty(NO_HITS)
        } else if self.overcounted.exceeds(CHANGEOVER, now) {
            View::Faulty(OVERCOUNTED)
        } else if is_partial {
            View::Changing
        } else {
            View::Whole
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives the view after each further second, in which these signs are raised.
    fn watch(signs: &Signs) -> impl FnMut(&[&Sign], Counts) -> View {
        let (mut traffic, mut now) = (Traffic::default(), Instant::now());
        move |raised, counts| {
            raised.iter().for_each(|sign| sign.raise());
            now += SIGN_DELAY;
            traffic.view(signs, counts, now)
        }
    }

    #[test]
    fn the_view_follows_the_vcl_in_use() {
        let signs = Signs::default();
        let mut view = watch(&signs);
        let mut after = |raised: &[&Sign]| view(raised, Counts::default());
        assert_eq!(after(&[]), View::Whole, "an idle Varnish");
        assert_eq!(after(&[&signs.store]), View::Whole);
        assert_eq!(after(&[&signs.delivery]), View::Whole);
        assert_eq!(after(&[&signs.unnoted_store]), View::Changing);
        assert_eq!(after(&[]), View::Nothing, "another VCL is in use");
        assert_eq!(after(&[&signs.delivery]), View::Whole);
        let labels = [&signs.unnoted_store, &signs.delivery];
        for _ in 0..CHANGEOVER.as_secs() {
            assert_eq!(after(&labels), View::Changing);
        }
        assert_eq!(after(&labels), View::Faulty(UNNOTED_STORES));
        assert_eq!(after(&[]), View::Whole);
        after(&[&signs.store]);
        assert_eq!(after(&[]), View::Faulty(NO_DELIVERIES));
    }

    #[test]
    fn counts_that_disagree_for_long_are_a_fault_until_they_agree() {
        let signs = Signs::default();
        let mut after = watch(&signs);
        let mut counts = Counts {
            hits: UNHEARD_HITS - 1,
            is_overcounted: false,
        };
        assert_eq!([(); 2].map(|()| after(&[], counts)), [View::Whole; 2]);
        assert_eq!(after(&[], counts), View::Faulty(NO_HITS));
        counts.is_overcounted = true;
        for _ in 0..CHANGEOVER.as_secs() {
            assert_eq!(after(&[&signs.hit], counts), View::Whole);
        }
        assert_eq!(after(&[&signs.hit], counts), View::Faulty(OVERCOUNTED));
        assert_eq!(after(&[], Counts::default()), View::Whole);
    }
}
