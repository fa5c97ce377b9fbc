//! With millions of objects, waiting for memory is most of an event's cost. These functions shorten
//! that wait.

use std::cell::Cell;
use std::time::Duration;

/// The pause between two releases of memory: long enough for a thread that waits for the kernel's lock
/// on the address space to wake up and take it.
const PAUSE_BETWEEN_RELEASES: Duration = Duration::from_micros(200);

thread_local! {
    static IS_DROPPING_SLOWLY: Cell<bool> = const { Cell::new(false) };
}

/// Starts to load an element into the CPU's cache, without waiting for it. Many such calls in a row
/// overlap. The index may be out of range.
#[inline(always)]
pub fn prefetch<T>(items: &[T], index: usize) {
    prefetch_index::prefetch_index(items, index);
}

/// The empty slots of a hash table, written rather than lazily zeroed. A fresh page that is read before
/// it is written faults twice, and the second fault interrupts every core.
pub fn written_zeros<T: Clone + Default>(count: usize) -> Vec<T> {
    std::iter::repeat_n(std::hint::black_box(T::default()), count).collect()
}

/// Drops a large structure with pauses. While one thread returns memory to the kernel no other can
/// allocate, and without pauses that would last many milliseconds.
pub fn drop_slowly(garbage: impl Sized) {
    IS_DROPPING_SLOWLY.set(true);
    drop(garbage);
    IS_DROPPING_SLOWLY.set(false);
}

/// Call before giving a large piece of memory back. It does nothing outside [`drop_slowly`].
pub fn pause_if_dropping_slowly() {
    if IS_DROPPING_SLOWLY.get() {
        std::thread::sleep(PAUSE_BETWEEN_RELEASES);
    }
}
