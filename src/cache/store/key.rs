//! Keys and their fingerprints.

use siphasher::sip::SipHasher13;

/// A 64-bit digest of a key. It is the same in every process and release, as snapshots and sampling
/// depend on it. It is SipHash, so that crafting many URLs with one digest is impractical.
pub fn fingerprint(bytes: &[u8]) -> u64 {
    SipHasher13::new().hash(bytes)
}

#[derive(Clone, Copy, Debug)]
pub struct Key<'a> {
    pub(in crate::cache) fingerprint: u64,
    pub(in crate::cache) bytes: &'a [u8],
}

impl<'a> Key<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self {
            fingerprint: fingerprint(bytes),
            bytes,
        }
    }

    /// A key for an anonymous cache, which tells objects apart by fingerprint alone.
    pub fn anonymous(fingerprint: u64) -> Self {
        Self {
            fingerprint,
            bytes: &[],
        }
    }
}
