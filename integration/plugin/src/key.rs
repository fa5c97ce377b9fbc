//! The key by which a proxy identifies an object.

use std::hash::Hash;
use std::sync::Arc;

pub trait Key: Clone + Eq + Hash + Send + 'static {
    /// The key as written in the protocol.
    fn text(&self) -> impl AsRef<[u8]>;

    /// The inverse of [`Key::text`]. Returns `None` for text that no key produces.
    fn parse(text: &[u8]) -> Option<Self>;
}

/// Sixteen bytes, written in hexadecimal as the proxy itself prints them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct Digest<const UPPER_CASE: bool = false>(pub [u8; 16]);

impl<const UPPER_CASE: bool> Key for Digest<UPPER_CASE> {
    fn text(&self) -> impl AsRef<[u8]> {
        let digits = if UPPER_CASE {
            b"0123456789ABCDEF"
        } else {
            b"0123456789abcdef"
        };
        std::array::from_fn::<u8, 32, _>(|at| {
            let shift = if at % 2 == 0 { 4 } else { 0 };
            digits[usize::from(self.0[at / 2] >> shift & 0xf)]
        })
    }

    fn parse(text: &[u8]) -> Option<Self> {
        hex(text, 32).map(|number| Self(number.to_be_bytes()))
    }
}

/// Parses a number of exactly `digits` hexadecimal digits, at most 32. Unlike `from_str_radix`, it
/// accepts no sign.
pub fn hex(word: &[u8], digits: usize) -> Option<u128> {
    let add = |sum: u128, byte: &u8| Some(sum << 4 | u128::from(char::from(*byte).to_digit(16)?));
    (word.len() == digits).then(|| word.iter().try_fold(0, add))?
}

/// A key that is its own text, which must be valid in the protocol.
impl Key for Arc<[u8]> {
    fn text(&self) -> impl AsRef<[u8]> {
        &**self
    }

    fn parse(text: &[u8]) -> Option<Self> {
        Some(text.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_digest_reads_as_its_proxy_prints_it() {
        let text = b"1A202B15CC560684CC34610FEC6ED8B1";
        let key = Digest::<true>::parse(text).unwrap();
        assert_eq!((key.0[0], key.0[15]), (0x1a, 0xb1));
        assert_eq!(key.text().as_ref(), text);
        assert_eq!(
            Digest::<false>(key.0).text().as_ref(),
            text.to_ascii_lowercase()
        );
        assert_eq!(Digest::<true>::parse(&text[1..]), None);
        assert_eq!(
            Digest::<true>::parse(b"+A202B15CC560684CC34610FEC6ED8B1"),
            None
        );
    }
}
