//! A vector with an element for each object. It allocates lazily and frees in steps, so that its size
//! never stalls the daemon.

use std::ops::{Deref, DerefMut};

use bytemuck::Zeroable;

use crate::memory::pause_if_dropping_slowly;
use crate::policy::Id;

/// Bytes freed in one step. The kernel takes about a tenth of a millisecond for each megabyte that it
/// gets back, and meanwhile no thread of the process can allocate.
const BYTES_FREED_AT_ONCE: usize = 2 << 20;

pub struct Column<T>(Vec<T>);

impl<T> Column<T> {
    const FREED_AT_ONCE: usize = BYTES_FREED_AT_ONCE / size_of::<T>();

    pub fn push(&mut self, value: T) {
        self.0.push(value);
    }

    /// A column that has become much shorter gives memory back.
    pub fn pop(&mut self) -> Option<T> {
        let spare = self.0.capacity() - self.0.len();
        if spare > self.0.len() + 2 * Self::FREED_AT_ONCE {
            self.0.shrink_to(self.0.capacity() - Self::FREED_AT_ONCE);
        }
        self.0.pop()
    }
}

impl<T: Zeroable + Clone> Column<T> {
    /// Zeros for all ids below `limit`, whose pages cost nothing until they are used.
    pub fn for_ids(limit: Id) -> Self {
        Self(bytemuck::zeroed_vec(limit as usize))
    }

    /// The element of `id`. The column grows if it is too short.
    pub fn slot(&mut self, id: Id) -> &mut T {
        let index = id as usize;
        if index >= self.0.len() {
            self.0.resize(index + 1, T::zeroed());
        }
        &mut self.0[index]
    }
}

impl<T> Default for Column<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Deref for Column<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for Column<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

impl<T> Drop for Column<T> {
    fn drop(&mut self) {
        self.0.clear();
        for capacity in (1..self.0.capacity()).step_by(Self::FREED_AT_ONCE).rev() {
            pause_if_dropping_slowly();
            self.0.shrink_to(capacity);
        }
    }
}
