//! What the benchmarks and fuzz targets drive. Not a stable interface.

pub use crate::cache::{Cache, Demand, Key, Reason, fingerprint};
pub use crate::daemon::snapshot::load_unchecked;
pub use crate::policy::{Spec, catalog};
pub use crate::simulate::{Order, Plan, Replay, report, step};
pub use crate::trace::{Options, Request, Trace};
