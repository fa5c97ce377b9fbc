//! Eviction policies: orderings over the objects of one cache. No I/O, and no clock is read.
//!
//! To add a policy, write one file with an [`Entry`] and name that in `catalog.rs`. Where it is a
//! formula, implement [`ranked::Formula`] rather than [`Policy`].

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

/// When an aging pass starts.
pub struct Moment<'a> {
    pub clock: u64,
    pub unix_ms: u64,
    /// How far the clock had come at earlier times.
    pub clock_by_time: &'a Timeline,
}

/// What a policy says of the aging pass that it starts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pass {
    /// An object idle for more than this many ticks is struck. Absent where none can be as yet.
    pub idle: Option<u64>,
}

/// What a policy that predicts expects of an object.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Prediction {
    /// The chance of a request `within` so many ticks, which is as long as it pays best to wait.
    pub chance: f32,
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
    /// Comes first where ids below `limit` will enter in any order, as they do in a swap. Growing a
    /// column up to a high id at once would keep a query waiting.
    fn expect_ids(&mut self, limit: Id);

    /// A miss was stored just now.
    fn admit(&mut self, id: Id, _past: Option<Past>, facts: Facts) {
        self.adopt(id, facts);
    }

    /// Follows the admission of an object, or of a new version, whose origin is known. A policy that
    /// wants origins says so in its [`Spec`], and keeps them itself.
    fn fetched(&mut self, _id: Id, _origin: Origin, _facts: Facts) {}

    /// Takes in an object whose references this policy did not see, judging it by its facts.
    /// Objects come in any order.
    fn adopt(&mut self, id: Id, facts: Facts);

    /// Puts an object back as it was when `mark` was taken. A mark read from a damaged snapshot
    /// may hold anything.
    fn restore(&mut self, id: Id, _mark: Mark, facts: Facts) {
        self.adopt(id, facts);
    }

    /// Objects are put back fastest, and into the least memory, in the order of this number. `None`
    /// stands for their last use.
    fn restore_order(&self, _mark: Mark) -> Option<u64> {
        None
    }

    /// The object was referenced, after `idle` ticks without.
    fn hit(&mut self, id: Id, idle: u64, facts: Facts);

    /// Its size, latency, count or expiry changed. This is no reference.
    fn revise(&mut self, _id: Id, _before: &Object, _facts: Facts) {}

    /// Its copy has gone stale, or has lost a use that it had when stale. This may be said late.
    fn expired(&mut self, _id: Id, _facts: Facts) {}

    /// From `auto`, for the ranks that are made from now on.
    fn set_weights(&mut self, _weights: Weights) {}

    /// The object leaves. This alone does not age the policy.
    fn remove(&mut self, id: Id, facts: Facts);

    /// The object that should go next, where `wanted` bytes are still to be freed. It stays until
    /// `remove`. `None` only if the policy is empty.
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

    /// A hint that the object will soon be hit or evicted: [`crate::memory::prefetch`] what is kept of it.
    fn prefetch(&self, _id: Id) {}

    /// A later hint, when that has arrived: warm what it leads to.
    fn prefetch_neighbours(&self, _id: Id) {}

    /// Fills `ids` with a guess at the next victims, so that they can be warmed. Returns how many.
    fn likely_victims(&self, _ids: &mut [Id]) -> usize {
        0
    }
}
