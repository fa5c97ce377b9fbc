//! Server-weighted LFU. Kelly, Chan, Jamin and MacKie-Mason, "Biased Replacement Policies for Web
//! Caches: Differential Quality-of-Service and Aggregate User Value" (1999).
//!
//! The value is the reference count times a weight, which here is the miss cost for each byte.

use super::param::{ADMISSION, GOAL, HISTORY};
use super::ranked::{Formula, ranked};
use super::{Entry, Goal, Object, Traffic};

pub const ENTRY: Entry = Entry::new(
    "sw-lfu",
    "weighted LFU: count * cost / size",
    "any goal, with popularity that never changes",
    |spec| ranked(WeightedLfu(spec.goal())),
)
.taking(&[GOAL, HISTORY, ADMISSION]);

struct WeightedLfu(Goal);

impl Formula for WeightedLfu {
    // Only formulas with state use the credit and the floor. `weight()` is the size, but never zero.
    fn value(&self, _credit: f64, _floor: f64, object: &Object, traffic: &Traffic) -> f64 {
        f64::from(object.refs) * self.0.worth(object, traffic) / object.weight()
    }
}
