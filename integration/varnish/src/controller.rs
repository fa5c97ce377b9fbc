//! The controller: the module's thread, which reads the reports and runs each storage's governor.

use std::env;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use evictd_plugin::{Contents, Feeder, Governor, Settings};

use crate::account::Account;
use crate::barrier;
use crate::cache::Cache;
use crate::contents::StorageContents;
use crate::cross_check::{Counts, Coverage, CrossCheck};
use crate::log::log;
use crate::reporter::Reporter;
use crate::shared::SHARED;
use crate::varnish::attachment::vcl_in_use;
use crate::varnish::object::Worker;

/// The longest time between two ticks.
const TICK: Duration = Duration::from_millis(100);
const BYPASSED: &str = "objects are stored by a VCL that does not call the module; \
    Varnish evicts by LRU while that goes on";

/// Returns when the module is detached, or has failed.
pub fn run(worker: &Worker) {
    barrier::guard(|| {
        let mut cross_check = CrossCheck::default();
        while should_run() {
            // Reports from before may be incomplete, so the governors begin with a listing.
            SHARED.inbox.drain(&mut Vec::new());
            if cross_check.coverage(&SHARED.activity, Counts::default(), Instant::now())
                == Coverage::Nothing
            {
                SHARED.inbox.wait(TICK);
            } else {
                SHARED.registry.clear();
                govern(worker, &mut cross_check);
                release_storages(worker);
            }
        }
    });
    barrier::always(|| release_storages(worker));
}

fn should_run() -> bool {
    SHARED.is_attached.load(Relaxed) && !barrier::has_failed()
}

/// Runs while the module is attached, sees traffic, and keeps the same mode file.
fn govern(worker: &Worker, cross_check: &mut CrossCheck) {
    let Some(mode_file) = &SHARED.vcls.follow(vcl_in_use()) else {
        // The last VCL has just gone cold.
        return SHARED.inbox.wait(TICK);
    };
    let start = |account| start(account, worker, mode_file);
    let mut caches: Vec<_> = SHARED.accounts.iter().map(start).collect();
    let mut reports = Vec::new();
    while should_run() && SHARED.vcls.follow(vcl_in_use()).as_ref() == Some(mode_file) {
        SHARED.inbox.drain(&mut reports);
        let now = Instant::now();
        let mut counts = Counts::default();
        for cache in caches.iter_mut().flatten() {
            cache.update_lru_horizon(now);
            if cross_check.awaits_hit(now) {
                counts.hits += cache.count_hits(now);
            }
            counts.is_overcounted |= cache.is_overcounted();
        }
        let coverage = cross_check.coverage(&SHARED.activity, counts, now);
        let fault = match coverage {
            Coverage::Nothing => return log(BYPASSED),
            Coverage::Faulty(reason) => Some(reason),
            Coverage::Full | Coverage::Partial => None,
        };
        for (_, (owner, report)) in reports.drain(..) {
            for (index, cache) in caches.iter_mut().enumerate() {
                match cache {
                    Some(cache) if index == owner => cache.reporter.apply(&report, now),
                    Some(cache) => cache.reporter.apply_from_other_storage(&report),
                    None => {}
                }
            }
        }
        let tick = |cache: &mut Cache| {
            let reporter = &mut cache.reporter;
            reporter.contents.is_paused = coverage == Coverage::Partial;
            reporter.governor.suspend(&reporter.contents, fault);
            cache.tick(now)
        };
        let delay = caches.iter_mut().flatten().filter_map(tick).min();
        let governors = || caches.iter().flatten().map(|it| &it.reporter.governor);
        SHARED.naming.set(
            governors().any(|it| it.outbox.names.is_wanted()),
            governors().any(Governor::lacks_names),
        );
        SHARED.inbox.wait(delay.unwrap_or(TICK));
    }
}

fn start<'a>(account: &'a Account, worker: &'a Worker, mode_file: &Path) -> Option<Cache<'a>> {
    let contents = StorageContents::new(account, worker);
    let settings = Settings {
        cache: format!("varnish:{}", account.storage.name()),
        // The child runs in the instance's own folder.
        feeder: Feeder::at(&env::current_dir().unwrap_or_default()),
        socket: None,
        mode_file: Some(mode_file.into()),
    };
    let governor = Governor::start(settings)
        .inspect_err(|error| contents.warn(&format!("left alone: cannot start a thread: {error}")))
        .ok()?;
    contents.log(&format!("attached to a storage of {} bytes", contents.size));
    Some(Cache::new(Reporter::new(contents, governor), worker))
}

/// Leaves each storage to Varnish's LRU, at the size that the operator has set.
fn release_storages(worker: &Worker) {
    SHARED.naming.set(false, false);
    for account in &SHARED.accounts {
        account.reserve().take_all();
        account.allow_overdraft(false);
        if account.repay() > 0 {
            account.storage.trim_by_lru(account.usage().size, worker);
            account.cancel_overdraft();
        }
    }
}
