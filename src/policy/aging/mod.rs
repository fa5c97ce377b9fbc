//! LPPB-R's aging against cache pollution, in two demotions. An object that is idle for too long has
//! its count cut to 2, and if it then stays idle as long again, to 1. Objects age singly, or with all
//! others of their origin.

mod auto_idle;
mod horizons;
mod objects;
mod origins;

pub use objects::{Aging, DEMOTED};
pub use origins::OriginAging;
