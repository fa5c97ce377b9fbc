//! Owns the plugin's state, and stops a panic in it from reaching Squid.

use std::cell::{Cell, RefCell};

use evictd_plugin::Barrier;

use super::abi::Abi;
use super::log::log;
use super::plugin::Plugin;
use super::policy::Policy;

static BARRIER: Barrier = Barrier::new();

// These are leaked, so that no destructor runs: Squid still calls its policies while it exits.
thread_local! {
    static ABI: Cell<Option<&'static Abi>> = const { Cell::new(None) };
    static PLUGIN: Cell<Option<&'static RefCell<Plugin>>> = const { Cell::new(None) };
}

pub fn install(plugin: Plugin) {
    ABI.set(Some(plugin.abi));
    PLUGIN.set(Some(Box::leak(Box::new(RefCell::new(plugin)))));
}

#[inline]
pub fn abi() -> &'static Abi {
    ABI.get()
        .expect("Squid calls its policies on the thread that loads modules")
}

/// LRU's own callbacks.
#[inline]
pub fn lru() -> &'static Policy {
    &abi().lru
}

/// Runs `work`, unless the plugin has panicked or Squid is shutting down. Both conditions are
/// permanent, so the plugin never acts after missing a callback.
#[inline]
pub fn with<T>(work: impl FnOnce(&mut Plugin) -> T) -> Option<T> {
    let plugin = PLUGIN.get()?;
    let guarded = || {
        let mut plugin = plugin.borrow_mut();
        // SAFETY: a global that only Squid's thread, this one, uses.
        (unsafe { *plugin.abi.symbols.shutting_down } == 0).then(|| work(&mut plugin))
    };
    BARRIER.run(guarded, || {
        abi().lend_pages(0);
        log(
            "ERROR: the plugin has met a bug of its own; Squid evicts by LRU until it is restarted",
        );
    })?
}
