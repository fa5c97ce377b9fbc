//! Measures the list of client transactions, the entry that each reads and how much of it is in
//! memory. Also verifies the event loop hook through which the plugin scans the list.

use std::cell::Cell;
use std::ffi::c_int;
use std::ptr;

use super::scratch::{Scratch, printed};
use super::survey::{Survey, require};
use crate::squid::engine::{Engine, IDLE};
use crate::squid::policy::{Node, This};
use crate::squid::symbols::symbols;

symbols! {
    struct Calls {
        newest: *const *const Node<This> = c"ClientActiveRequests";
        construct: unsafe extern "C" fn(This, This) = c"_ZN17ClientHttpRequestC1EP13ConnStateData";
        set_entry: unsafe extern "C" fn(This, This) = c"_ZN17ClientHttpRequest10storeEntryEP10StoreEntry";
        trim_mem: unsafe extern "C" fn(This) = c"_ZN9MemObject15trimUnSwappableEv";
        describe_mem: unsafe extern "C" fn(This, This) = c"_ZNK9MemObject4statEP6MemBuf";
        check_engine: unsafe extern "C" fn(This, *const Engine, bool)
            = c"_ZN9EventLoop11checkEngineEP11AsyncEngineb";
    }
}

/// Makes a transaction without a client in `buffer`.
pub unsafe fn begin(buffer: Scratch) -> Result<Scratch, String> {
    unsafe { (Calls::find()?.construct)(buffer.0, ptr::null_mut()) };
    Ok(buffer)
}

pub unsafe fn measure(survey: &mut Survey) -> Result<(), String> {
    let calls = Calls::find()?;
    unsafe {
        let (older, entry) = (begin(Scratch::blank())?, Scratch::entry()?);
        let changed = older.changed_by::<This>(|| (calls.set_entry)(older.0, entry.0));
        let at = survey.choose("transaction_entry", changed)?;
        // Start with a nonzero word, so that a zero proves that the constructor wrote it.
        let newer = begin(Scratch::patterned(|offset| usize::from(offset == at)))?;
        require(
            older.get::<This>(at) == entry.0 && newer.get::<usize>(at) == 0,
            "transaction_entry",
        )?;
        let first = &**calls.newest;
        require(
            first.item == newer.0 && (*first.next).item == older.0,
            "the list of transactions",
        )?;

        // Without a reader, a trim advances the lowest offset past the end of the data.
        let mem = Scratch::mem()?;
        let changed = mem.changed_by::<i64>(|| (calls.trim_mem)(mem.0));
        let at = survey.choose("mem_lowest", changed)?;
        mem.set(at, 4321i64);
        let report = printed(|out| (calls.describe_mem)(mem.0, out))?;
        require(report.contains("inmem_lo: 4321\n"), "mem_lowest")?;
        engine(&calls)
    }
}

/// Verifies that Squid's event loop can call an engine through the plugin's vtable.
unsafe fn engine(calls: &Calls) -> Result<(), String> {
    thread_local!(static WAS_CALLED: Cell<bool> = const { Cell::new(false) });
    extern "C" fn spy(_: *const Engine, _: c_int) -> c_int {
        WAS_CALLED.set(true);
        IDLE
    }
    let event_loop = Scratch::blank();
    let changed = unsafe {
        event_loop
            .changed_by::<usize>(|| (calls.check_engine)(event_loop.0, Engine::new(spy), false))
    };
    require(WAS_CALLED.get() && changed.is_empty(), "the event loop")
}
