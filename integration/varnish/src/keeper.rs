//! The module's thread. It reads the reports, and runs the governor of each storage.

use std::env;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use evictd_plugin::{Contents, Feeder, Governor, Settings};

use crate::account::Account;
use crate::barrier;
use crate::cache::Cache;
use crate::holdings::Holdings;
use crate::log::log;
use crate::reporter::Reporter;
use crate::shared::SHARED;
use crate::traffic::{Counts, Traffic, View};
use crate::varnish::attachment::vcl_in_use;
use crate::varnish::object::Worker;

const HEARTBEAT: Duration = Duration::from_millis(100);
const BYPASSED: &str = "objects are stored by a VCL that does not call the module; \
    Varnish evicts by LRU while that goes on";

/// Returns when the module is detached, or has failed.
pub fn run(worker: &Worker) {
    barrier::guard(|| {
        let mut traffic = Traffic::default();
        while is_wanted() {
            // Reports from before may be incomplete, so the governors begin with a listing.
            SHARED.inbox.drain(&mut Vec::new());
            if traffic.view(&SHARED.signs, Counts::default(), Instant::now()) == View::Nothing {
                SHARED.inbox.wait(HEARTBEAT);
            } else {
                SHARED.registry.clear();
                govern(worker, &mut traffic);
                hand_back(worker);
            }
        }
    });
    barrier::always(|| hand_back(worker));
}

fn is_wanted() -> bool {
    SHARED.is_attached.load(Relaxed) && !barrier::has_failed()
}

/// Goes on for as long as the module is wanted, sees traffic, and has the same mode file.
fn govern(worker: &Worker, traffic: &mut Traffic) {
    let Some(mode_file) = &SHARED.vcls.follow(vcl_in_use()) else {
        // The last VCL has just gone cold.
        return SHARED.inbox.wait(HEARTBEAT);
    };
    let start = |account| start(account, worker, mode_file);
    let mut caches: Vec<_> = SHARED.accounts.iter().map(start).collect();
    let mut reports = Vec::new();
    while is_wanted() && SHARED.vcls.follow(vcl_in_use()).as_ref() == Some(mode_file) {
        SHARED.inbox.drain(&mut reports);
        let now = Instant::now();
        let mut counts = Counts::default();
        for cache in caches.iter_mut().flatten() {
            cache.look(now);
            if traffic.awaits_hit(now) {
                counts.hits += cache.count_hits(now);
            }
            counts.is_overcounted |= cache.is_overcounted();
        }
        let view = traffic.view(&SHARED.signs, counts, now);
        let fault = match view {
            View::Nothing => return log(BYPASSED),
            View::Faulty(reason) => Some(reason),
            View::Whole | View::Changing => None,
        };
        for (_, (addressee, report)) in reports.drain(..) {
            for (index, cache) in caches.iter_mut().enumerate() {
                match cache {
                    Some(cache) if index == addressee => cache.reporter.take_in(&report, now),
                    Some(cache) => cache.reporter.overhear(&report),
                    None => {}
                }
            }
        }
        let tick = |cache: &mut Cache| {
            let reporter = &mut cache.reporter;
            reporter.holdings.is_paused = view == View::Changing;
            reporter.governor.suspend(&reporter.holdings, fault);
            cache.tick(now)
        };
        let haste = caches.iter_mut().flatten().filter_map(tick).min();
        SHARED.inbox.wait(haste.unwrap_or(HEARTBEAT));
    }
}

fn start<'a>(account: &'a Account, worker: &'a Worker, mode_file: &Path) -> Option<Cache<'a>> {
    let holdings = Holdings::new(account, worker);
    let settings = Settings {
        cache: format!("varnish:{}", account.storage.name()),
        // The child runs in the instance's own folder.
        feeder: Feeder::at(&env::current_dir().unwrap_or_default()),
        socket: None,
        mode_file: Some(mode_file.into()),
    };
    let governor = Governor::start(settings)
        .inspect_err(|error| holdings.warn(&format!("left alone: cannot start a thread: {error}")))
        .ok()?;
    holdings.log(&format!("attached to a storage of {} bytes", holdings.size));
    Some(Cache::new(Reporter::new(holdings, governor), worker))
}

/// Leaves each storage to Varnish's LRU, at the size that the operator has set.
fn hand_back(worker: &Worker) {
    for account in &SHARED.accounts {
        account.reserve().take_all();
        account.allow_loans(false);
        if account.repay() > 0 {
            account.storage.trim_by_lru(account.usage().size, worker);
            account.cancel_loans();
        }
    }
}
