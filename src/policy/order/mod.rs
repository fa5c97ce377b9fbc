//! The two structures that all policies are built on: a heap and a list.

mod heap;
mod queues;

pub use heap::{Entry, Heap};
pub use queues::Queues;

use super::Id;

/// The slot of `id` in a column that grows with the table.
pub fn slot<T: Clone + Default>(column: &mut Vec<T>, id: Id) -> &mut T {
    let index = id as usize;
    if index >= column.len() {
        column.resize(index + 1, T::default());
    }
    &mut column[index]
}

/// Reads values and drops them. Loads that do not depend on each other miss the CPU cache
/// together rather than in turn, which makes this a prefetch in safe code.
pub fn warm(values: impl Iterator<Item = u64>) {
    std::hint::black_box(values.fold(0, |all, value| all ^ value));
}

/// Copies as many ids as fit, and returns how many that was.
pub fn fill(slots: &mut [Id], ids: impl Iterator<Item = Id>) -> usize {
    slots
        .iter_mut()
        .zip(ids)
        .map(|(slot, id)| *slot = id)
        .count()
}

/// The numbers of the bits that are set, lowest first.
pub fn set_bits(mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (bits != 0).then(|| bits.trailing_zeros() as usize);
        bits &= bits.wrapping_sub(1);
        lowest
    })
}
