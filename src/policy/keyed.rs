//! Policies that sort by one fact of the object. Williams, Abrams, Standridge, Abdulla and Fox,
//! "Removal Policies in Network Caches for World-Wide Web Documents" (1996).

use super::param::{ADMISSION, HISTORY};
use super::ranked::{Formula, ranked};
use super::{Entry, Object, Policy, Traffic};

pub const LFU: Entry = Entry::new(
    "lfu",
    "least frequently used; with history=true, perfect LFU",
    "byte hit ratio, with popularity that never changes",
    |_| by_count(),
)
.taking(&[HISTORY, ADMISSION]);

/// Its third key, size, never decides: no two objects were last used at the same tick.
pub const HYPER_G: Entry = Entry::new(
    "hyper-g",
    "by count, then recency, then size",
    "as lfu, whose order it has",
    |_| by_count(),
);

pub const SIZE: Entry = Entry::new(
    "size",
    "the largest goes first",
    "hit ratio alone, at a great cost in bytes",
    |_| by(|object| -object.weight()),
);

pub const LOG2_SIZE: Entry = Entry::new(
    "log2size",
    "the least recently used of the largest size class",
    "as size, with a little regard for recency",
    |_| by(|object| -(object.size_class() as f64)),
);

fn by_count() -> Box<dyn Policy> {
    by(|object| f64::from(object.refs))
}

fn by(key: impl Fn(&Object) -> f64 + Send + 'static) -> Box<dyn Policy> {
    ranked(Keyed(key))
}

struct Keyed<K>(K);

impl<K: Fn(&Object) -> f64 + Send + 'static> Formula for Keyed<K> {
    fn value(&self, _credit: f64, _floor: f64, object: &Object, _traffic: &Traffic) -> f64 {
        (self.0)(object)
    }
}
