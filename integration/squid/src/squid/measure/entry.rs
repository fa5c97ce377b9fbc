//! Measures the fields of a `StoreEntry`, and its node in the memory cache's list.

use std::ffi::{c_char, c_int};

use super::lru;
use super::scratch::{Scratch, offset_in, slot_passed, text};
use super::survey::{Survey, require};
use crate::squid::policy::This;
use crate::squid::symbols::symbols;

/// A value of Squid's `mem_status_t`.
const IN_MEMORY: c_int = 1;

symbols! {
    struct Calls {
        set_private_key: unsafe extern "C" fn(This, bool, bool) = c"_ZN10StoreEntry13setPrivateKeyEbb";
        key_text: unsafe extern "C" fn(This) -> *const c_char = c"_ZNK10StoreEntry10getMD5TextEv";
        flags_text: unsafe extern "C" fn(This) -> *const c_char = c"_Z15storeEntryFlagsPK10StoreEntry";
        create_mem: unsafe extern "C" fn(This) = c"_ZN10StoreEntry15createMemObjectEv";
        destroy_mem: unsafe extern "C" fn(This) = c"_ZN10StoreEntry16destroyMemObjectEv";
        set_mem_status: unsafe extern "C" fn(This, c_int) = c"_ZN10StoreEntry12setMemStatusE13_mem_status_t";
        construct_client: unsafe extern "C" fn(This, This) = c"_ZN12store_clientC1EP10StoreEntry";
    }
}

pub unsafe fn measure(survey: &mut Survey) -> Result<(), String> {
    let calls = Calls::find()?;
    unsafe {
        key_and_flags(survey, &calls)?;
        mem_object(survey, &calls)?;
        lock_count(survey)?;
        refcount(survey, &calls)?;
        if (survey.symbols.mem_is_shared)() {
            return Ok(());
        }
        memory_slot(survey, &calls)
    }
}

/// Giving an entry a private key links it into Squid's table and sets one flag, which reveals both
/// fields.
unsafe fn key_and_flags(survey: &mut Survey, calls: &Calls) -> Result<(), String> {
    const LINK_BYTES: usize = 16;
    let (symbols, peek) = (survey.symbols, survey.peek);
    unsafe {
        let entry = Scratch::entry()?;
        let changed = entry.changed_by::<u16>(|| (calls.set_private_key)(entry.0, false, false));
        let is_link = |&at: &usize| {
            peek.at::<[u8; 16]>(entry.get(at), 0).is_some_and(|key| {
                (symbols.hash_lookup)(*symbols.store_table, key.as_ptr()) == entry.0.add(at)
            })
        };
        let mut words: Vec<_> = changed.iter().map(|at| at / 8 * 8).collect();
        words.dedup();
        let key = survey.choose("entry_key", words.into_iter().filter(is_link))?;
        require(is_link(&key), "entry_key")?;
        let fresh = Scratch::entry()?;
        let shown = fresh.with(key, [0xab_u8; 16].as_ptr(), || {
            text((calls.key_text)(fresh.0))
        });
        require(shown == "AB".repeat(16), "entry_key")?;

        let others = (changed.into_iter()).filter(|at| !(key..key + LINK_BYTES).contains(at));
        let flags = survey.choose("entry_flags", others)?;
        let set = (0..16).filter(|bit| entry.get::<u16>(flags) >> bit & 1 == 1);
        let bit = survey.choose("entry_private_bit", set)?;
        require(bit < 16, "entry_private_bit")?;
        let shown = fresh.with(flags, 1u16 << bit, || text((calls.flags_text)(fresh.0)));
        require(shown == "PRIVATE", "entry_flags or entry_private_bit")
    }
}

unsafe fn mem_object(survey: &mut Survey, calls: &Calls) -> Result<(), String> {
    unsafe {
        let entry = Scratch::entry()?;
        let changed = entry.changed_by::<usize>(|| (calls.create_mem)(entry.0));
        let at = survey.choose("entry_mem_obj", changed)?;
        let cleared = entry.changed_by::<usize>(|| (calls.destroy_mem)(entry.0));
        require(
            cleared == [at] && entry.get::<usize>(at) == 0,
            "entry_mem_obj",
        )
    }
}

unsafe fn lock_count(survey: &mut Survey) -> Result<(), String> {
    let (symbols, holder) = (survey.symbols, c"evictd".as_ptr());
    unsafe {
        let entry = Scratch::entry()?;
        let changed = entry.changed_by::<u16>(|| (symbols.entry_lock)(entry.0, holder));
        let at = survey.choose("entry_lock_count", changed)?;
        entry.set(at, 1000u16);
        let left = (symbols.entry_unlock)(entry.0, holder);
        require(left == 999, "entry_lock_count")
    }
}

/// A new reader increments the reference count, and in some versions also takes a lock.
unsafe fn refcount(survey: &mut Survey, calls: &Calls) -> Result<(), String> {
    let lock_count = survey.layout.get("entry_lock_count")?;
    unsafe {
        let (entry, reader) = (Scratch::entry()?, Scratch::blank());
        (calls.create_mem)(entry.0);
        let mut changed = entry.changed_by::<u16>(|| (calls.construct_client)(reader.0, entry.0));
        changed.retain(|&at| at != lock_count);
        let at = survey.choose("entry_refcount", changed)?;
        // Squid copies the count and the flags side by side into each cache file, whose format is
        // fixed.
        let is_beside_flags = at + 2 == survey.layout.get("entry_flags")?;
        require(
            is_beside_flags && entry.get::<u16>(at) == 1,
            "entry_refcount",
        )
    }
}

unsafe fn memory_slot(survey: &mut Survey, calls: &Calls) -> Result<(), String> {
    let (symbols, mem_obj) = (survey.symbols, survey.layout.get("entry_mem_obj")?);
    unsafe {
        let [first, second] = [Scratch::entry()?, Scratch::entry()?];
        let mems = [Scratch::mem()?, Scratch::mem()?];
        first.set(mem_obj, mems[0].0);
        second.set(mem_obj, mems[1].0);
        let slot = slot_passed(symbols.mem_policy, || {
            (calls.set_mem_status)(first.0, IN_MEMORY);
        });
        let at = survey.choose("mem_repl", offset_in(mems[0].0, slot))?;
        let slots = mems.map(|mem| mem.0.add(at).cast());
        lru::verify(symbols, [first, second], slots)
    }
}
