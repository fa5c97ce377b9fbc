//! Stops a panic in the plugin from unwinding into the proxy.

use std::env;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

#[derive(Default)]
pub struct Barrier {
    has_failed: AtomicBool,
}

impl Barrier {
    pub const fn new() -> Self {
        Self {
            has_failed: AtomicBool::new(false),
        }
    }

    #[inline]
    pub fn has_failed(&self) -> bool {
        self.has_failed.load(Relaxed)
    }

    /// Runs `work`, and calls `on_failure` on the first panic. Returns `None` for that call and all
    /// later ones, because the plugin's state can no longer be trusted.
    #[inline]
    pub fn run<T>(&self, work: impl FnOnce() -> T, on_failure: impl FnOnce()) -> Option<T> {
        (!self.has_failed()).then(|| self.run_anyway(work, on_failure))?
    }

    /// Runs `work` even after an earlier panic. For cleanup, such as releasing the proxy's
    /// resources.
    #[inline]
    pub fn run_anyway<T>(&self, work: impl FnOnce() -> T, on_failure: impl FnOnce()) -> Option<T> {
        let outcome = catch_unwind(AssertUnwindSafe(work)).ok();
        if outcome.is_none() && !self.has_failed.swap(true, Relaxed) {
            on_failure();
        }
        outcome
    }
}

/// Panics in a debug build if `EVICTD_PANIC_IN` names `place`, so that tests can check the barrier.
#[inline]
pub fn failpoint(place: &str) {
    if cfg!(debug_assertions) {
        static WANTED: OnceLock<String> = OnceLock::new();
        let wanted = WANTED.get_or_init(|| env::var("EVICTD_PANIC_IN").unwrap_or_default());
        assert!(wanted != place, "a panic in {place}, as asked for");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_is_reported_once_and_only_the_clearing_up_runs_after_it() {
        let (barrier, mut reports) = (Barrier::new(), 0);
        let bug = || -> u8 { panic!("a bug") };
        assert_eq!(barrier.run(|| 1, || reports += 1), Some(1));
        assert_eq!(barrier.run(bug, || reports += 1), None);
        assert_eq!(barrier.run(|| 1, || reports += 1), None);
        assert_eq!(barrier.run_anyway(|| 1, || reports += 1), Some(1));
        assert_eq!(barrier.run_anyway(bug, || reports += 1), None);
        assert_eq!(reports, 1);
    }
}
