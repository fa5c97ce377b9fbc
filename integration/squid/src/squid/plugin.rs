//! The plugin's state: every cache that it has taken over, and what they share.

use std::mem;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use evictd_plugin::{Feeder, Governor, Settings};

use super::abi::Abi;
use super::cache::Cache;
use super::copies::{Copies, Heads};
use super::engine::EventLoop;
use super::fork::Pause;
use super::lifetimes::Lifetimes;
use super::log::log;
use super::measure::{self, Measurer};
use super::members::Members;
use super::policy::{Entry, Policy, Slot, is_member};
use super::purger::{Purger, Release};
use super::records::Records;
use super::requests::Requests;
use super::retry::Retry;
use super::room::Room;
use super::stopwatch::Stopwatch;
use super::store::{Found, Store};
use super::symbols::Symbols;
use super::transactions::Transactions;
use super::transit::Transit;
use super::visits::Visits;
use crate::layout::{Build, Layout};

/// The most transactions that a heartbeat scans, both of Squid's newest and of those being
/// followed.
const HEARTBEAT_DEPTH: usize = 4096;
/// The most followed transactions that a tick or a purge checks for completion, so that their hits
/// are reported before victims are taken.
const TICK_VISITS: usize = 256;

/// Which Squid this is.
pub struct Identity {
    pub build: Build,
    /// The prefix of each cache's name.
    pub prefix: String,
    pub config_file: PathBuf,
}

pub struct Plugin {
    pub abi: &'static Abi,
    identity: Identity,
    measurer: Measurer,
    transactions: Option<Transactions>,
    /// Taken when the plugin registers its engine.
    pub event_loop: Option<EventLoop>,
    copies: &'static Copies,
    visits: Visits,
    caches: Vec<Cache>,
    purger: Option<Purger>,
    /// The number and total size of Squid's directories at the last check for new caches.
    dirs_seen: usize,
    capacity_seen: u64,
    /// Schedules another attempt to measure the first directory, if a reconfigure added it.
    retry: Retry,
    /// Whether the timer `early_tick` is set.
    pub has_early_tick: bool,
}

/// Each unsafe method takes the arguments of Squid's callback of the same name.
impl Plugin {
    /// Measures Squid, and changes nothing in it. `given` is the operator's layout.
    pub fn new(
        symbols: Symbols,
        identity: Identity,
        given: Layout,
        pause: &Pause,
    ) -> Result<Self, String> {
        use measure::{DIRS, ENTRY, LATENCY, LIFETIME, RECORD, REPLY, REQUEST, TRANSACTION};
        let mut measurer = Measurer::new(given);
        let [
            entry,
            dirs,
            latency,
            transaction,
            record,
            request,
            lifetime,
            reply,
        ] = measurer.measure(
            &symbols,
            pause,
            [
                ENTRY,
                DIRS,
                LATENCY,
                TRANSACTION,
                RECORD,
                REQUEST,
                LIFETIME,
                REPLY,
            ],
        );
        // After a timeout, fail the whole attempt so that it is retried. Otherwise the unmeasured
        // features would stay off permanently.
        if let Some(why) = pause.interruption() {
            return Err(why.to_owned());
        }
        entry.and(dirs)?;
        let layout = &measurer.verified;
        // SAFETY: the layout is verified.
        let abi = leak(unsafe { Abi::new(symbols, layout)? });

        let stopwatch = latency.and_then(|()| Stopwatch::new(abi, layout));
        let stopwatch = or_warn(stopwatch, "no latencies are reported");
        let (transactions, event_loop) = or_warn(
            transaction.and_then(|()| Ok((Transactions::new(layout)?, EventLoop::find()?))),
            "requests cannot be followed, so hits count in full and slow clients add to latencies",
        )
        .unzip();
        let sources = transactions.and_then(|transactions| {
            let records = record.and_then(|()| Records::new(layout));
            let records = or_warn(records, "each hit counts as the whole object")?;
            Some((leak(records), transactions))
        });
        let requests = sources.and_then(|_| {
            let requests = request.and_then(|()| Requests::new(abi, layout));
            or_warn(
                requests,
                "revalidations count as hits, and misses that are not stored go unheard",
            )
        });
        let lifetimes = lifetime.and_then(|()| Lifetimes::new(abi, layout));
        let heads = reply.and_then(|()| Heads::new(layout));
        let copies = leak(Copies {
            abi,
            stopwatch,
            lifetimes: or_warn(lifetimes, "no lifetimes are reported"),
            heads: or_warn(heads, "a body counts as the room that it takes"),
        });
        Ok(Self {
            abi,
            identity,
            transactions,
            event_loop,
            copies,
            visits: Visits::new(abi, sources, requests),
            caches: Vec::new(),
            purger: or_warn(
                Purger::new(abi, transactions),
                "`evictd purge` cannot delete",
            ),
            dirs_seen: 0,
            capacity_seen: abi.symbols.total_capacity(),
            retry: Retry::default(),
            has_early_tick: false,
            measurer,
        })
    }

