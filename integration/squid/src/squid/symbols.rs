//! The functions and variables that Squid's executable exports, found by name.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::mem::transmute_copy;

use super::abi::Policy;

/// A C++ object.
pub type This = *mut u8;

/// # Safety
/// `T` must be a pointer type that fits what Squid exports under any of `names`.
unsafe fn find<T: Copy>(names: &[&CStr]) -> Result<T, String> {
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

macro_rules! symbols {
    ($($(#[$doc:meta])* $field:ident: $type:ty = $($name:literal)|+;)+) => {
        pub struct Symbols {
            $($(#[$doc])* pub $field: $type,)+
        }

        impl Symbols {
            pub fn find() -> Result<Self, String> {
                // SAFETY: a mangled name spells out the parameters; the rest is as in Squid's headers.
                unsafe { Ok(Self { $($field: find(&[$($name),+])?,)+ }) }
            }
        }
    };
}

symbols! {
    version: *const *const c_char = c"version_string";
    config: This = c"Config";
    config_file: *const *const c_char = c"ConfigFile";
    service_name: This = c"service_name";
    sbuf_c_str: unsafe extern "C" fn(This) -> *const c_char = c"_ZN4SBuf5c_strEv";
    kid: *const c_int = c"KidIdentifier";
    is_worker: unsafe extern "C" fn() -> bool = c"_Z16IamWorkerProcessv";
    is_smp: unsafe extern "C" fn() -> bool = c"_Z8UsingSmpv";
    shutting_down: *const c_int = c"shutting_down";
    now: *const libc::timeval = c"current_time";
    event_add: unsafe extern "C" fn(*const c_char, extern "C" fn(*mut c_void), *mut c_void, f64, c_int, bool)
        = c"_Z8eventAddPKcPFvPvES1_dib";

    create_lru: unsafe extern "C" fn(This) -> *mut Policy = c"_Z23createRemovalPolicy_lruP8wordlist";
    store_table: *const This = c"store_table";
    hash_lookup: unsafe extern "C" fn(This, *const u8) -> This = c"hash_lookup";
    store_root: unsafe extern "C" fn() -> This = c"_ZN5Store4RootEv";
    store_max_size: unsafe extern "C" fn(This) -> u64 = c"_ZNK5Store10Controller7maxSizeEv";
    dirs_rebuilding: *const c_int = c"_ZN5Store10Controller21store_dirs_rebuildingE";

    mem_policy: *mut *mut Policy = c"mem_policy";
    mem_is_shared: unsafe extern "C" fn() -> bool = c"_ZN8MemStore9RequestedEv";
    mem_pages_used: unsafe extern "C" fn() -> usize = c"_ZN8mem_node10InUseCountEv";
    mem_pages_max: *mut usize = c"store_pages_max";
    mem_end_offset: unsafe extern "C" fn(This) -> i64 = c"_ZNK9MemObject9endOffsetEv";

    disk_at: unsafe extern "C" fn(usize) -> This = c"_ZN5Store5Disks3DirEi" | c"_ZN5Store5Disks3DirEm";
    disk_used: unsafe extern "C" fn(This) -> u64 = c"_ZNK2Fs3Ufs10UFSSwapDir11currentSizeEv";
    disk_low_water: unsafe extern "C" fn(This) -> u64 = c"_ZNK5Store4Disk7minSizeEv";
    disk_capacity: unsafe extern "C" fn(This) -> u64 = c"_ZNK5Store4Disk7maxSizeEv";

    entry_construct: unsafe extern "C" fn(This) = c"_ZN10StoreEntryC1Ev";
    entry_destruct: unsafe extern "C" fn(This) = c"_ZN10StoreEntryD1Ev";
    entry_lock: unsafe extern "C" fn(This, *const c_char) = c"_ZN10StoreEntry4lockEPKc";
    entry_unlock: unsafe extern "C" fn(This, *const c_char) -> c_int = c"_ZN10StoreEntry6unlockEPKc";
    entry_has_disk: unsafe extern "C" fn(This, c_int, c_int) -> bool = c"_ZNK10StoreEntry7hasDiskEii";
    entry_create_mem: unsafe extern "C" fn(This) = c"_ZN10StoreEntry15createMemObjectEv";
    entry_destroy_mem: unsafe extern "C" fn(This) = c"_ZN10StoreEntry16destroyMemObjectEv";
    entry_set_mem_status: unsafe extern "C" fn(This, c_int) = c"_ZN10StoreEntry12setMemStatusE13_mem_status_t";
    entry_set_private_key: unsafe extern "C" fn(This, bool, bool) = c"_ZN10StoreEntry13setPrivateKeyEbb";
    entry_hash_delete: unsafe extern "C" fn(This) = c"_ZN10StoreEntry10hashDeleteEv";

    hier_response_time: unsafe extern "C" fn(This, *mut libc::timeval) -> bool
        = c"_ZN17HierarchyLogEntry16peerResponseTimeER7timeval";
}

pub fn exports(name: &CStr) -> bool {
    // SAFETY: the address is not used.
    unsafe { find::<This>(&[name]).is_ok() }
}

/// Writes a line to cache.log, from Squid's thread. It needs nothing of the layout, so that a Squid
/// which the plugin refuses can be told why.
pub fn log(message: &str) {
    const SECTION: c_int = 81;
    const IMPORTANT: c_int = 1;
    type Start = unsafe extern "C" fn(c_int, c_int) -> This;
    type Write = unsafe extern "C" fn(This, *const u8, isize) -> This;
    type Finish = unsafe extern "C" fn();

    let line = format!("evictd: {message}").replace(char::is_control, " ");
    // SAFETY: this is what Squid's `debugs` macro expands to.
    unsafe {
        let start = find::<Start>(&[c"_ZN5Debug5StartB5cxx11Eii"]);
        let write = find::<Write>(&[c"_ZNSo5writeEPKcl"]);
        let finish = find::<Finish>(&[c"_ZN5Debug6FinishEv"]);
        if let (Ok(start), Ok(write), Ok(finish)) = (start, write, finish) {
            write(
                start(SECTION, IMPORTANT),
                line.as_ptr(),
                line.len() as isize,
            );
            finish();
        } else {
            let _ = std::io::Write::write_all(&mut std::io::stderr(), (line + "\n").as_bytes());
        }
    }
}
