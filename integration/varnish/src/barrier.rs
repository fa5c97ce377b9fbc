//! Keeps a panic from reaching Varnish.

use std::sync::{Mutex, MutexGuard, PoisonError};

use evictd_plugin::Barrier;

use crate::log::log;

static BARRIER: Barrier = Barrier::new();

/// Whether anything has panicked. The state is permanent, since the module may have missed an
/// event.
pub fn has_failed() -> bool {
    BARRIER.has_failed()
}

/// Runs `work`, unless the module has failed.
pub fn guard(work: impl FnOnce()) {
    BARRIER.run(work, log_panic);
}

/// Runs `work` even if the module has failed.
pub fn always(work: impl FnOnce()) {
    BARRIER.run_anyway(work, log_panic);
}

fn log_panic() {
    log("ERROR: the module has met a bug of its own; Varnish evicts by LRU until it is restarted");
}

/// Locks `mutex` even if it is poisoned, since [`always`] runs code after a panic.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
