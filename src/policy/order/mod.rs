//! The two structures that all policies are built on: a heap and a list.

mod column;
mod heap;
mod queues;

pub use column::Column;
pub use heap::{Entry, Heap, Rank};
pub use queues::Queues;

use super::Id;

/// Copies as many ids as fit, and returns how many that was.
fn fill(slots: &mut [Id], ids: impl Iterator<Item = Id>) -> usize {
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
