//! Splits a line into words, and validates and converts them.

use crate::{
    MAX_CACHE_NAME_BYTES, MAX_KEY_BYTES, MAX_LATENCY_MS, MAX_REASON_BYTES, MAX_SIZE_BYTES,
    Malformed,
};

/// Whether `key` is 1 to 8192 bytes without spaces or control characters.
#[inline]
pub fn is_valid_key(key: &[u8]) -> bool {
    (1..=MAX_KEY_BYTES).contains(&key.len()) && graphic_prefix(key) == key.len()
}

/// Whether `name` is 1 to 128 bytes of `A-Za-z0-9._:/@-`.
pub fn is_valid_cache_name(name: &str) -> bool {
    (1..=MAX_CACHE_NAME_BYTES).contains(&name.len())
        && name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"._:/@-".contains(&byte))
}

/// The number of bytes before the first space or control character.
///
/// Keys are most of the traffic, so this finds a key's end and validates it in one pass, eight
/// bytes at a time (SWAR). A borrow in the subtraction can flag a valid byte, but only above a
/// correctly flagged one, and the lowest flag is the one used.
#[inline]
fn graphic_prefix(bytes: &[u8]) -> usize {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    let below = |word: u64, limit: u64| word.wrapping_sub(ONES * limit) & !word & (ONES * 0x80);
    let (chunks, tail) = bytes.as_chunks::<8>();
    for (index, chunk) in chunks.iter().enumerate() {
        let word = u64::from_le_bytes(*chunk);
        let stops = below(word, 0x21) | below(word ^ (ONES * 0x7f), 1);
        if stops != 0 {
            return index * 8 + stops.trailing_zeros() as usize / 8;
        }
    }
    chunks.len() * 8
        + tail
            .iter()
            .take_while(|&&byte| byte > b' ' && byte != 0x7f)
            .count()
}

/// Splits `name=value`. A field's name has no colon, so a spec such as `luv:lambda=1` is not a
/// field.
#[inline]
pub(crate) fn split_field(word: &[u8]) -> Option<(&[u8], &[u8])> {
    let end = word.iter().position(|&byte| byte == b'=' || byte == b':')?;
    (end > 0 && word[end] == b'=').then(|| (&word[..end], &word[end + 1..]))
}

/// Parses an unsigned integer of decimal digits only: no sign, no exponent.
#[inline]
pub(crate) fn whole(word: &[u8]) -> Option<u64> {
    if word.is_empty() {
        return None;
    }
    word.iter().try_fold(0u64, |sum, byte| {
        let digit = char::from(*byte).to_digit(10)?;
        sum.checked_mul(10)?.checked_add(digit.into())
    })
}

#[inline]
pub(crate) fn checked_size(size: u64) -> Result<u64, Malformed> {
    if size <= MAX_SIZE_BYTES {
        Ok(size)
    } else {
        Err(Malformed::SIZE)
    }
}

#[inline]
pub(crate) fn checked_latency(ms: f32) -> Result<f32, Malformed> {
    // `abs` turns -0.0 into 0.0.
    if (0.0..=MAX_LATENCY_MS).contains(&ms) {
        Ok(ms.abs())
    } else {
        Err(Malformed::LATENCY)
    }
}

#[inline]
pub(crate) fn latency(word: &[u8]) -> Result<f32, Malformed> {
    let ms = str::from_utf8(word).ok().and_then(|text| text.parse().ok());
    checked_latency(ms.ok_or(Malformed::LATENCY)?)
}

#[inline]
pub(crate) fn checked_seconds(seconds: f32) -> Result<f32, Malformed> {
    match seconds >= 0.0 {
        true => Ok(seconds.abs()),
        false => Err(Malformed::SECONDS),
    }
}

#[inline]
pub(crate) fn seconds(word: &[u8]) -> Result<f32, Malformed> {
    let seconds = str::from_utf8(word).ok().and_then(|text| text.parse().ok());
    checked_seconds(seconds.ok_or(Malformed::SECONDS)?)
}

pub(crate) fn checked_reason(text: &[u8]) -> Result<&str, Malformed> {
    let is_printable = text.iter().all(|byte| (b' '..=b'~').contains(byte));
    (str::from_utf8(text).ok())
        .filter(|_| is_printable && text.len() <= MAX_REASON_BYTES)
        .ok_or(Malformed::REASON)
}

/// The part of a line that has not been read yet.
#[derive(Clone, Copy)]
pub(crate) struct Words<'a>(pub &'a [u8]);

impl<'a> Words<'a> {
    #[inline]
    pub fn rest(&mut self) -> &'a [u8] {
        while let [b' ', rest @ ..] = self.0 {
            self.0 = rest;
        }
        self.0
    }

    #[inline]
    pub fn key(&mut self) -> Result<&'a [u8], Malformed> {
        let line = self.rest();
        let (key, rest) = line.split_at(graphic_prefix(line));
        self.0 = rest;
        let ends_cleanly = matches!(rest, [] | [b' ', ..]);
        if ends_cleanly && (1..=MAX_KEY_BYTES).contains(&key.len()) {
            Ok(key)
        } else {
            Err(Malformed::KEY)
        }
    }

    #[inline]
    pub fn whole(&mut self) -> Option<u64> {
        self.next().and_then(whole)
    }

    #[inline]
    pub fn size(&mut self) -> Result<u64, Malformed> {
        checked_size(self.whole().ok_or(Malformed::SIZE)?)
    }

    /// Passes each remaining word to `take` as a name and a value.
    #[inline]
    pub fn fields(
        self,
        mut take: impl FnMut(&[u8], &'a [u8]) -> Result<(), Malformed>,
    ) -> Result<(), Malformed> {
        const LEFT_OVER: Malformed =
            Malformed::syntax("too many arguments: only name=value fields may follow");
        for word in self {
            let (name, value) = split_field(word).ok_or(LEFT_OVER)?;
            take(name, value)?;
        }
        Ok(())
    }

    /// Finishes a request that defines no fields. Unknown fields may still follow.
    #[inline]
    pub fn end<T>(self, request: T) -> Result<T, Malformed> {
        self.fields(|_, _| Ok(())).map(|()| request)
    }
}

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let line = self.rest();
        let end = line
            .iter()
            .position(|&byte| byte == b' ')
            .unwrap_or(line.len());
        let (word, rest) = line.split_at(end);
        self.0 = rest;
        (end > 0).then_some(word)
    }
}
