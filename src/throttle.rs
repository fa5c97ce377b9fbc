//! Keeps a recurring warning from flooding the log.

use std::fmt::Display;
use std::time::{Duration, Instant};

/// The shortest time between two warnings.
const QUIET: Duration = Duration::from_secs(60);

/// Lets one warning a minute through.
#[derive(Default)]
pub struct Throttle(Option<Instant>);

impl Throttle {
    pub fn warn(&mut self, message: impl Display) {
        if self.0.is_none_or(|last| last.elapsed() >= QUIET) {
            self.0 = Some(Instant::now());
            tracing::warn!("{message}");
        }
    }
}
