//! Reads this Squid's entries and memory limit through a verified [`Layout`].

use std::cell::Cell;
use std::ffi::CStr;
use std::ptr::{self, NonNull};

use evictd_plugin::{Digest, Name, Origin};

use super::policy::{Entry, Policy, This, field};
use super::symbols::Symbols;
use crate::layout::Layout;

/// Squid's name for an object: an MD5 digest, as store.log and the cache manager print it.
pub type Key = Digest<true>;

/// The size of a page of Squid's memory cache, `SM_PAGE_SIZE`.
pub const PAGE_BYTES: u64 = 4096;

pub struct Abi {
    pub symbols: Symbols,
    /// An instance of Squid's LRU policy, kept for its function pointers.
    pub lru: Policy,
    /// `None` with a shared memory cache, which calls no policy.
    pub mem_repl: Option<usize>,
    entry_key: usize,
    entry_mem_obj: usize,
    entry_refcount: usize,
    entry_lock_count: usize,
    entry_flags: usize,
    private_mask: u16,
    /// The pages lent to the memory cache, and its limit including them.
    loan: Cell<(usize, usize)>,
}

/// Every unsafe method except `new` requires a live entry.
impl Abi {
    /// # Safety
    /// `layout` has been verified.
    pub unsafe fn new(symbols: Symbols, layout: &Layout) -> Result<Self, String> {
        Ok(Self {
            lru: unsafe { *(symbols.create_lru)(ptr::null_mut()) },
            symbols,
            mem_repl: layout.get("mem_repl").ok(),
            entry_key: layout.get("entry_key")?,
            entry_mem_obj: layout.get("entry_mem_obj")?,
            entry_refcount: layout.get("entry_refcount")?,
            entry_lock_count: layout.get("entry_lock_count")?,
            entry_flags: layout.get("entry_flags")?,
            private_mask: 1 << layout.get("entry_private_bit")?,
            loan: Cell::default(),
        })
    }

    /// The entry's public key. `None` once Squid has released the entry while in use, which makes
    /// its key private.
    pub unsafe fn key(&self, entry: Entry) -> Option<Key> {
        unsafe {
            let flags: u16 = field(entry.0.as_ptr(), self.entry_flags);
            (flags & self.private_mask == 0).then(|| self.public_or_private_key(entry))?
        }
    }

    pub unsafe fn public_or_private_key(&self, entry: Entry) -> Option<Key> {
        unsafe {
            let key: *const [u8; 16] = field(entry.0.as_ptr(), self.entry_key);
            key.as_ref().copied().map(Digest)
        }
    }

    /// Whether more of the reply is to come from the origin.
    pub unsafe fn is_being_fetched(&self, entry: Entry) -> bool {
        let symbols = &self.symbols;
        unsafe {
            (self.mem_object(entry)).is_some_and(|mem| {
                (symbols.mem_expected_size)(mem) != (symbols.mem_end_offset)(mem)
            })
        }
    }

    pub unsafe fn is_locked(&self, entry: Entry) -> bool {
        unsafe { field::<u16>(entry.0.as_ptr(), self.entry_lock_count) != 0 }
    }

    /// The number of clients that have begun to read the entry. It wraps around.
    pub unsafe fn refcount(&self, entry: Entry) -> u16 {
        unsafe { field(entry.0.as_ptr(), self.entry_refcount) }
    }

    pub unsafe fn mem_object(&self, entry: Entry) -> Option<This> {
        Some(unsafe { field::<This>(entry.0.as_ptr(), self.entry_mem_obj) })
            .filter(|mem| !mem.is_null())
    }

    /// The host of the entry's URL, where that is known.
    pub unsafe fn origin(&self, entry: Entry) -> Option<Origin> {
        let url = unsafe { self.url(entry) }?;
        Origin::named(url.split(|&byte| byte == b'/').nth(2)?)
    }

    /// The entry's URL, which is known while the entry is in memory or in use.
    pub unsafe fn name(&self, entry: Entry) -> Option<Name> {
        unsafe { self.url(entry) }.map(Name::new)
    }

    /// The result is valid until Squid runs again.
    unsafe fn url(&self, entry: Entry) -> Option<&[u8]> {
        let symbols = &self.symbols;
        unsafe {
            // Asking for a URL that is not there would set one.
            let mem = (self.mem_object(entry)).filter(|&mem| (symbols.mem_has_url)(mem))?;
            Some(CStr::from_ptr((symbols.mem_url)(mem)).to_bytes())
        }
    }

    /// The 25 bits after the flags, which in every known Squid are the number of the entry's file.
    /// The caller has to verify that.
    pub unsafe fn likely_file_number(&self, entry: Entry) -> i32 {
        unsafe {
            let word = entry.0.add(self.entry_flags + size_of::<u16>());
            word.cast::<i32>().read_unaligned() & ((1 << 25) - 1)
        }
    }

    /// The entry that Squid holds under `key`. Unlike Squid's own lookups, this does not count as a
    /// reference.
    pub fn lookup(&self, key: Key) -> Option<Entry> {
        // SAFETY: the table links entries by the `hash_link` that starts at their key.
        unsafe {
            let link = (self.symbols.hash_lookup)(*self.symbols.store_table, key.0.as_ptr());
            Some(Entry(NonNull::new(link)?.sub(self.entry_key)))
        }
    }

    /// Whether an entry that had `key` at an earlier time is still alive, and in use.
    pub fn is_still_busy(&self, entry: Entry, key: Key) -> bool {
        // SAFETY: entries in Squid's table are alive.
        self.lookup(key) == Some(entry) && unsafe { self.is_locked(entry) }
    }

    /// The pages of `cache_mem`, and the pages lent in addition.
    pub fn memory_pages(&self) -> (usize, usize) {
        // SAFETY: a global that only Squid's thread, this one, uses.
        let limit = unsafe { *self.symbols.mem_pages_max };
        match self.loan.get() {
            (lent, with_loan) if with_loan == limit => (limit - lent, lent),
            // A reconfigure has reset the limit.
            _ => (limit, 0),
        }
    }

    /// Lets the memory cache hold `pages` more than `cache_mem`. Replaces any earlier loan.
    pub fn lend_pages(&self, pages: usize) {
        let limit = self.memory_pages().0 + pages;
        self.loan.set((pages, limit));
        // SAFETY: a global that only Squid's thread, this one, uses.
        unsafe { *self.symbols.mem_pages_max = limit };
    }
}
