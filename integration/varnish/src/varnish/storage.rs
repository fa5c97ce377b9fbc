//! One of Varnish's malloc or file storages. They last as long as the process.

use std::ffi::CStr;
use std::sync::atomic::{AtomicPtr, Ordering::Release};
use std::{iter, ptr};

use super::object::{Object, Worker};
use super::sys::{self, Held};

/// The fewest bytes that an object's headers take. Varnish's expiry thread frees them a little after
/// the body, so a trim counts each eviction as freeing at least this much.
const LEAST_HEAD_BYTES: u64 = 256;
/// The most evictions in one trim, which keeps it to some milliseconds.
const TRIM_LIMIT: usize = 16_384;

/// How many objects Varnish evicts at most for one that it stores. It can change at any time.
pub fn nuke_limit() -> u32 {
    // SAFETY: the parameters last as long as the process.
    unsafe { (&raw const (*sys::cache_param).nuke_limit).read_volatile() }
}

#[derive(Clone, Copy)]
pub struct Usage {
    pub size: u64,
    pub used: u64,
}

impl Usage {
    pub fn free(self) -> u64 {
        self.size.saturating_sub(self.used)
    }
}

pub(super) type Allocator = unsafe extern "C" fn(*const sys::stevedore, usize) -> *mut sys::chunk;

pub struct Storage {
    name: String,
    pub(super) stevedore: *const sys::stevedore,
    /// The storage's allocator from before the module was loaded.
    allocator: Allocator,
    pub(super) lru: *mut sys::lru,
    lock: *mut sys::lock,
    counters: *mut sys::counters,
    /// The size limit of a malloc storage. A file storage's size cannot change.
    limit: Option<*mut i64>,
}

// SAFETY: what the pointers lead to is never freed, and is used under Varnish's own locks.
unsafe impl Send for Storage {}
// SAFETY: as for `Send`.
unsafe impl Sync for Storage {}

impl Storage {
    /// Each storage but Transient, or why it cannot be governed.
    pub fn all() -> impl Iterator<Item = Result<Self, String>> {
        let mut stevedore = ptr::null_mut();
        // SAFETY: the list of storages does not change once the child runs.
        unsafe {
            iter::from_fn(move || (sys::STV__iter(&mut stevedore) != 0).then_some(stevedore))
                .filter(|&stevedore| stevedore != sys::stv_transient)
                .map(|stevedore| Self::recognise(stevedore))
        }
    }

    unsafe fn recognise(stevedore: *const sys::stevedore) -> Result<Self, String> {
        unsafe {
            let name = CStr::from_ptr(sys::VRT_STEVEDORE_string(stevedore)).to_string_lossy();
            let name = name.strip_prefix("storage.").unwrap_or(&name).to_owned();
            let foreign = || format!("the storage {name} is neither malloc nor file");
            let sys::stevedore { lru, state, .. } = *stevedore;
            // No pointer is followed unless these two are where `layout.h` has them.
            let is_simple = (*stevedore).magic == sys::STEVEDORE_MAGIC
                && (*stevedore).free_buffer == sys::SML_FreeBuf as *mut _
                && (*stevedore).methods == (&raw const sys::SML_methods).cast();
            if !is_simple || lru.is_null() || state.is_null() || (*lru).magic != sys::LRU_MAGIC {
                return Err(foreign());
            }
            let (lock, counters, limit) = match *state {
                sys::MALLOC_MAGIC => {
                    let state = state.cast::<sys::malloc_state>();
                    let limit = &raw mut (*state).limit;
                    (&raw mut (*state).lock, (*state).counters, Some(limit))
                }
                sys::FILE_MAGIC => {
                    let state = state.cast::<sys::file_state>();
                    (&raw mut (*state).lock, (*state).counters, None)
                }
                _ => return Err(foreign()),
            };
            let storage = Self {
                allocator: (*stevedore).allocate.ok_or_else(foreign)?,
                name,
                stevedore,
                lru,
                lock,
                counters,
                limit,
            };
            // In a malloc storage that was given no size, used and free bytes do not add up to the
            // limit.
            if limit.is_some_and(|limit| *limit as u64 != storage.usage().size) {
                return Err(format!("the storage {} has no size", storage.name));
            }
            Ok(storage)
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn holds(&self, object: Object) -> bool {
        object.stevedore() == self.stevedore
    }

    pub fn usage(&self) -> Usage {
        // SAFETY: the lock guards the counters.
        let counters = unsafe {
            let _held = Held::new(self.lock);
            *self.counters
        };
        Usage {
            size: counters.g_bytes.wrapping_add(counters.g_space),
            used: counters.g_bytes,
        }
    }

    /// Has Varnish call `allocator` from now on.
    pub(super) fn set_allocator(&self, allocator: Allocator) {
        // SAFETY: a thread that reads the pointer meanwhile gets either function, and both last.
        unsafe {
            let slot = &raw mut (*self.stevedore.cast_mut()).allocate;
            AtomicPtr::from_ptr(slot.cast()).store(allocator as *mut (), Release);
        }
    }

    /// Allocates with Varnish's own allocator. Returns null if there is no room.
    pub(super) fn allocate(&self, bytes: usize) -> *mut sys::chunk {
        // SAFETY: Varnish's own allocator may be called from any thread.
        unsafe { (self.allocator)(self.stevedore, bytes) }
    }

    pub fn can_resize(&self) -> bool {
        self.limit.is_some()
    }

    pub fn resize(&self, change: i64) {
        let Some(limit) = self.limit else { return };
        // SAFETY: the lock guards the limit and the counters. Varnish only compares the limit with the
        // bytes allocated, so it may change.
        unsafe {
            let _held = Held::new(self.lock);
            *limit += change;
            (*self.counters).g_space = (*self.counters).g_space.wrapping_add_signed(change);
        }
    }

    /// Has Varnish's LRU evict until about `level` bytes are used. Says whether it evicted any.
    pub fn trim_by_lru(&self, level: u64, worker: &Worker) -> bool {
        let mut used = self.usage().used;
        if used <= level {
            return false;
        }
        let mut evicted = 0;
        // SAFETY: this is what a fetch does when it needs room, and the worker is this thread's.
        unsafe {
            while used > level && evicted < TRIM_LIMIT {
                // How many objects the worker may still evict.
                (*worker.0).strangelove = 1;
                if sys::LRU_NukeOne(worker.0, self.lru) == 0 {
                    break;
                }
                evicted += 1;
                used = self.usage().used.min(used.saturating_sub(LEAST_HEAD_BYTES));
            }
        }
        worker.flush();
        evicted > 0
    }
}
