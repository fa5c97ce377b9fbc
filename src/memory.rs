//! With millions of objects, waiting for memory is most of an event's cost. These shorten the wait.

use std::cell::Cell;
use std::time::Duration;

/// Long enough for a thread that waits for the process's memory map to wake up and take it.
const PAUSE_BETWEEN_RELEASES: Duration = Duration::from_micros(200);

thread_local! {
    static IS_DROPPING_SLOWLY: Cell<bool> = const { Cell::new(false) };
}

/// Starts to pull an element into the CPU's cache, and does not wait for it. Many such calls in a
/// row overlap; spread among other work they do not. The index may be out of range.
#[inline(always)]
pub fn prefetch<T>(items: &[T], index: usize) {
    prefetch_index::prefetch_index(items, index);
}

/// The empty slots of a hash table. Fresh memory that is read before it is written faults twice,
/// and the second fault interrupts every core, so these zeros are really written.
pub fn written_zeros<T: Clone + Default>(count: usize) -> Vec<T> {
    std::iter::repeat_n(std::hint::black_box(T::default()), count).collect()
}

/// Drops something large, slowly. While one thread gives memory back to the kernel no other can get
/// more, and one that does so without a pause keeps the others out for many milliseconds.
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
