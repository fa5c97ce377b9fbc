//! Squid's caches: which exist, how full each is, and how much space an entry takes in it.

use std::ffi::{CStr, OsStr, c_char, c_int};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::ptr;

use evictd_plugin::Gauge;

use super::abi::{Abi, PAGE_BYTES};
use super::peek::{Peek, UFS_DIR};
use super::policy::{Entry, Policy, Slot, This, field};
use super::symbols::find;
use crate::layout::Layout;

/// Memory is trimmed in batches, which aim to keep it at most `cache_mem / SLACK_SHARE` over `cache_mem`.
const SLACK_SHARE: u64 = 32;
/// The most that memory may be over `cache_mem`, whatever its size.
pub const MAX_SLACK_BYTES: u64 = 16 << 20;

#[derive(Clone, Copy)]
enum Medium {
    Memory {
        mem_repl: usize,
    },
    Disk {
        dir: This,
        index: i32,
        block_bytes: u64,
        entry_repl: usize,
        entry_swap_file_sz: usize,
        /// `UFSSwapDir::fullPath`, if Squid exports it.
        full_path: Option<unsafe extern "C" fn(This, c_int, *mut c_char) -> *const c_char>,
    },
}

/// A cache with an LRU policy. Squid keeps both alive until it exits.
#[derive(Clone, Copy)]
pub struct Store {
    pub abi: &'static Abi,
    pub policy: *mut Policy,
    medium: Medium,
}

/// The suffix of a cache's name, and the cache or the reason why it cannot be governed.
pub type Found = (String, Result<Store, String>);

impl Store {
    pub fn memory(abi: &'static Abi) -> Found {
        let store = match abi.mem_repl {
            // SAFETY: the store has been set up.
            Some(mem_repl) => unsafe {
                let (policy, medium) = (*abi.symbols.mem_policy, Medium::Memory { mem_repl });
                Self::new(abi, policy, medium, "memory_replacement_policy")
            },
            None => Err("a shared memory cache has no removal policy \
                (set memory_cache_shared off and restart Squid)"
                .into()),
        };
        ("memory".into(), store)
    }

    /// How many `cache_dir`s there are, as far as `layout` can tell. The number never falls.
    pub fn dir_count(abi: &Abi, layout: &Layout) -> usize {
        // SAFETY: the layout is verified.
        let count = |at| unsafe { field::<u32>(abi.symbols.config, at) as usize };
        layout.get("config_dir_count").map_or(0, count)
    }

    /// `index` is below [`Self::dir_count`].
    pub fn dir(abi: &'static Abi, layout: &Layout, index: usize) -> Found {
        // SAFETY: Squid has such a directory, and the layout is verified.
        let store = || unsafe {
            let dir = (abi.symbols.disk_at)(index);
            if !Peek::new()?.is_of_class(dir, UFS_DIR) {
                return Err(
                    "a rock cache_dir has no removal policy (use ufs, aufs or diskd)".into(),
                );
            }
            let medium = Medium::Disk {
                dir,
                index: index as i32,
                block_bytes: field::<u32>(dir, layout.get("disk_block_size")?)
                    .max(1)
                    .into(),
                entry_repl: layout.get("entry_repl")?,
                entry_swap_file_sz: layout.get("entry_swap_file_sz")?,
                full_path: find(&[c"_ZNK2Fs3Ufs10UFSSwapDir8fullPathEiPc"]).ok(),
            };
            let policy = field(dir, layout.get("disk_repl")?);
            Self::new(abi, policy, medium, "cache_replacement_policy")
        };
        (format!("disk{index}"), store())
    }

    unsafe fn new(
        abi: &'static Abi,
        policy: *mut Policy,
        medium: Medium,
        directive: &str,
    ) -> Result<Self, String> {
        let found = unsafe { *policy };
        if unsafe { CStr::from_ptr(found.kind) } != c"lru" {
            Err(format!(
                "its policy is heap (set {directive} lru and restart Squid)"
            ))
        } else if !ptr::fn_addr_eq(found.add, abi.lru.add) {
            Err("another module has taken over its policy".into())
        } else {
            Ok(Self {
                abi,
                policy,
                medium,
            })
        }
    }

    pub fn is_memory(&self) -> bool {
        matches!(self.medium, Medium::Memory { .. })
    }

    /// Whether Squid is still reading the index of what is on disk.
    pub fn is_loading(&self) -> bool {
        // SAFETY: a global that only Squid's thread, this one, uses.
        !self.is_memory() && unsafe { *self.abi.symbols.dirs_rebuilding } != 0
    }

