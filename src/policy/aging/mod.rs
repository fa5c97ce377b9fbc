//! LPPB-R's two strikes against pollution: what is idle for too long has its count cut to 2, and
//! if it then stays idle as long again, to 1. That befalls single objects, and whole origins.

mod auto_idle;
mod horizons;
mod objects;
mod origins;

pub use objects::{Aging, DEMOTED};
pub use origins::OriginAging;
