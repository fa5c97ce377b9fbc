//! Predicts how soon each object of a cache is requested again. `docs/forecast.md` has the whole method.
//! The crate serves the daemon, and its interface is not stable.
//!
//! The method is discrete-time survival analysis with a neural network, as in Gensheimer and
//! Narasimhan, "A Scalable Discrete-Time Survival Model for Neural Networks" (2019). Time is counted
//! in requests, called ticks, and idle time is cut into buckets that double in length. From the
//! [`Features`] `x` of an object's latest reference, the [`Model`] gives the hazard of each bucket `b`,
//! which is the chance of a request in that bucket if none came before:
//!
//! ```text
//! a = [relu(W x), x]
//! hazard(b) = logistic((shared + own[b]) . a)
//! ```
//!
//! The [`Learner`] trains the weights online, on a sample of the references. [`params`] has every tuned value.
//!
//! Every result is the same on every CPU: the arithmetic is IEEE addition, multiplication, division
//! and square roots in a fixed order, whatever the width of the vectors.

mod features;
mod inter_arrival;
mod learner;
mod math;
mod model;
mod network;
pub mod params;
mod shift;

pub use features::Features;
pub use inter_arrival::InterArrival;
pub use learner::{LabelSource, Learner, LearnerRecord, Samples};
pub use model::{HazardCurve, Horizon, Model};

/// The idle time, in ticks, at which the first bucket ends.
pub const FIRST_TICKS: u64 = 1 << params::FIRST_BUCKET_BITS;
