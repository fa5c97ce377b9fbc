//! Eviction policies: orderings over the objects of one cache. They do no I/O and read no clock.
//!
//! To add a policy, write one file with an [`Entry`] and name that in `catalog.rs`. If it is a formula,
//! implement [`ranked::Formula`] rather than [`Policy`]. `docs/architecture.md` has the steps.

mod aging;
mod alfu;
pub mod auto;
mod banded;
mod catalog;
mod expiry;
mod facts;
mod forecast;
mod goal;
mod greedy_dual;
mod hybrid;
mod keyed;
mod lnc_r_w3;
mod lppb;
mod lru;
mod lrv;
mod luv;
mod mix;
mod order;
mod param;
mod payoff;
mod ranked;
mod response_delay;
mod s3_fifo;
mod second_chance;
mod sieve;
mod size_aware_lru;
mod spec;
mod sw_lfu;
mod tdif;
mod timeline;

pub use catalog::{Entry, FAMILIES, catalog};
pub use expiry::{Expiry, Freshness};
pub use facts::{Facts, Host, Id, Latency, Mean, Object, Past, Row, Traffic, Unchanged};
pub use forecast::Weights;
pub use goal::{Cost, Goal};
pub use payoff::Payoff;
pub use spec::{Spec, SpecError};
pub use timeline::Timeline;

/// A policy's own state of one object, which lets it put the object back exactly where it was.
/// Snapshots hold marks, so a policy must keep reading those it once wrote.
pub type Mark = [u64; 2];

/// A digest of the name of the server that an object came from.
pub type Origin = std::num::NonZeroU32;

/// The most origins that a policy knows at a time.
const MAX_ORIGINS: usize = 16_384;

/// The time at which an aging pass starts.
pub struct Moment<'a> {
    pub clock: u64,
    pub unix_ms: u64,
    /// The clock's readings at earlier wall-clock times.
    pub clock_by_time: &'a Timeline,
}

/// What a policy says of the aging pass that it starts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pass {
    /// The pass demotes objects that are idle for more than `idle` ticks. `None` if it can demote none
    /// yet.
    pub idle: Option<u64>,
}

/// What a learning policy predicts for an object.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Prediction {
    /// The chance of a request in the next `within` ticks.
    pub chance: f32,
    /// The horizon that has the highest hit density.
    pub within: u64,
    /// What a hit would save, by the policy's goal.
    pub worth: f64,
}

/// An ordering of objects, least valuable first.
///
/// The cache owns the objects and does all the deleting. It changes an object's facts first and
/// then tells the policy. An id enters by `admit`, `adopt` or `restore`, leaves by `remove`, and is
/// passed to the other methods only in between. No decision may depend on the value of an id:
/// ids differ after a restart, and victims must not.
pub trait Policy: Send {
    /// Called first if ids below `limit` will enter in any order, as they do in a swap. The policy can
    /// then allocate its columns lazily; growing one to a high id in a single step would delay a query.
    fn expect_ids(&mut self, limit: Id);

    /// A miss was stored just now.
    fn admit(&mut self, id: Id, _past: Option<Past>, facts: Facts) {
        self.adopt(id, facts);
    }

    /// Called after an object or a new version of it was admitted, if its origin is known. A policy
    /// that wants origins says so in its [`Spec`], and stores them itself.
    fn fetched(&mut self, _id: Id, _origin: Origin, _facts: Facts) {}

    /// Takes in an object whose references this policy did not see, judging it by its facts.
    /// Objects come in any order.
    fn adopt(&mut self, id: Id, facts: Facts);

    /// Puts an object back as it was when `mark` was taken. A mark read from a damaged snapshot
    /// may hold anything.
    fn restore(&mut self, id: Id, _mark: Mark, facts: Facts) {
        self.adopt(id, facts);
    }

    /// The sort key for restoring objects from a snapshot: in this order they are put back fastest and
    /// take the least memory. `None` means the time of last use.
    fn restore_order(&self, _mark: Mark) -> Option<u64> {
        None
    }

    /// The object was referenced, after `idle` ticks without.
    fn hit(&mut self, id: Id, idle: u64, facts: Facts);

    /// The object's size, latency, count or expiry changed without a reference.
    fn revise(&mut self, _id: Id, _before: &Object, _facts: Facts) {}

    /// The object's copy has become stale, or can no longer be served stale or revalidated. The call
    /// may come late.
    fn expired(&mut self, _id: Id, _facts: Facts) {}

    /// Sets the weights that `auto` has chosen, for all ranks computed from now on.
    fn set_weights(&mut self, _weights: Weights) {}

    /// The object leaves. Unlike `evicted`, this must not advance any aging of the policy.
    fn remove(&mut self, id: Id, facts: Facts);

    /// The object that should go next, given that `wanted` bytes are still to be freed. It stays in the
    /// policy until `remove`. `None` only if the policy is empty.
    fn victim(&mut self, wanted: u64, facts: Facts) -> Option<Id>;

    /// The victim was accepted, and `remove` follows.
    fn evicted(&mut self, _id: Id, _facts: Facts) {}

    fn mark(&self, _id: Id, _facts: Facts) -> Mark {
        Mark::default()
    }

    /// What history should keep of a leaving object, to come back in [`Past::memo`].
    fn memo(&self, _id: Id) -> u32 {
        0
    }

    /// The rank value, for people to read: lower goes sooner.
    fn value(&self, id: Id, facts: Facts) -> f64;

    fn prediction(&self, _id: Id, _facts: Facts) -> Option<Prediction> {
        None
    }

    /// Whether the latest evictions call for an aging pass that should not wait for the timer.
    fn is_pass_due(&self) -> bool {
        false
    }

    /// Starts an aging pass, which `next_demotion` carries out. `None` if the policy has none.
    fn begin_aging(&mut self, _now: &Moment) -> Option<Pass> {
        None
    }

    /// The next object of the pass and the count to give it. `revise` follows if that is a change.
    fn next_demotion(&mut self, _facts: Facts) -> Option<(Id, u32)> {
        None
    }

    /// The state that belongs to no single object. Snapshots hold it, as they do marks.
    fn state(&self) -> Vec<u64> {
        Vec::new()
    }

    fn restore_state(&mut self, _state: &[u64]) {}

    /// A hint that the object will soon be hit or evicted: [`crate::memory::prefetch`] the policy's
    /// state of it.
    fn prefetch(&self, _id: Id) {}

    /// A second hint, once that state has arrived: prefetch the list neighbours or heap entries that it
    /// points to.
    fn prefetch_neighbours(&self, _id: Id) {}

    /// Fills `ids` with a guess at the next victims, so that they can be prefetched. Returns how many.
    fn likely_victims(&self, _ids: &mut [Id]) -> usize {
        0
    }
}
