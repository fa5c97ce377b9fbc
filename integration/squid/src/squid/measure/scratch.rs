//! Objects of Squid's classes in buffers that are large enough for any build's. None is ever freed.

use std::cell::Cell;
use std::ffi::{CStr, c_char};
use std::ptr::{self, NonNull};

use crate::layout::MAX_OFFSET;
use crate::squid::policy::{Entry, Policy, Slot, This};
use crate::squid::symbols::symbols;

symbols! {
    struct Constructors {
        entry: unsafe extern "C" fn(This) = c"_ZN10StoreEntryC1Ev";
        mem: unsafe extern "C" fn(This) = c"_ZN9MemObjectC1Ev";
    }
}

symbols! {
    struct MemBuf {
        vtable: *const usize = c"_ZTV6MemBuf";
        init: unsafe extern "C" fn(This) = c"_ZN6MemBuf4initEv";
    }
}

#[derive(Clone, Copy)]
pub struct Scratch(pub This);

/// The unsafe methods may be called only in the forked copy.
impl Scratch {
    pub fn blank() -> Self {
        Self(vec![0u128; 2 * MAX_OFFSET / 16].leak().as_mut_ptr().cast())
    }

    /// A buffer whose 8-byte words hold `word(offset)`.
    pub fn patterned(word: impl Fn(usize) -> usize) -> Self {
        let words: Vec<_> = (0..2 * MAX_OFFSET).step_by(8).map(word).collect();
        Self(words.leak().as_mut_ptr().cast())
    }

    /// A new `StoreEntry`.
    pub unsafe fn entry() -> Result<Self, String> {
        let entry = Self::blank();
        unsafe { (Constructors::find()?.entry)(entry.0) };
        Ok(entry)
    }

    /// A new `MemObject`.
    pub unsafe fn mem() -> Result<Self, String> {
        let mem = Self::blank();
        unsafe { (Constructors::find()?.mem)(mem.0) };
        Ok(mem)
    }

    pub fn as_entry(self) -> Option<Entry> {
        NonNull::new(self.0).map(Entry)
    }

    pub unsafe fn get<T>(self, offset: usize) -> T {
        unsafe { self.0.add(offset).cast::<T>().read_unaligned() }
    }

    pub unsafe fn set<T>(self, offset: usize, value: T) {
        unsafe { self.0.add(offset).cast::<T>().write_unaligned(value) }
    }

    /// The offset of each `T` that `action` changes.
    pub unsafe fn changed_by<T: PartialEq>(self, action: impl FnOnce()) -> Vec<usize> {
        let before = Self::blank();
        unsafe {
            before.0.copy_from(self.0, MAX_OFFSET);
            action();
            offsets::<T>()
                .filter(|&at| before.get::<T>(at) != self.get::<T>(at))
                .collect()
        }
    }

    /// Runs `action` with `value` at `offset`, then restores the old value.
    pub unsafe fn with<T, R>(self, offset: usize, value: T, action: impl FnOnce() -> R) -> R {
        unsafe {
            let former: T = self.get(offset);
            self.set(offset, value);
            let outcome = action();
            self.set(offset, former);
            outcome
        }
    }
}

/// Every aligned offset at which an object may hold a `T`.
pub fn offsets<T>() -> impl Iterator<Item = usize> {
    (0..MAX_OFFSET).step_by(size_of::<T>())
}

/// The offset of `address` in `object`, if it is inside.
pub fn offset_in<T>(object: This, address: *mut T) -> Option<usize> {
    (address.addr().checked_sub(object.addr())).filter(|&offset| offset < MAX_OFFSET)
}

pub unsafe fn text(chars: *const c_char) -> String {
    unsafe { CStr::from_ptr(chars).to_string_lossy().into_owned() }
}

/// Passes a new `MemBuf` to `print`, and returns the text written to it.
pub unsafe fn printed(print: impl FnOnce(This)) -> Result<String, String> {
    let (class, buffer) = (MemBuf::find()?, Scratch::blank());
    unsafe {
        // The constructor is inlined, so set the vtable pointer here. It points past the vtable's
        // first two words.
        buffer.set(0, class.vtable.add(2));
        (class.init)(buffer.0);
        print(buffer.0);
        Ok(text(buffer.get(8)))
    }
}

/// Temporarily replaces the policy at `place`, and returns the slot that Squid passes to it during
/// `action`.
pub unsafe fn slot_passed(place: *mut *mut Policy, action: impl FnOnce()) -> Slot {
    thread_local!(static SEEN: Cell<Slot> = const { Cell::new(ptr::null_mut()) });
    unsafe extern "C" fn spy(_: *mut Policy, _: Entry, slot: Slot) {
        SEEN.set(slot);
    }
    unsafe {
        let real = *place;
        let mut stand_in = Policy {
            add: spy,
            referenced: spy,
            ..*real
        };
        *place = &raw mut stand_in;
        action();
        *place = real;
    }
    SEEN.replace(ptr::null_mut())
}
