//! The functions and variables that Squid's executable exports, found by name.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::mem::transmute_copy;
use std::ptr;
use std::time::Duration;

use super::policy::{Policy, This};

/// # Safety
/// `T` must be a pointer type that fits what Squid exports under any of `names`.
pub unsafe fn find<T: Copy>(names: &[&CStr]) -> Result<T, String> {
    const { assert!(size_of::<T>() == size_of::<*mut c_void>()) };
    // SAFETY: the names are C strings.
    let mut addresses = names
        .iter()
        .map(|name| unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) });
    match addresses.find(|address| !address.is_null()) {
        // SAFETY: the caller's promise.
        Some(address) => Ok(unsafe { transmute_copy(&address) }),
        None => Err(format!(
            "this Squid does not export {}",
            names[0].to_string_lossy()
        )),
    }
}

/// Declares a struct of symbols, each with its names in the various versions, and `find` for all of them.
macro_rules! symbols {
    ($visible:vis struct $group:ident { $($field:ident: $type:ty = $($name:literal)|+;)+ }) => {
        $visible struct $group {
            $($visible $field: $type,)+
        }

        impl $group {
            $visible fn find() -> Result<Self, String> {
                // SAFETY: a mangled name spells out the parameters; the rest is as in Squid's headers.
                unsafe { Ok(Self { $($field: $crate::squid::symbols::find(&[$($name),+])?,)+ }) }
            }
        }
    };
}
pub(crate) use symbols;

// The symbols that the plugin requires.
symbols! {
    pub struct Symbols {
        version: *const *const c_char = c"version_string";
        config: This = c"Config";
        config_file: *const *const c_char = c"ConfigFile";
        service_name: This = c"service_name";
        sbuf_c_str: unsafe extern "C" fn(This) -> *const c_char = c"_ZN4SBuf5c_strEv";
        kid: *const c_int = c"KidIdentifier";
        is_worker: unsafe extern "C" fn() -> bool = c"_Z16IamWorkerProcessv";
        is_smp: unsafe extern "C" fn() -> bool = c"_Z8UsingSmpv";
        shutting_down: *const c_int = c"shutting_down";
        event_add: unsafe extern "C" fn(*const c_char, extern "C" fn(*mut c_void), *mut c_void, f64, c_int, bool)
            = c"_Z8eventAddPKcPFvPvES1_dib";

        create_lru: unsafe extern "C" fn(This) -> *mut Policy = c"_Z23createRemovalPolicy_lruP8wordlist";
        store_table: *const This = c"store_table";
        hash_lookup: unsafe extern "C" fn(This, *const u8) -> This
            = c"hash_lookup" | c"_Z11hash_lookupP10hash_tablePKv";
        store_root: unsafe extern "C" fn() -> This = c"_ZN5Store4RootEv";
        store_max_size: unsafe extern "C" fn(This) -> u64 = c"_ZNK5Store10Controller7maxSizeEv";
        dirs_rebuilding: *mut c_int = c"_ZN5Store10Controller21store_dirs_rebuildingE";

        mem_policy: *mut *mut Policy = c"mem_policy";
        mem_is_shared: unsafe extern "C" fn() -> bool = c"_ZN8MemStore9RequestedEv";
        mem_pages_used: unsafe extern "C" fn() -> usize = c"_ZN8mem_node10InUseCountEv";
        mem_pages_max: *mut usize = c"store_pages_max";
        mem_objects: *const c_int = c"hot_obj_count";
        mem_would_keep: unsafe extern "C" fn(This, This) -> bool
            = c"_ZNK5Store10Controller23keepForLocalMemoryCacheER10StoreEntry";
        mem_end_offset: unsafe extern "C" fn(This) -> i64 = c"_ZNK9MemObject9endOffsetEv";
        mem_expected_size: unsafe extern "C" fn(This) -> i64 = c"_ZNK9MemObject17expectedReplySizeEv";
        mem_has_url: unsafe extern "C" fn(This) -> bool = c"_ZNK9MemObject7hasUrisEv";
        mem_url: unsafe extern "C" fn(This) -> *const c_char = c"_ZNK9MemObject7storeIdEv";

        disk_at: unsafe extern "C" fn(usize) -> This = c"_ZN5Store5Disks3DirEi" | c"_ZN5Store5Disks3DirEm";
        disk_used: unsafe extern "C" fn(This) -> u64 = c"_ZNK2Fs3Ufs10UFSSwapDir11currentSizeEv";
        disk_low_water: unsafe extern "C" fn(This) -> u64 = c"_ZNK5Store4Disk7minSizeEv";
        disk_capacity: unsafe extern "C" fn(This) -> u64 = c"_ZNK5Store4Disk7maxSizeEv";

        entry_lock: unsafe extern "C" fn(This, *const c_char) = c"_ZN10StoreEntry4lockEPKc";
        entry_unlock: unsafe extern "C" fn(This, *const c_char) -> c_int = c"_ZN10StoreEntry6unlockEPKc";
        entry_has_disk: unsafe extern "C" fn(This, c_int, c_int) -> bool = c"_ZNK10StoreEntry7hasDiskEii";
    }
}

impl Symbols {
    /// Has Squid call `handler` once, on its own thread.
    pub fn set_timer(&self, handler: extern "C" fn(*mut c_void), delay: Duration) {
        let (name, seconds) = (c"evictd".as_ptr(), delay.as_secs_f64());
        // SAFETY: the name is static, as Squid requires, and there is no argument to go stale.
        unsafe { (self.event_add)(name, handler, ptr::null_mut(), seconds, 0, false) }
    }

    /// The sum of the sizes of the directories that this process reports on.
    pub fn total_capacity(&self) -> u64 {
        // SAFETY: modules are loaded after the store has been set up.
        unsafe { (self.store_max_size)((self.store_root)()) }
    }
}

pub fn exports(name: &CStr) -> bool {
    // SAFETY: the address is not used.
    unsafe { find::<This>(&[name]).is_ok() }
}
