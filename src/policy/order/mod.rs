//! The structures that all policies are built on: a tournament, queues and a heap.

mod column;
mod heap;
mod queues;
mod tournament;

pub use column::Column;
pub use heap::{Entry, Heap};
pub use queues::Queues;
pub use tournament::Tournament;

use super::Id;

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