    pub fn gauge(&self) -> Gauge {
        let symbols = &self.abi.symbols;
        // SAFETY: these only read counters.
        unsafe {
            match self.medium {
                Medium::Memory { .. } => {
                    let target = self.abi.memory_pages().0 as u64 * PAGE_BYTES;
                    let used = (symbols.mem_pages_used)() as u64 * PAGE_BYTES;
                    let capacity = target + (target / SLACK_SHARE).min(MAX_SLACK_BYTES);
                    Gauge {
                        used,
                        target,
                        capacity,
                        wait_limit: u64::MAX,
                        deletable: u32::MAX,
                    }
                }
                // Squid trims a directory until it is below the low-water mark.
                Medium::Disk { dir, .. } => {
                    let capacity = (symbols.disk_capacity)(dir);
                    let target = (symbols.disk_low_water)(dir).saturating_sub(1);
                    let used = (symbols.disk_used)(dir);
                    Gauge {
                        used,
                        target,
                        capacity,
                        wait_limit: target.midpoint(capacity),
                        deletable: u32::MAX,
                    }
                }
            }
        }
    }

    /// Whether this is the memory cache and it is over its limit, so that Squid drops any entry
    /// that becomes idle.
    pub fn is_overflowing(&self) -> bool {
        let symbols = &self.abi.symbols;
        // SAFETY: these only read counters.
        self.is_memory() && unsafe { (symbols.mem_pages_used)() > *symbols.mem_pages_max }
    }

    /// How many entries are on the LRU list.
    pub fn count(&self) -> u64 {
        // SAFETY: the policy is LRU, whose list has been checked.
        unsafe { (*(*self.policy).data).count as u64 }
    }

    /// The memory that Squid's icons take. They are on no list, and use one page each.
    pub fn icon_bytes(&self) -> u64 {
        // SAFETY: a global that only Squid's thread, this one, uses.
        let objects = unsafe { *self.abi.symbols.mem_objects } as u64;
        objects.saturating_sub(self.count()) * PAGE_BYTES
    }

    /// Whether Squid would keep a live entry in memory, if it had the room.
    pub unsafe fn suits_memory(&self, entry: Entry) -> bool {
        let symbols = &self.abi.symbols;
        unsafe { (symbols.mem_would_keep)((symbols.store_root)(), entry.0.as_ptr()) }
    }

    /// The space that a live entry takes, as Squid counts it: in whole pages or blocks.
    pub unsafe fn size(&self, entry: Entry) -> u64 {
        let abi = self.abi;
        unsafe {
            match self.medium {
                Medium::Memory { .. } => {
                    let bytes = abi
                        .mem_object(entry)
                        .map_or(0, |mem| (abi.symbols.mem_end_offset)(mem));
                    (bytes as u64).next_multiple_of(PAGE_BYTES)
                }
                // Zero until the entry has been written in full.
                Medium::Disk {
                    block_bytes,
                    entry_swap_file_sz,
                    ..
                } => {
                    field::<u64>(entry.0.as_ptr(), entry_swap_file_sz).next_multiple_of(block_bytes)
                }
            }
        }
    }

    /// The slot of a live entry, if the entry is on this cache's LRU list.
    pub unsafe fn slot(&self, entry: Entry) -> Option<Slot> {
        let (abi, this) = (self.abi, entry.0.as_ptr());
        unsafe {
            let slot: Slot = match self.medium {
                Medium::Memory { mem_repl } => abi.mem_object(entry)?.add(mem_repl).cast(),
                Medium::Disk {
                    index, entry_repl, ..
                } if (abi.symbols.entry_has_disk)(this, index, -1) => this.add(entry_repl).cast(),
                Medium::Disk { .. } => return None,
            };
            (!(*slot).is_null()).then_some(slot)
        }
    }

    /// Makes Squid drop a live, idle entry from memory as its own purge does: by unlocking it while
    /// memory appears full. A copy on disk stays. This re-enters the policies' callbacks.
    pub unsafe fn drop_from_memory(&self, entry: Entry) {
        let symbols = &self.abi.symbols;
        unsafe {
            let pages = symbols.mem_pages_max.replace(0);
            (symbols.entry_lock)(entry.0.as_ptr(), c"evictd".as_ptr());
            (symbols.entry_unlock)(entry.0.as_ptr(), c"evictd".as_ptr());
            symbols.mem_pages_max.write(pages);
        }
    }

    /// The file of a live member of a directory.
    pub unsafe fn file(&self, entry: Entry) -> Option<PathBuf> {
        let Medium::Disk {
            dir,
            index,
            full_path: Some(full_path),
            ..
        } = self.medium
        else {
            return None;
        };
        unsafe {
            let number = self.abi.likely_file_number(entry);
            (self.abi.symbols.entry_has_disk)(entry.0.as_ptr(), index, number).then(|| {
                // Without a buffer, Squid returns a static one.
                let path = CStr::from_ptr(full_path(dir, number, ptr::null_mut()));
                OsStr::from_bytes(path.to_bytes()).into()
            })
        }
    }
}
