//! Proves a layout against the running Squid before anything relies on it.
//!
//! Squid's own functions are run on a scratch entry, to see whether their effects appear where the
//! layout says. Memory is read through the kernel, so a wrong layout cannot cause a fault.

use std::cell::{Cell, OnceCell};
use std::ptr::{self, NonNull};

use super::abi::{Abi, Entry, Policy, Slot};
use super::peek::{Peek, Plain};
use super::symbols::{Symbols, This};
use crate::layout::{Layout, MAX_OFFSET};

const IN_MEMORY: i32 = 1;
const NOT_IN_MEMORY: i32 = 0;

pub fn require(holds: bool, field: &str) -> Result<(), String> {
    holds
        .then_some(())
        .ok_or_else(|| format!("{field} is not where the layout says"))
}

/// # Safety
/// On Squid's thread, after its store has been set up.
pub unsafe fn verify(symbols: Symbols, layout: Layout) -> Result<Abi, String> {
    unsafe {
        let lru = (symbols.create_lru)(ptr::null_mut());
        let scratch = Scratch::new(&symbols, &layout)?;
        scratch.check_fresh_fields()?;
        scratch.check_key()?;
        scratch.check_lru(lru)?;
        scratch.check_mem_object()?;
        let entry_lock_count = scratch.measure_lock_count()?;
        drop(scratch);
        Ok(Abi {
            symbols,
            layout,
            entry_lock_count,
            knows_requests: OnceCell::new(),
            lru: *lru,
        })
    }
}

type Buffer = [u64; MAX_OFFSET / 8];

/// A `StoreEntry` in a buffer that is large enough for any build's.
struct Scratch<'a> {
    entry: This,
    symbols: &'a Symbols,
    layout: &'a Layout,
    peek: Peek,
}

impl<'a> Scratch<'a> {
    unsafe fn new(symbols: &'a Symbols, layout: &'a Layout) -> Result<Self, String> {
        let peek = Peek::new()?;
        // Not zeros, so that a zero proves that the constructor wrote it.
        let entry =
            Box::into_raw(Box::<Buffer>::new([0xaaaa_aaaa_aaaa_aaaa; MAX_OFFSET / 8])).cast();
        unsafe { (symbols.entry_construct)(entry) };
        Ok(Self {
            entry,
            symbols,
            layout,
            peek,
        })
    }

    fn read<T: Plain>(&self, offset: usize) -> Option<T> {
        self.peek.at(self.entry, offset)
    }

    /// A new entry has a null `repl`, four times of -1, then a size, a count and flags of zero.
    fn check_fresh_fields(&self) -> Result<(), String> {
        let layout = self.layout;
        let word = |offset| self.read::<i64>(offset);
        let has_times = (1..=4).all(|nth| word(layout.entry_repl + 8 * nth) == Some(-1));
        require(
            word(layout.entry_repl) == Some(0) && has_times,
            "entry_repl",
        )?;
        let size = layout.entry_repl + 40;
        require(
            layout.entry_swap_file_sz == size && word(size) == Some(0),
            "entry_swap_file_sz",
        )?;
        require(
            layout.entry_refcount == size + 8 && self.read(size + 8) == Some(0u16),
            "entry_refcount",
        )?;
        require(
            layout.entry_flags == size + 10 && self.read(size + 10) == Some(0u16),
            "entry_flags",
        )
    }

    unsafe fn check_key(&self) -> Result<(), String> {
        let (symbols, layout) = (self.symbols, self.layout);
        unsafe {
            (symbols.entry_set_private_key)(self.entry, false, false);
            let flags = self.read(layout.entry_flags);
            let key = self
                .read(layout.entry_key)
                .and_then(|key| self.peek.at::<[u8; 16]>(key, 0));
            let link = key.map(|key| (symbols.hash_lookup)(*symbols.store_table, key.as_ptr()));
            (symbols.entry_hash_delete)(self.entry);
            require(
                link == Some(self.entry.wrapping_add(layout.entry_key)),
                "entry_key",
            )?;
            require(
                flags == Some(layout.entry_private_mask),
                "entry_private_bit",
            )
        }
    }

