//! Learns how soon an object is asked for again. `docs/forecast.md` explains it. It serves the
//! daemon, and promises nothing to others.
//!
//! Time is counted in requests, and idle time is cut into buckets that double in length. For an
//! object's [`Features`], the [`Model`] gives each bucket's hazard: the chance of a request within it,
//! given none before. The [`Learner`] follows a sample of references to see how they end.
//!
//! Every result is the same on every CPU: the arithmetic is IEEE addition, multiplication, division
//! and square roots in a fixed order, whatever the width of the vectors.

mod features;
mod inter_arrival;
mod learner;
mod math;
mod model;
mod network;
mod shift;

pub use features::Features;
pub use inter_arrival::InterArrival;
pub use learner::{LabelSource, Learner, LearnerRecord, Samples};
pub use model::{HazardCurve, Horizon, Model};

/// The idle time at which the first bucket ends.
pub const FIRST_TICKS: u64 = 1 << network::FIRST_BITS;
