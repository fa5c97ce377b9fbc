//! nginx's bit fields, where the C compiler puts them. `build.rs` lists them, and says why the
//! bindings' own accessors must not be used.

use std::marker::PhantomData;

/// A bit field of the structure `T`.
pub struct BitField<T> {
    /// The index of the 32-bit word that holds it. C lets no `unsigned` field span two.
    word: usize,
    mask: u32,
    structure: PhantomData<T>,
}

impl<T> BitField<T> {
    const fn new(word: usize, mask: u32) -> Self {
        assert!((word + 1) * size_of::<u32>() <= size_of::<T>());
        assert!(align_of::<T>() >= align_of::<u32>());
        Self {
            word,
            mask,
            structure: PhantomData,
        }
    }

    #[inline]
    pub fn get(&self, structure: &T) -> u32 {
        // SAFETY: `new` has checked that the word lies in the structure, and is aligned.
        let word = unsafe { *(&raw const *structure).cast::<u32>().add(self.word) };
        (word & self.mask) >> self.mask.trailing_zeros()
    }

    #[inline]
    pub fn is_set(&self, structure: &T) -> bool {
        self.get(structure) != 0
    }

    pub fn set(&self, structure: &mut T, value: u32) {
        // SAFETY: as in `get`.
        let word = unsafe { &mut *(&raw mut *structure).cast::<u32>().add(self.word) };
        *word = *word & !self.mask | value << self.mask.trailing_zeros() & self.mask;
    }
}

include!(concat!(env!("OUT_DIR"), "/layout.rs"));
