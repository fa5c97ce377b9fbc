//! A fixed array that gets a memory mapping of its own if it is large.
//!
//! On the heap, a dropped history would leave a hole of hundreds of megabytes. The allocator would put
//! the next policy's vectors in that hole, and copy them whole each time they grew, while a query
//! waited. Without the hole it maps each vector separately, and grows it by remapping.

use std::ops::{Deref, DerefMut};

use bytemuck::{Pod, cast_slice, cast_slice_mut, zeroed_slice_box};
use memmap2::{MmapMut, MmapOptions};

use crate::memory::pause_if_dropping_slowly;

/// Arrays of at least this size are mapped.
const MAPPED_FROM_BYTES: usize = 32 << 10;

pub enum Block<T> {
    Allocated(Box<[T]>),
    Mapped(MmapMut),
}

impl<T: Pod> Block<T> {
    pub fn zeroed(len: usize) -> Self {
        let bytes = len * size_of::<T>();
        let map = || MmapOptions::new().len(bytes).populate().map_anon().ok();
        match (bytes >= MAPPED_FROM_BYTES).then(map).flatten() {
            Some(map) => Self::Mapped(map),
            None => Self::Allocated(zeroed_slice_box(len)),
        }
    }

    pub fn copy_of(items: &[T]) -> Self {
        let mut block = Self::zeroed(items.len());
        block.copy_from_slice(items);
        block
    }
}

impl<T: Pod> Clone for Block<T> {
    fn clone(&self) -> Self {
        Self::copy_of(self)
    }
}

impl<T> Drop for Block<T> {
    fn drop(&mut self) {
        if matches!(self, Self::Mapped(_)) {
            pause_if_dropping_slowly();
        }
    }
}

impl<T: Pod> Deref for Block<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        match self {
            Self::Allocated(items) => items,
            Self::Mapped(bytes) => cast_slice(bytes),
        }
    }
}

impl<T: Pod> DerefMut for Block<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        match self {
            Self::Allocated(items) => items,
            Self::Mapped(bytes) => cast_slice_mut(bytes),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_and_a_large_block_start_as_zeros_and_clone_apart() {
        for (len, is_mapped) in [(0, false), (3, false), (10_001, true)] {
            let mut block = Block::<[u32; 5]>::zeroed(len);
            assert_eq!(matches!(block, Block::Mapped(_)), is_mapped);
            assert_eq!(block[..], vec![[0; 5]; len]);
            block.fill([7; 5]);
            let copy = block.clone();
            block.fill([8; 5]);
            assert_eq!(copy[..], vec![[7; 5]; len]);
        }
    }
}
