//! A trace in a nameless temporary file, so that memory does not grow with its length.

use std::fs::File;
use std::marker::PhantomData;
use std::num::NonZeroU32;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};

use crate::trace::{BATCH, Request, SCRATCH_ADVICE, scratch_file};

/// A value with a fixed length in the file.
pub trait Item: Sized {
    const BYTES: usize;
    fn write(&self, out: &mut Vec<u8>);
    fn read(bytes: &[u8]) -> Self;
}

/// An array on disk, which many threads can read at once.
pub struct Spool<T> {
    file: File,
    len: u64,
    item: PhantomData<T>,
}

impl<T: Item> Spool<T> {
    pub fn new() -> Result<Self> {
        Ok(Self {
            file: scratch_file()?,
            len: 0,
            item: PhantomData,
        })
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn append(&mut self, items: &[T]) -> Result<()> {
        self.write(self.len, items)
    }

    pub fn write(&mut self, start: u64, items: &[T]) -> Result<()> {
        let mut bytes = Vec::with_capacity(items.len() * T::BYTES);
        items.iter().for_each(|item| item.write(&mut bytes));
        self.len = self.len.max(start + items.len() as u64);
        self.file
            .write_all_at(&bytes, start * T::BYTES as u64)
            .context(SCRATCH_ADVICE)
    }

    /// Ranges that cover the whole, in order.
    pub fn batches(&self) -> impl DoubleEndedIterator<Item = Range<u64>> {
        let batch = BATCH as u64;
        (0..self.len.div_ceil(batch))
            .map(move |index| index * batch..self.len.min((index + 1) * batch))
    }

    pub fn read(&self, range: Range<u64>) -> Result<Vec<T>> {
        let mut bytes = vec![0; (range.end - range.start) as usize * T::BYTES];
        self.file
            .read_exact_at(&mut bytes, range.start * T::BYTES as u64)
            .context(SCRATCH_ADVICE)?;
        Ok(bytes.chunks_exact(T::BYTES).map(T::read).collect())
    }
}

impl Item for u64 {
    const BYTES: usize = 8;

    fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.to_ne_bytes());
    }

    fn read(bytes: &[u8]) -> Self {
        Self::from_ne_bytes(std::array::from_fn(|at| bytes[at]))
    }
}

/// Sizes are below 2^48, which leaves room for the flags.
impl Item for Request {
    const BYTES: usize = 40;

    fn write(&self, out: &mut Vec<u8>) {
        let flags = [self.measured, self.changed, self.is_whole];
        let packed = (flags.iter()).fold(self.size, |packed, flag| packed << 1 | u64::from(*flag));
        let origin = self.origin.map_or(0, NonZeroU32::get);
        let halves = u64::from(origin) << 32 | u64::from(self.delay_ms.to_bits());
        let words = [self.key, packed, self.sent, self.time_ms, halves];
        out.extend_from_slice(words.map(u64::to_ne_bytes).as_flattened());
    }

    fn read(bytes: &[u8]) -> Self {
        let [key, packed, sent, time_ms, halves] =
            std::array::from_fn(|word| u64::read(&bytes[8 * word..]));
        Self {
            key,
            size: packed >> 3,
            measured: packed & 4 != 0,
            changed: packed & 2 != 0,
            is_whole: packed & 1 != 0,
            sent,
            time_ms,
            origin: NonZeroU32::new((halves >> 32) as u32),
            delay_ms: f32::from_bits(halves as u32),
        }
    }
}
