//! With millions of objects, waiting for memory is most of an event's cost. These shorten the wait.

use std::cell::Cell;
use std::time::Duration;

/// Long enough for a thread that waits for the process's memory map to wake up and take it.
const PAUSE_BETWEEN_RELEASES: Duration = Duration::from_micros(200);

thread_local! {
    static IS_GIVING_WAY: Cell<bool> = const { Cell::new(false) };
}

/// Starts to pull an element into the CPU's cache, and does not wait for it. Many such calls in a
/// row overlap; spread among other work they do not. The index may be out of range.
#[inline(always)]
pub fn warm<T>(items: &[T], index: usize) {
    prefetch_index::prefetch_index(items, index);
}

/// The empty slots of a hash table. Fresh memory that is read before it is written faults twice,
/// and the second fault interrupts every core, so these zeros are really written.
pub fn written_zeros<T: Clone + Default>(count: usize) -> Vec<T> {
    std::iter::repeat_n(std::hint::black_box(T::default()), count).collect()
}

/// Drops something large, slowly. While one thread gives memory back to the kernel no other can get
/// more, and one that does so without a pause keeps the others out for many milliseconds.
pub fn drop_giving_way(garbage: impl Sized) {
    IS_GIVING_WAY.set(true);
    drop(garbage);
    IS_GIVING_WAY.set(false);
}

/// Call before giving a large piece of memory back. It does nothing outside [`drop_giving_way`].
pub fn give_way() {
    if IS_GIVING_WAY.get() {
        std::thread::sleep(PAUSE_BETWEEN_RELEASES);
    }
}
