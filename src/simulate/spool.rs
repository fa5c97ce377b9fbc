//! Keeps a trace in a temporary file, so that memory does not grow with the trace's length.

use std::fs::File;
use std::marker::PhantomData;
use std::num::NonZeroU32;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};

use crate::trace::{BATCH, Caching, Handling, Request, SCRATCH_ADVICE, scratch_file};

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
    pub fn batches(&self) -> impl DoubleEndedIterator<Item = Range<u64>> + use<T> {
        let (batch, len) = (BATCH as u64, self.len);
        (0..len.div_ceil(batch)).map(move |index| index * batch..len.min((index + 1) * batch))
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

/// Sizes are below 2^48, so the flags and small fields share their words. NaN encodes a missing
/// lifetime.
impl Item for Request {
    const BYTES: usize = 48;

    fn write(&self, out: &mut Vec<u8>) {
        let Caching {
            ttl_s,
            grace_s,
            is_private,
            revalidates,
        } = self.caching;
        let flags = [
            self.measured,
            self.changed,
            self.is_whole,
            self.is_first,
            self.is_unsized,
            self.is_failed,
            self.is_concurrent,
            is_private,
            revalidates,
        ];
        let flagged = (flags.iter()).fold(self.size, |packed, flag| packed << 1 | u64::from(*flag));
        let handling = self.handling.map_or(u8::MAX, |handling| handling as u8);
        let sent = self.sent << 16 | u64::from(u16::from_le_bytes([handling, self.url_kind]));
        let halves = |high: u32, low: f32| u64::from(high) << 32 | u64::from(low.to_bits());
        let fetch = halves(self.origin.map_or(0, NonZeroU32::get), self.delay_ms);
        let lifetime = halves(
            ttl_s.unwrap_or(f32::NAN).to_bits(),
            grace_s.unwrap_or(f32::NAN),
        );
        let words = [self.key, flagged, sent, self.time_ms, fetch, lifetime];
        out.extend_from_slice(words.map(u64::to_ne_bytes).as_flattened());
    }

    fn read(bytes: &[u8]) -> Self {
        let [key, flagged, sent, time_ms, fetch, lifetime] =
            std::array::from_fn(|word| u64::read(&bytes[8 * word..]));
        let [
            revalidates,
            is_private,
            is_concurrent,
            is_failed,
            is_unsized,
            is_first,
            is_whole,
            changed,
            measured,
        ] = std::array::from_fn(|bit| flagged >> bit & 1 != 0);
        let [handling, url_kind] = (sent as u16).to_le_bytes();
        let seconds = |bits: u64| Some(f32::from_bits(bits as u32)).filter(|it| !it.is_nan());
        Self {
            key,
            size: flagged >> 9,
            is_failed,
            is_concurrent,
            is_unsized,
            measured,
            changed,
            is_whole,
            is_first,
            sent: sent >> 16,
            handling: Handling::ALL.get(usize::from(handling)).copied(),
            url_kind,
            time_ms,
            origin: NonZeroU32::new((fetch >> 32) as u32),
            delay_ms: f32::from_bits(fetch as u32),
            caching: Caching {
                ttl_s: seconds(lifetime >> 32),
                grace_s: seconds(lifetime),
                is_private,
                revalidates,
            },
        }
    }
}
