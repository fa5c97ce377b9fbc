//! MIX. Niclausse, Liu and Nain, "A New Efficient Caching Policy for the World Wide Web" (1998).
//!
//! The value is `latency^r1 * n^r2 / (idle^r3 * s^r4)`.

use super::banded::{FadingFormula, banded};
use super::param::{ADMISSION, Param};
use super::{Entry, Object, Traffic};

pub const ENTRY: Entry = Entry::new(
    "mix",
    "fetch time^r1 * count^r2 / (idle time^r3 * size^r4)",
    "hits and waiting together, with nothing to tune",
    |spec| banded(Mix(["r1", "r2", "r3", "r4"].map(|name| spec.number(name)))),
)
.taking(&[
    Param::exponent("r1", "0.1", "the power of the fetch time"),
    Param::exponent("r2", "1", "the power of the count"),
    Param::exponent("r3", "1", "the power of the idle time"),
    Param::exponent("r4", "1", "the power of the size"),
    ADMISSION,
])
.needing_latency();

struct Mix([f64; 4]);

impl FadingFormula for Mix {
    fn weight(&self, _note: u64, object: &Object, traffic: &Traffic) -> f64 {
        let [r1, r2, _, r4] = self.0;
        let latency = traffic.fetch_ms(object.latency).max(1.0);
        latency.powf(r1) * f64::from(object.refs).powf(r2) / object.weight().powf(r4)
            * object.payoff.validity()
    }

    fn fading(&self, _note: u64, object: &Object, now: u64) -> f64 {
        let [_, _, r3, _] = self.0;
        ((now - object.last_used).max(1) as f64).powf(-r3)
    }
}