    /// Puts two entries on a list of their own, and follows it.
    unsafe fn check_lru(&self, lru: *mut Policy) -> Result<(), String> {
        let follow = |from: Option<This>, offset| self.peek.at::<This>(from?, offset);
        unsafe {
            let second = Self::new(self.symbols, self.layout)?;
            let both = [self.entry, second.entry];
            let call = |callback: super::abi::Callback| {
                for entry in both {
                    callback(
                        lru,
                        Entry(NonNull::new_unchecked(entry)),
                        entry.add(self.layout.entry_repl).cast(),
                    );
                }
            };
            call((*lru).add);
            let oldest = follow(Some((*lru).data.cast()), 8);
            let listed = [follow(oldest, 0), follow(follow(oldest, 16), 0)];
            let is_linked = oldest == self.read(self.layout.entry_repl);
            call((*lru).remove);
            require(is_linked && listed == both.map(Some), "the LRU list")
        }
    }

    unsafe fn check_mem_object(&self) -> Result<(), String> {
        let (symbols, layout) = (self.symbols, self.layout);
        unsafe {
            require(
                self.read(layout.entry_mem_obj) == Some(0i64),
                "entry_mem_obj",
            )?;
            (symbols.entry_create_mem)(self.entry);
            let mem: This = self.read(layout.entry_mem_obj).unwrap_or(ptr::null_mut());
            let word = |offset| self.peek.at::<i64>(mem, offset);
            let (request, size) = (word(layout.mem_request), word(layout.mem_object_sz));
            // A shared memory cache calls no policy, and then `mem_repl` is not used either.
            let has_slot = (symbols.mem_is_shared)()
                || self.memory_slot().cast() == mem.wrapping_add(layout.mem_repl);
            (symbols.entry_destroy_mem)(self.entry);
            require(!mem.is_null(), "entry_mem_obj")?;
            require(has_slot, "mem_repl")?;
            require(size == Some(-1), "mem_object_sz")?;
            require(request == Some(0), "mem_request")
        }
    }

    /// The slot that Squid passes to the memory policy, as a stand-in for that policy sees it.
    unsafe fn memory_slot(&self) -> Slot {
        thread_local!(static SEEN: Cell<Slot> = const { Cell::new(ptr::null_mut()) });
        unsafe extern "C" fn spy(_: *mut Policy, _: Entry, slot: Slot) {
            SEEN.set(slot);
        }
        let symbols = self.symbols;
        unsafe {
            let real = *symbols.mem_policy;
            let mut stand_in = Policy {
                add: spy,
                remove: spy,
                ..*real
            };
            *symbols.mem_policy = &raw mut stand_in;
            (symbols.entry_set_mem_status)(self.entry, IN_MEMORY);
            (symbols.entry_set_mem_status)(self.entry, NOT_IN_MEMORY);
            *symbols.mem_policy = real;
        }
        SEEN.get()
    }

    /// The one place that changes when the entry is locked, from 0 to 1.
    unsafe fn measure_lock_count(&self) -> Result<usize, String> {
        let counts = self.entry.cast::<[u16; MAX_OFFSET / 2]>();
        unsafe {
            let before = counts.read();
            (self.symbols.entry_lock)(self.entry, c"evictd".as_ptr());
            let after = counts.replace(before);
            match (0..before.len())
                .filter(|&at| before[at] != after[at])
                .collect::<Vec<_>>()[..]
            {
                [at] if (before[at], after[at]) == (0, 1) => Ok(2 * at),
                _ => Err("an entry's lock count cannot be found".into()),
            }
        }
    }
}

impl Drop for Scratch<'_> {
    fn drop(&mut self) {
        // SAFETY: made in `new`, and each check undoes what it did.
        unsafe {
            (self.symbols.entry_destruct)(self.entry);
            drop(Box::from_raw(self.entry.cast::<Buffer>()));
        }
    }
}
