//! ALFU. Choi, Kim, Park, Cho and Lee, "An Adaptive Cache Replacement Policy for Web Proxy Servers" (2002).
//!
//! An object starts at the value `L + 1` and gains 1 with each hit. Each eviction adds `p / life^q` to
//! `L`, where `life` is the ticks that the victim stayed. So old counts fade faster when victims are
//! short-lived.

use super::param::{ADMISSION, Kind, Param};
use super::ranked::{Formula, ranked};
use super::{Entry, Object, Traffic};

pub const ENTRY: Entry = Entry::new(
    "alfu",
    "LFU whose counts fade as fast as the cache turns over",
    "byte hit ratio, with popularity that drifts",
    |spec| {
        ranked(Alfu {
            p: spec.number("p"),
            q: spec.number("q"),
        })
    },
)
.taking(&[
    Param {
        name: "p",
        default: "1",
        about: "how much one eviction ages the rest; 0 is LFU",
        kind: Kind::Number(0.0, 1e6),
    },
    Param {
        name: "q",
        default: "1",
        about: "how strongly a victim's long life damps that",
        kind: Kind::Number(0.0, 100.0),
    },
    ADMISSION,
]);

struct Alfu {
    p: f64,
    q: f64,
}

impl Formula for Alfu {
    fn value(&self, credit: f64, _floor: f64, _object: &Object, _traffic: &Traffic) -> f64 {
        credit
    }

    fn credit(&self, floor: f64, object: &Object) -> f64 {
        floor + f64::from(object.refs)
    }

    fn credit_on_reference(&self, credit: f64, _idle: u64, _floor: f64, _object: &Object) -> f64 {
        credit + 1.0
    }

    fn floor_after(&self, floor: f64, _value: f64, victim: &Object, traffic: &Traffic) -> f64 {
        let life = (traffic.clock - victim.admitted_at).max(1) as f64;
        floor + self.p / life.powf(self.q)
    }
}
