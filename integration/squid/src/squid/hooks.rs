//! The functions that Squid calls. Each calls LRU's original, even if the plugin has failed.

use std::ffi::{c_int, c_void};
use std::ptr;
use std::time::{Duration, Instant};

use evictd_plugin::{Choice, failpoint};

use super::barrier::{self, lru};
use super::engine::{Engine, IDLE};
use super::plugin::Plugin;
use super::policy::{Callback, Entry, Policy, Slot, Walker};

/// The interval of the timer that always runs.
pub const HEARTBEAT: Duration = Duration::from_millis(250);
/// The most entries that a purge releases in one tick. Squid waits if many more files than this are
/// queued for `unlinkd`.
const RELEASES_PER_TICK: usize = 16;

/// Takes over Squid's caches.
pub fn install(plugin: Plugin) {
    barrier::install(plugin);
    barrier::with(|plugin| {
        plugin.adopt_memory().into_iter().for_each(take_over);
        plugin.adopt_dirs().into_iter().for_each(take_over);
        set_timer(heartbeat, HEARTBEAT);
        set_timer(join_event_loop, Duration::ZERO);
    });
}

fn take_over(policy: *mut Policy) {
    // SAFETY: the plugin adopts only LRU policies.
    unsafe {
        *policy = Policy {
            add,
            remove,
            referenced,
            dereferenced,
            purge_init,
            ..*policy
        }
    }
}

/// Runs `work` with the index of the policy's cache, then schedules an early tick if the cache
/// needs one.
#[inline]
fn with_cache<T>(policy: *mut Policy, work: impl FnOnce(&mut Plugin, usize) -> T) -> Option<T> {
    barrier::with(|plugin| {
        let cache = plugin.index_of(policy)?;
        let outcome = work(plugin, cache);
        if !plugin.has_early_tick {
            let delay = plugin.cache(cache).next_tick_delay();
            schedule_early_tick(plugin, delay);
        }
        Some(outcome)
    })?
}

#[inline]
unsafe fn relay(
    ours: unsafe fn(&mut Plugin, usize, Entry, Slot),
    theirs: Callback,
    policy: *mut Policy,
    entry: Entry,
    slot: Slot,
) {
    unsafe {
        with_cache(policy, |plugin, cache| {
            ours(plugin, cache, entry, slot);
            failpoint("callback");
        });
        theirs(policy, entry, slot);
    }
}

unsafe extern "C" fn add(policy: *mut Policy, entry: Entry, slot: Slot) {
    unsafe { relay(Plugin::add, lru().add, policy, entry, slot) }
}

unsafe extern "C" fn remove(policy: *mut Policy, entry: Entry, slot: Slot) {
    unsafe { relay(Plugin::remove, lru().remove, policy, entry, slot) }
}

unsafe extern "C" fn referenced(policy: *mut Policy, entry: Entry, slot: Slot) {
    unsafe { relay(Plugin::referenced, lru().referenced, policy, entry, slot) }
}

unsafe extern "C" fn dereferenced(policy: *mut Policy, entry: Entry, slot: Slot) {
    let theirs = lru().dereferenced;
    unsafe { relay(Plugin::dereferenced, theirs, policy, entry, slot) }
}

/// The walker's `data` holds LRU's own walker from the first fallback on. LRU's walker reads ahead
/// in the list, so once it has started, none of the daemon's victims may be unlinked.
unsafe extern "C" fn purge_init(policy: *mut Policy, max_scan: c_int) -> *mut Walker {
    let next = match with_cache(policy, |plugin, cache| plugin.purge_init(cache, max_scan)) {
        Some(false) => purge_nothing,
        _ => purge_next,
    };
    Box::into_raw(Box::new(Walker {
        policy,
        data: ptr::null_mut(),
        scanned: 0,
        max_scan,
        locked: 0,
        next,
        done: purge_done,
    }))
}

unsafe extern "C" fn purge_nothing(_: *mut Walker) -> Option<Entry> {
    None
}

unsafe extern "C" fn purge_next(walker: *mut Walker) -> Option<Entry> {
    unsafe {
        let Walker {
            policy,
            data,
            max_scan,
            ..
        } = &mut *walker;
        if data.is_null() {
            let answer = with_cache(*policy, |plugin, cache| {
                failpoint("purge");
                let cache = plugin.cache(cache);
                match cache.choose() {
                    Choice::Victim(key) => Some(cache.unlink(key)),
                    Choice::Later => Some(None),
                    Choice::Lru => None,
                }
            });
            if let Some(victim) = answer.flatten() {
                return victim;
            }
            *data = (lru().purge_init)(*policy, *max_scan).cast();
        }
        let theirs: *mut Walker = data.cast();
        with_cache(*policy, |plugin, at| plugin.cache(at).fall_back(theirs))
            .unwrap_or_else(|| ((*theirs).next)(theirs))
    }
}

unsafe extern "C" fn purge_done(walker: *mut Walker) {
    unsafe {
        let theirs: *mut Walker = Box::from_raw(walker).data.cast();
        if !theirs.is_null() {
            ((*theirs).done)(theirs);
        }
    }
}

/// The timer that always runs.
extern "C" fn heartbeat(_: *mut c_void) {
    barrier::with(|plugin| {
        set_timer(heartbeat, HEARTBEAT);
        failpoint("timer");
        plugin.adopt_dirs().into_iter().for_each(take_over);
        plugin.beat();
    });
    tick();
}

/// The timer that is set when a cache needs a tick before the next heartbeat.
extern "C" fn early_tick(_: *mut c_void) {
    barrier::with(|plugin| plugin.has_early_tick = false);
    tick();
}

/// A one-shot timer that registers `follow` with the event loop, which may not be running yet at
/// load.
extern "C" fn join_event_loop(_: *mut c_void) {
    if let Some(event_loop) = barrier::with(|plugin| plugin.event_loop.take()).flatten() {
        // SAFETY: this is a timer.
        unsafe { Engine::new(follow).register(&event_loop) };
    }
}

extern "C" fn follow(_: *const Engine, _: c_int) -> c_int {
    barrier::with(Plugin::follow);
    IDLE
}

fn tick() {
    barrier::with(|plugin| plugin.tick(Instant::now()));
    // Outside `with`, because dropping an entry re-enters the callbacks.
    while let Some((store, entry)) = barrier::with(Plugin::take_excess_victim).flatten() {
        // SAFETY: the entry has just been found, idle, in the memory cache.
        unsafe { store.drop_from_memory(entry) };
    }
    let releases = std::iter::from_fn(|| barrier::with(Plugin::next_purge).flatten());
    // SAFETY: each entry has just been found alive.
    (releases.take(RELEASES_PER_TICK)).for_each(|release| unsafe { release.run() });
    barrier::with(|plugin| schedule_early_tick(plugin, plugin.next_tick_delay()));
}

fn schedule_early_tick(plugin: &mut Plugin, delay: Option<Duration>) {
    if let Some(delay) = delay.filter(|_| !plugin.has_early_tick) {
        plugin.has_early_tick = true;
        set_timer(early_tick, delay);
    }
}

fn set_timer(handler: extern "C" fn(*mut c_void), delay: Duration) {
    barrier::abi().symbols.set_timer(handler, delay);
}
