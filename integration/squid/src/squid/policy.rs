//! Squid's removal-policy interface and its lists, which are the same in every build.

use std::ffi::{c_char, c_int, c_void};
use std::ptr::NonNull;

/// A C++ object.
pub type This = *mut u8;

/// The address of a `StoreEntry`. Code that keeps one across callbacks must ensure that it is still
/// alive.
#[repr(transparent)]
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Entry(pub NonNull<u8>);

/// `RemovalPolicyNode`: the field of an entry that points at its place in the LRU list, or is null.
pub type Slot = *mut *mut Node<Entry>;
pub type Callback = unsafe extern "C" fn(*mut Policy, Entry, Slot);

/// `RemovalPolicy`, as far as the plugin reads it.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Policy {
    pub kind: *const c_char,
    pub data: *mut LruData,
    pub free: *const c_void,
    pub add: Callback,
    pub remove: Callback,
    pub referenced: Callback,
    pub dereferenced: Callback,
    pub walk_init: *const c_void,
    pub purge_init: unsafe extern "C" fn(*mut Policy, c_int) -> *mut Walker,
}

/// `RemovalPurgeWalker`.
#[repr(C)]
pub struct Walker {
    pub policy: *mut Policy,
    pub data: *mut c_void,
    pub scanned: c_int,
    pub max_scan: c_int,
    pub locked: c_int,
    pub next: unsafe extern "C" fn(*mut Walker) -> Option<Entry>,
    pub done: unsafe extern "C" fn(*mut Walker),
}

/// The start of `LruPolicyData`.
#[repr(C)]
pub struct LruData {
    pub policy: *mut Policy,
    pub oldest: *mut Node<Entry>,
    pub newest: *mut Node<Entry>,
    pub count: c_int,
}

/// `dlink_node`. In an LRU list, `next` is the more recently used.
#[repr(C)]
pub struct Node<T> {
    pub item: T,
    pub previous: *mut Self,
    pub next: *mut Self,
}

/// # Safety
/// A `T` must lie at that offset of `object`.
pub unsafe fn field<T: Copy>(object: This, offset: usize) -> T {
    unsafe { object.add(offset).cast::<T>().read() }
}

/// Whether the entry is on the policy's list. Squid also calls a policy for other entries.
///
/// # Safety
/// `slot` is what Squid has passed to a callback.
pub unsafe fn is_member(slot: Slot) -> bool {
    unsafe { !(*slot).is_null() }
}
