//! A min-heap whose entries can be changed and removed in place.

use super::Column;
use crate::memory::prefetch;
use crate::policy::Id;

/// Children of each node. Four lie side by side in memory, which halves the cache misses of a binary
/// heap.
const ARITY: usize = 4;

/// How many entries fit in a line of the CPU's cache, at least.
const ENTRIES_A_LINE: usize = 64 / size_of::<Entry>();

/// An unsigned integer. The narrower, the smaller a heap.
pub trait Rank: Copy + Into<u64> + Send + 'static {}

impl Rank for u32 {}
impl Rank for u64 {}

/// Ordered by `rank`, then by `stamp`. Packed, as padding would cost four bytes an object.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
pub struct Entry<R = u64> {
    pub stamp: u64,
    pub rank: R,
    pub id: Id,
}

impl Entry {
    /// Maps a float to an integer that sorts the same way.
    pub fn rank_of(value: f64) -> u64 {
        // Adding zero turns -0 into 0.
        let bits = (value + 0.0).to_bits();
        if bits >> 63 == 0 {
            bits | 1 << 63
        } else {
            !bits
        }
    }

    /// The inverse of [`Entry::rank_of`].
    pub fn value_of(rank: u64) -> f64 {
        f64::from_bits(if rank >> 63 == 1 {
            rank ^ 1 << 63
        } else {
            !rank
        })
    }
}

impl<R: Rank> Entry<R> {
    pub fn key(&self) -> u128 {
        u128::from(self.rank.into()) << 64 | u128::from(self.stamp)
    }
}

/// The owner keeps each id's position, so that several heaps can share one column. Every method
/// that moves entries reports their new positions to `placed`.
pub struct Heap<R = u64> {
    entries: Column<Entry<R>>,
}

impl<R: Rank> Heap<R> {
    pub fn new() -> Self {
        Self {
            entries: Column::default(),
        }
    }

    pub fn lowest(&self) -> Option<&Entry<R>> {
        self.entries.first()
    }

    pub fn at(&self, position: u32) -> &Entry<R> {
        &self.entries[position as usize]
    }

    pub fn push(&mut self, entry: Entry<R>, placed: impl FnMut(Id, u32)) {
        self.entries.push(entry);
        self.sift_up(self.entries.len() - 1, entry, placed);
    }

    pub fn replace(&mut self, position: u32, entry: Entry<R>, placed: impl FnMut(Id, u32)) {
        if entry.key() < self.at(position).key() {
            self.sift_up(position as usize, entry, placed);
        } else {
            self.sift_down(position as usize, entry, placed);
        }
    }

    pub fn remove(&mut self, position: u32, placed: impl FnMut(Id, u32)) {
        if let Some(last) = self.entries.pop()
            && (position as usize) < self.entries.len()
        {
            self.replace(position, last, placed);
        }
    }

    /// Prefetches what a change at `position` will read.
    pub fn prefetch(&self, position: u32) {
        let position = position as usize;
        for at in [position, position * ARITY + 1, position * ARITY + ARITY] {
            prefetch(&self.entries, at);
        }
    }

    fn sift_up(&mut self, mut hole: usize, entry: Entry<R>, mut placed: impl FnMut(Id, u32)) {
        while hole > 0 {
            let parent = (hole - 1) / ARITY;
            if self.entries[parent].key() <= entry.key() {
                break;
            }
            self.put(hole, self.entries[parent], &mut placed);
            hole = parent;
        }
        self.put(hole, entry, &mut placed);
    }

    fn sift_down(&mut self, mut hole: usize, entry: Entry<R>, mut placed: impl FnMut(Id, u32)) {
        while let Some(child) = self.lowest_child(hole)
            && self.entries[child].key() < entry.key()
        {
            self.put(hole, self.entries[child], &mut placed);
            hole = child;
        }
        self.put(hole, entry, &mut placed);
    }

    fn lowest_child(&self, parent: usize) -> Option<usize> {
        let first = parent * ARITY + 1;
        let children = self.entries.get(first..)?;
        // Prefetches all grandchildren, so that the next level is loading whichever child is lowest.
        for grandchild in (0..=ARITY * ARITY).step_by(ENTRIES_A_LINE) {
            prefetch(&self.entries, first * ARITY + 1 + grandchild);
        }
        let Some(four) = children.first_chunk::<ARITY>() else {
            return (first..self.entries.len()).min_by_key(|&at| self.entries[at].key());
        };
        // Arithmetic instead of branches: which child is lowest cannot be predicted.
        let left = usize::from(four[1].key() < four[0].key());
        let right = 2 + usize::from(four[3].key() < four[2].key());
        let right_wins = four[right].key() < four[left].key();
        Some(first + std::hint::select_unpredictable(right_wins, right, left))
    }

    fn put(&mut self, position: usize, entry: Entry<R>, placed: &mut impl FnMut(Id, u32)) {
        self.entries[position] = entry;
        placed(entry.id, position as u32);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranks_sort_as_their_values_and_convert_back() {
        let values = [
            f64::NEG_INFINITY,
            -1e300,
            -1.5,
            0.0,
            1e-300,
            2.0,
            f64::INFINITY,
        ];
        assert!(values.map(Entry::rank_of).is_sorted_by(|a, b| a < b));
        assert_eq!(Entry::rank_of(-0.0), Entry::rank_of(0.0));
        for value in values {
            assert_eq!(Entry::value_of(Entry::rank_of(value)), value);
        }
    }
}