    /// Returns the policy, for the caller to take over.
    pub fn adopt_memory(&mut self) -> Option<*mut Policy> {
        let layout = &self.measurer.verified;
        let transit = (self.transactions).and_then(|list| Transit::new(list, layout).ok());
        self.adopt(Store::memory(self.abi), transit)
    }

    /// Returns the policies of the directories that are new, as after a reconfigure.
    pub fn adopt_dirs(&mut self) -> Vec<*mut Policy> {
        let capacity = self.abi.symbols.total_capacity();
        let has_changed = mem::replace(&mut self.capacity_seen, capacity) != capacity;
        // The first ufs directory is also the first chance to measure one.
        if (self.retry.take_due() || has_changed)
            && self.measurer.verified.get("disk_repl").is_err()
        {
            let pause = Pause::begin();
            let [outcome] = (self.measurer).measure(&self.abi.symbols, &pause, [measure::DIRS]);
            if let Err(why) = outcome {
                let what = format!("the new cache_dir is left alone: {why}");
                match pause.interruption() {
                    Some(_) => self.retry.failed(&what),
                    None => log(&format!("WARNING: {what}")),
                }
                return Vec::new();
            }
        }
        let count = Store::dir_count(self.abi, &self.measurer.verified);
        (mem::replace(&mut self.dirs_seen, count)..count)
            .filter_map(|index| {
                self.adopt(Store::dir(self.abi, &self.measurer.verified, index), None)
            })
            .collect()
    }

    pub unsafe fn add(&mut self, cache: usize, entry: Entry, slot: Slot) {
        self.settle(0);
        unsafe {
            self.purger.iter_mut().for_each(|it| it.note_stored(entry));
            self.caches[cache].add(entry, slot);
        }
    }

    pub unsafe fn referenced(&mut self, cache: usize, entry: Entry, slot: Slot) {
        unsafe {
            if is_member(slot) {
                let is_being_fetched =
                    self.caches[cache].store().size(entry) == 0 && self.abi.is_being_fetched(entry);
                self.visits.looked_up(entry, cache, is_being_fetched);
                self.pass_on_visits();
            }
            self.caches[cache].referenced(entry, slot);
        }
    }

    pub unsafe fn dereferenced(&mut self, cache: usize, entry: Entry, slot: Slot) {
        unsafe { self.caches[cache].falls_idle(entry, slot) };
        self.settle(0);
        unsafe { self.caches[cache].dereferenced(entry, slot) }
    }

    pub unsafe fn remove(&mut self, cache: usize, entry: Entry, slot: Slot) {
        self.visits.settle();
        unsafe {
            if let Some(key) = self.abi.key(entry) {
                self.visits.close_ended_of(key);
            }
            self.pass_on_visits();
            let is_victim = self.caches.iter().any(|it| it.is_evicting(entry));
            self.caches[cache].remove(entry, slot, is_victim);
        }
    }

