//! Server-weighted LFU, of Kelly and others: the value is `n` times a weight, here `c / s`.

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
    fn value(&self, _credit: f64, _floor: f64, object: &Object, traffic: &Traffic) -> f64 {
        f64::from(object.refs) * self.0.worth(object, traffic) / object.weight()
    }
}
