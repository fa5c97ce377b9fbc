//! Everything that touches Squid's memory, and the only unsafe code. All of it runs on Squid's thread.

mod abi;
mod barrier;
mod cache;
mod config_file;
mod copies;
mod engine;
mod fork;
mod hooks;
mod lifetimes;
mod log;
mod measure;
mod members;
mod peek;
mod plugin;
mod policy;
mod purger;
mod records;
mod report;
mod requests;
mod retry;
mod room;
mod stopwatch;
mod store;
mod symbols;
mod transactions;
mod transit;
mod visits;

use std::cell::Cell;
use std::ffi::{CStr, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;

use crate::layout::{Build, Layout};
use fork::Pause;
use log::log;
use plugin::{Identity, Plugin};
use retry::Retry;
use symbols::Symbols;

/// Squid calls no function of a module, so the plugin starts when the dynamic linker loads it.
#[used]
#[cfg_attr(not(test), unsafe(link_section = ".init_array"))]
static ON_LOAD: extern "C" fn() = on_load;

thread_local! {
    static RETRY: Cell<Retry> = Cell::default();
}

extern "C" fn on_load() {
    let pause = Pause::begin();
    // SAFETY: Squid loads modules and runs timers on its own thread, after it has set up its store.
    let outcome = catch_unwind(AssertUnwindSafe(|| unsafe { attach(&pause) }));
    let outcome = outcome.unwrap_or_else(|_| Err("the plugin has met a bug of its own".into()));
    match (outcome, pause.interruption()) {
        (Ok(()), _) => {}
        (Err(why), None) => log(&format!("WARNING: Squid is left alone: {why}")),
        (Err(_), Some(why)) => {
            let mut retry = RETRY.get();
            retry.failed(&format!("not attached yet: {why}"));
            RETRY.set(retry);
            await_retry(ptr::null_mut());
        }
    }
}

/// The only timer of a plugin that has not attached yet.
extern "C" fn await_retry(_: *mut c_void) {
    let Ok(symbols) = Symbols::find() else { return };
    let mut retry = RETRY.get();
    // SAFETY: a global that only Squid's thread, this one, uses.
    if unsafe { *symbols.shutting_down } == 0 && retry.take_due() {
        on_load();
    } else {
        symbols.set_timer(await_retry, hooks::HEARTBEAT);
    }
}

unsafe fn attach(pause: &Pause) -> Result<(), String> {
    evictd_plugin::failpoint("load");
    let symbols = Symbols::find()?;
    if !unsafe { (symbols.is_worker)() } {
        return Ok(());
    }
    let identity = unsafe { identify(&symbols, pause)? };
    let (build, file) = (
        identity.build.clone(),
        identity.config_file.with_file_name("evictd.layout"),
    );
    let given = Layout::installed(&file, &build)?;
    let plugin = Plugin::new(symbols, identity, given.clone().unwrap_or_default(), pause);
    hooks::install(plugin.map_err(|why| match given {
        Some(_) => format!(
            "the layout does not fit this {build}: {why}; remove {} and restart Squid",
            file.display()
        ),
        None => format!("this {build} cannot be measured: {why}"),
    })?);
    Ok(())
}

unsafe fn identify(symbols: &Symbols, pause: &Pause) -> Result<Identity, String> {
    unsafe {
        let text = |chars| CStr::from_ptr(chars).to_string_lossy().into_owned();
        let service = text((symbols.sbuf_c_str)(symbols.service_name));
        Ok(Identity {
            build: Build {
                version: text(*symbols.version),
                openssl: symbols::exports(c"_ZN3Ssl10InitializeEv"),
            },
            prefix: match (symbols.is_smp)() {
                true => format!("{service}:kid{}", *symbols.kid),
                false => service,
            },
            config_file: config_file::locate(symbols, pause)?,
        })
    }
}
