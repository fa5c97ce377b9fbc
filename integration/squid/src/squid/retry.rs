//! Schedules another attempt to measure Squid, after one timed out or could not fork.

use std::ffi::c_int;
use std::time::{Duration, Instant};

use super::log::log;
use super::symbols::find;

/// The delays after the first three failures. Each attempt may pause Squid for a second, so after
/// these only a reconfigure triggers another.
const WAITS: [Duration; 3] = [
    Duration::from_secs(3),
    Duration::from_secs(60),
    Duration::from_secs(600),
];
/// Written to `store_swap_high` to detect a reconfigure. Squid sets that variable whenever it reads
/// its configuration, and never reads it.
const MARK: c_int = -1;

#[derive(Clone, Copy, Default)]
pub struct Retry {
    failures: usize,
    due_at: Option<Instant>,
    marked: Option<*mut c_int>,
}

impl Retry {
    /// Records a failed attempt, and logs `what` is left undone and when the next attempt is.
    pub fn failed(&mut self, what: &str) {
        let wait = WAITS.get(self.failures);
        self.failures += 1;
        self.due_at = wait.map(|&wait| Instant::now() + wait);
        // SAFETY: a global that only Squid's thread, this one, uses.
        unsafe {
            self.marked = find(&[c"store_swap_high"]).ok();
            self.marked.inspect(|variable| variable.write(MARK));
        }
        let when = wait.map_or(String::new(), |it| format!("in {} s, or ", it.as_secs()));
        log(&format!(
            "WARNING: {what}; the plugin tries again {when}at the next reconfigure"
        ));
    }

    /// Whether an attempt is due. Returns true at most once for each failure.
    pub fn take_due(&mut self) -> bool {
        // SAFETY: a global that only Squid's thread, this one, uses.
        let is_reconfigured = self.marked.is_some_and(|it| unsafe { *it } != MARK);
        let is_due = is_reconfigured || self.due_at.is_some_and(|at| at <= Instant::now());
        if is_due {
            (self.due_at, self.marked) = (None, None);
        }
        is_due
    }
}
