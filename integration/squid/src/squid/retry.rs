//! When to measure Squid again, after an attempt that the machine did not let finish.

use std::ffi::c_int;
use std::time::{Duration, Instant};

use super::log::log;
use super::symbols::find;

/// The waits after the first failures. Each attempt may pause Squid for a second, so once these are
/// used up, only a reconfigure brings another.
const WAITS: [Duration; 3] = [
    Duration::from_secs(3),
    Duration::from_secs(60),
    Duration::from_secs(600),
];
/// Squid sets `store_swap_high` whenever it has read its configuration, and never reads it. So a
/// reconfigure shows in that this value has been overwritten.
const MARK: c_int = -1;

#[derive(Clone, Copy, Default)]
pub struct Retry {
    failures: usize,
    due_at: Option<Instant>,
    marked: Option<*mut c_int>,
}

impl Retry {
    /// Notes a failed attempt, and logs `what` it left undone and when the next one is.
    pub fn failed(&mut self, what: &str) {
        let wait = WAITS.get(self.failures);
        self.failures += 1;
        self.due_at = wait.map(|&wait| Instant::now() + wait);
        // SAFETY: a plain variable of Squid's thread.
        unsafe {
            self.marked = find(&[c"store_swap_high"]).ok();
            self.marked.inspect(|variable| variable.write(MARK));
        }
        let when = wait.map_or(String::new(), |it| format!("in {} s, or ", it.as_secs()));
        log(&format!(
            "WARNING: {what}; the plugin tries again {when}at the next reconfigure"
        ));
    }

    /// Says yes at most once for each failure.
    pub fn take_due(&mut self) -> bool {
        // SAFETY: a plain variable of Squid's thread.
        let is_reconfigured = self.marked.is_some_and(|it| unsafe { *it } != MARK);
        let is_due = is_reconfigured || self.due_at.is_some_and(|at| at <= Instant::now());
        if is_due {
            (self.due_at, self.marked) = (None, None);
        }
        is_due
    }
}
