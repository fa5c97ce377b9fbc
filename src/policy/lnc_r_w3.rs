//! LNC-R-W3. Scheuermann, Shim and Vingralek, "A Case for Delay-Conscious Caching of Web Documents" (1997).
//!
//! The value is `rate * latency / s`. The rate is `k / ((t - t_k) * s^b)`, where `t_k` is the
//! earliest of the last `k` references, and `k` is as many as there have been, up to `samples`.
//! Objects with fewer samples go first, and history keeps the samples of those that have left.

use super::banded::{FadingFormula, Place, banded};
use super::param::{ADMISSION, Kind, Param};
use super::{Entry, Goal, Object, Past, Traffic};

pub const ENTRY: Entry = Entry::new(
    "lnc-r-w3",
    "the rate of the last few references * fetch time / size",
    "the least waiting, where small objects are the popular ones",
    |spec| {
        banded(Lnc {
            samples: spec.number("samples") as u32,
            b: spec.number("b"),
        })
    },
)
.taking(&[
    Param {
        name: "samples",
        default: "3",
        about: "how many of the latest references give the rate",
        kind: Kind::Whole(1, 3),
    },
    Param::exponent(
        "b",
        "1.3",
        "how strongly the rate is taken to fall with size",
    ),
    ADMISSION,
])
.needing_latency()
.needing_history();

/// A note is the two gaps between the last three references, the later in the lower half.
struct Lnc {
    samples: u32,
    b: f64,
}

fn with_gap(note: u64, gap: u64) -> u64 {
    note << u32::BITS | gap.min(u32::MAX.into())
}

impl Lnc {
    fn k(&self, object: &Object) -> u32 {
        object.refs.min(self.samples)
    }

    fn t_k(&self, note: u64, object: &Object) -> u64 {
        let gaps = [note & u64::from(u32::MAX), note >> u32::BITS];
        let span = gaps.iter().take(self.k(object) as usize - 1).sum();
        object.last_used.saturating_sub(span)
    }
}

impl FadingFormula for Lnc {
    fn weight(&self, _note: u64, object: &Object, traffic: &Traffic) -> f64 {
        f64::from(self.k(object)) * Goal::Latency.worth(object, traffic)
            / object.weight().powf(self.b + 1.0)
    }

    fn fading(&self, note: u64, object: &Object, now: u64) -> f64 {
        1.0 / (now - self.t_k(note, object)).max(1) as f64
    }

    fn place(&self, weight: f64, note: u64, object: &Object) -> Place {
        Place {
            tier: self.k(object) as u8,
            ..Place::waiting_since(self.t_k(note, object), weight)
        }
    }

    /// References that it did not see are taken to be evenly spread.
    fn note(&self, object: &Object) -> u64 {
        let gap = (object.last_used - object.admitted_at) / u64::from((object.refs - 1).max(1));
        with_gap(with_gap(0, gap), gap)
    }

    fn admitted(&mut self, past: Option<Past>, object: &Object) -> u64 {
        match past.and_then(|past| Some((past.memo?, past.idle))) {
            Some((gap, idle)) => with_gap(gap.into(), idle),
            None => self.note(object),
        }
    }

    fn hit(&mut self, note: u64, idle: u64, _object: &Object) -> u64 {
        with_gap(note, idle)
    }
}
