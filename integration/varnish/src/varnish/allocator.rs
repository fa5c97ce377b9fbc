//! Wraps each storage's allocator, and makes room when an allocation fails.
//!
//! The wrapper stays until Varnish ends: the small objects that evictd has kept outlast a detach,
//! and so must the raised `nuke_limit`. The library is never unloaded, and a later release wraps
//! this wrapper in turn.

use std::sync::Once;
use std::sync::atomic::Ordering::Relaxed;
use std::{ptr, thread};

use evictd_plugin::failpoint;

use super::hooks::overdraft_of_fetch;
use super::object::Worker;
use super::storage::nuke_limit;
use super::sys;
use crate::account::Account;
use crate::barrier::{always, guard};
use crate::shared::SHARED;

pub fn install() {
    static INSTALLED: Once = Once::new();
    let accounts = &SHARED.accounts;
    INSTALLED.call_once(|| (accounts.iter()).for_each(|it| it.storage.set_allocator(allocate)));
}

/// After a failure Varnish asks for half as much, down to `fetch_chunksize`. Only then does it
/// evict by LRU, once for each further failure.
unsafe extern "C" fn allocate(stevedore: *const sys::stevedore, bytes: usize) -> *mut sys::chunk {
    let mut accounts = SHARED.accounts.iter();
    let Some(account) = accounts.find(|it| it.storage.stevedore == stevedore) else {
        return ptr::null_mut();
    };
    let mut chunk = account.storage.allocate(bytes);
    if !chunk.is_null() {
        return chunk;
    }
    // SAFETY: the worker is this thread's, and Varnish holds no lock while it allocates.
    unsafe {
        let worker = Worker(sys::THR_GetWorker());
        if worker.0.is_null() {
            return chunk;
        }
        // A file storage is fragmented, so evicting may never free a long enough extent. Let
        // Varnish first halve its request.
        let is_smallest = bytes <= (*sys::cache_param).fetch_chunksize as usize;
        if is_smallest || account.storage.can_resize() {
            guard(|| {
                failpoint("allocation");
                while chunk.is_null()
                    && (account.delete_victim(&worker).is_some()
                        || account.borrow(bytes as u64, overdraft_of_fetch()))
                {
                    chunk = account.storage.allocate(bytes);
                }
            });
        }
        if chunk.is_null() {
            account.shortages.fetch_add(is_smallest.into(), Relaxed);
            always(|| renew_nuke_limit(account, &worker));
        }
    }
    chunk
}

/// Resets the worker's eviction budget, Varnish's `strangelove`, if the reply may exceed
/// `nuke_limit`.
unsafe fn renew_nuke_limit(account: &Account, worker: &Worker) {
    unsafe {
        let nuke_limit = nuke_limit();
        if (*worker.0).strangelove <= 0 && account.may_exceed(nuke_limit.into(), reply_length()) {
            (*worker.0).strangelove = nuke_limit.clamp(1, i32::MAX as _) as _;
            // Let the expiry thread free the headers of the objects evicted so far.
            thread::yield_now();
        }
    }
}

/// A lower bound on the length of the body that this thread is fetching.
unsafe fn reply_length() -> u64 {
    // SAFETY: a fetch holds its object, and only its own thread adds to that.
    unsafe {
        let fetch = sys::THR_GetBusyobj();
        if fetch.is_null() {
            return 0;
        }
        let announced = sys::http_GetContentLength((*fetch).beresp);
        let so_far = (*(*(*fetch).fetch_objcore).boc).fetched_so_far;
        so_far.max(announced.try_into().unwrap_or(0))
    }
}
