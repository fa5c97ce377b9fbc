//! With millions of objects, waiting for memory is most of an event's cost. These shorten the wait.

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