    pub fn purge_init(&mut self, cache: usize, max_scan: i32) -> bool {
        self.settle(TICK_VISITS);
        self.caches[cache].purge_init(max_scan)
    }

    pub fn index_of(&self, policy: *mut Policy) -> Option<usize> {
        (self.caches.iter()).position(|cache| cache.store().policy == policy)
    }

    pub fn cache(&mut self, index: usize) -> &mut Cache {
        &mut self.caches[index]
    }

    /// The work of a heartbeat, whose cost grows with the number of clients.
    pub fn beat(&mut self) {
        self.settle(HEARTBEAT_DEPTH);
        for cache in &mut self.caches {
            cache.beat(HEARTBEAT_DEPTH);
        }
        if let Some((stopwatch, transactions)) =
            self.copies.stopwatch.as_ref().zip(self.transactions)
        {
            // SAFETY: Squid does not run meanwhile.
            unsafe {
                stopwatch.sample(transactions.entries(HEARTBEAT_DEPTH));
            }
        }
    }

    pub fn tick(&mut self, now: Instant) {
        self.settle(TICK_VISITS);
        if let Some(purger) = &mut self.purger {
            purger.confirm(&mut self.caches);
        }
        self.caches.iter_mut().for_each(|cache| cache.tick(now));
    }

    pub fn next_purge(&mut self) -> Option<Release> {
        self.purger.as_mut()?.next(&mut self.caches)
    }

    pub fn take_excess_victim(&mut self) -> Option<(Store, Entry)> {
        self.caches
            .iter_mut()
            .find_map(|cache| Some((*cache.store(), cache.take_excess_victim()?)))
    }

    /// The delay until a cache needs its next tick, if that is before the next heartbeat.
    pub fn next_tick_delay(&self) -> Option<Duration> {
        self.caches.iter().filter_map(Cache::next_tick_delay).min()
    }

    /// Starts following new transactions. Call it before Squid waits for its sockets, and so before
    /// it writes to a client.
    pub fn follow(&mut self) {
        self.settle(0);
        self.visits.follow_new();
    }

    /// Resolves the latest lookup, checks `count` more transactions for completion, and reports
    /// those that have ended.
    #[inline]
    pub fn settle(&mut self, count: usize) {
        self.visits.settle();
        self.visits.close_ended(count);
        self.pass_on_visits();
    }

    #[inline]
    fn pass_on_visits(&mut self) {
        for report in self.visits.reports.drain(..) {
            report.deliver(&mut self.caches);
        }
    }

    fn adopt(&mut self, (suffix, store): Found, transit: Option<Transit>) -> Option<*mut Policy> {
        let Identity {
            build,
            prefix,
            config_file,
        } = &self.identity;
        let name = format!("{prefix}:{suffix}");
        let cache = store.and_then(|store| {
            let governor = Governor::start(Settings {
                cache: name.clone(),
                feeder: Feeder::at(config_file),
                socket: None,
                mode_file: Some(config_file.with_file_name("evictd.mode")),
            });
            let governor = governor.map_err(|error| format!("cannot start a thread: {error}"))?;
            let members = Members::new(store, Room::new(store, transit), self.copies, name.clone());
            Ok(Cache::new(members, governor))
        });
        match cache {
            Ok(cache) => {
                log(&format!("{name}: attached to {build}"));
                let policy = cache.store().policy;
                self.caches.push(cache);
                Some(policy)
            }
            Err(why) => {
                log(&format!("{name}: WARNING: left alone: {why}"));
                None
            }
        }
    }
}

/// Squid never unloads a module.
fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

/// Logs the `loss` of an optional feature, and carries on without it.
fn or_warn<T>(outcome: Result<T, String>, loss: &str) -> Option<T> {
    outcome
        .inspect_err(|why| log(&format!("WARNING: {loss}: {why}")))
        .ok()
}
