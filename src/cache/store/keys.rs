//! Each object's key, by id.
//!
//! The plugins' keys are digests of 16 bytes in hexadecimal. Those are held as the 16 bytes, and any
//! other key as text in the arena.

use std::ops::Deref;

use super::arena::Arena;
use super::key::{Key, fingerprint};
use crate::memory::prefetch;
use crate::policy::Id;

/// A digest, or [`IN_ARENA`] and a handle.
type Cell = [u8; 16];
type Digits = [u8; 32];

/// The first bytes of a cell whose key is in the arena. A digest that happens to start with them is
/// held as text.
const IN_ARENA: [u8; 8] = *b"\xffin text";

pub enum Keys {
    /// The keys of an anonymous table, which are only fingerprints.
    Fingerprints(Vec<u64>),
    Full(Full),
}

#[derive(Default)]
pub struct Full {
    cells: Vec<Cell>,
    arena: Arena,
    /// One proxy writes all its digests in one case, so the first decides for the cells.
    is_upper_case: bool,
    digests: usize,
}

/// A key as the proxy wrote it.
pub enum Text<'a> {
    Held(&'a [u8]),
    Hex(Digits),
}

impl Deref for Text<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Held(bytes) => bytes,
            Self::Hex(digits) => digits,
        }
    }
}

#[inline]
fn to_hex(digest: &Cell, is_upper_case: bool) -> Digits {
    let to_letters = if is_upper_case { b'A' } else { b'a' } - b'9' - 1;
    let mut digits = [0; 32];
    for (pair, byte) in digits.as_chunks_mut().0.iter_mut().zip(digest) {
        *pair = (u16::from(byte >> 4) | u16::from(byte & 15) << 8).to_le_bytes();
    }
    for digit in &mut digits {
        *digit += b'0' + if *digit > 9 { to_letters } else { 0 };
    }
    digits
}

/// The inverse of [`to_hex`] in either case, and nonsense for any other text.
#[inline]
fn from_hex(digits: &Digits) -> Cell {
    let mut digest = [0; 16];
    for (byte, pair) in digest.iter_mut().zip(digits.as_chunks().0) {
        let pair = u16::from_le_bytes(*pair);
        let values = (pair & 0x0f0f) + (pair >> 6 & 0x0101) * 9;
        *byte = (values << 4 | values >> 8) as u8;
    }
    digest
}

fn handle_in(cell: &Cell) -> Option<u64> {
    Some(u64::from_le_bytes(
        cell.strip_prefix(&IN_ARENA)?.try_into().ok()?,
    ))
}

fn put<T>(column: &mut Vec<T>, id: Id, value: T) {
    match column.get_mut(id as usize) {
        Some(place) => *place = value,
        None => column.push(value),
    }
}

impl Full {
    fn store(&mut self, key: &[u8]) -> Cell {
        if let Ok(digits) = key.try_into() {
            if self.digests == 0 {
                self.is_upper_case = key.iter().any(u8::is_ascii_uppercase);
            }
            let digest = from_hex(digits);
            if to_hex(&digest, self.is_upper_case) == *digits && handle_in(&digest).is_none() {
                self.digests += 1;
                return digest;
            }
        }
        bytemuck::cast([IN_ARENA, self.arena.store(key).to_le_bytes()])
    }

    #[inline]
    fn text(&self, id: Id) -> Text<'_> {
        let cell = &self.cells[id as usize];
        match handle_in(cell) {
            Some(handle) => Text::Held(self.arena.get(handle)),
            None => Text::Hex(to_hex(cell, self.is_upper_case)),
        }
    }
}

impl Keys {
    /// `id` is one that was released, or the next that was never used.
    #[inline]
    pub fn store(&mut self, id: Id, key: Key) {
        match self {
            Self::Fingerprints(column) => put(column, id, key.fingerprint),
            Self::Full(full) => {
                let cell = full.store(key.bytes);
                put(&mut full.cells, id, cell);
            }
        }
    }

    #[inline]
    pub fn release(&mut self, id: Id) {
        if let Self::Full(full) = self {
            match handle_in(&full.cells[id as usize]) {
                Some(handle) => full.arena.release(handle),
                None => full.digests -= 1,
            }
        }
    }

    #[inline]
    pub fn is(&self, id: Id, key: Key) -> bool {
        match self {
            Self::Fingerprints(column) => column[id as usize] == key.fingerprint,
            Self::Full(full) => match full.text(id) {
                Text::Held(bytes) => bytes == key.bytes,
                Text::Hex(digits) => digits == key.bytes,
            },
        }
    }

    /// Empty in an anonymous table.
    #[inline]
    pub fn text(&self, id: Id) -> Text<'_> {
        match self {
            Self::Fingerprints(_) => Text::Held(&[]),
            Self::Full(full) => full.text(id),
        }
    }

    #[inline]
    pub fn fingerprint(&self, id: Id) -> u64 {
        match self {
            Self::Fingerprints(column) => column[id as usize],
            Self::Full(full) => fingerprint(&full.text(id)),
        }
    }

    pub fn prefetch(&self, id: Id) {
        match self {
            Self::Fingerprints(column) => prefetch(column, id as usize),
            Self::Full(full) => prefetch(&full.cells, id as usize),
        }
    }

    /// Prefetches a key's text in the arena. Call once its cell has been prefetched.
    pub fn prefetch_text(&self, id: Id) {
        if let Self::Full(full) = self
            && let Some(handle) = handle_in(&full.cells[id as usize])
        {
            let text = full.arena.get(handle);
            prefetch(text, 0);
            prefetch(text, text.len().saturating_sub(1));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holding(texts: &[Vec<u8>]) -> (Keys, usize) {
        let mut keys = Keys::Full(Full::default());
        (0..)
            .zip(texts)
            .for_each(|(id, text)| keys.store(id, Key::new(text)));
        let is_packed = |id: &Id| matches!(keys.text(*id), Text::Hex(_));
        let packed = (0..texts.len() as Id).filter(is_packed).count();
        (keys, packed)
    }

    #[test]
    fn digests_of_either_case_need_no_text() {
        let mut random = fastrand::Rng::with_seed(1);
        let lower: Vec<_> = (0..1000)
            .map(|_| format!("{:032x}", random.u128(..)).into_bytes())
            .collect();
        let upper: Vec<_> = lower.iter().map(|it| it.to_ascii_uppercase()).collect();
        assert_eq!([holding(&lower).1, holding(&upper).1], [1000, 1000]);
    }

    #[test]
    fn every_key_comes_back_as_it_was_and_is_no_other() {
        let digest = *b"0123456789abcdef0123456789abcdef";
        let mut texts = vec![
            digest.to_ascii_uppercase(),
            digest[1..].to_vec(),
            to_hex(&bytemuck::cast([IN_ARENA; 2]), false).to_vec(),
        ];
        for (at, byte) in [0, 31]
            .into_iter()
            .flat_map(|at| (0..=255).map(move |byte| (at, byte)))
        {
            let mut text = digest.to_vec();
            text[at] = byte;
            texts.push(text);
        }
        texts.sort();
        texts.dedup();
        for _ in 0..2 {
            let (keys, _) = holding(&texts);
            for (id, text) in (0..).zip(&texts) {
                assert_eq!(keys.text(id)[..], text[..]);
                assert_eq!(keys.fingerprint(id), fingerprint(text));
                let same = texts.iter().filter(|other| keys.is(id, Key::new(other)));
                assert!(same.eq([text]));
            }
            texts.reverse();
        }
    }
}
