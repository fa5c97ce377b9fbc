//! What a worker tells the cache manager of one request, and how that fits into a slot of the ring.

use std::num::NonZeroU32;

use evictd_plugin::{Digest, Lifetime, Origin};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    /// Served from the cache, fresh or while it is being updated.
    Hit,
    /// A hit on a range that a miss would not have stored, by `proxy_cache_max_range_offset`.
    FarRangeHit,
    /// Served stale, because the origin failed.
    HitOnError,
    Stored,
    /// The origin answered 304.
    Revalidated,
    /// A miss that was not stored, because it came before the request that `min_uses` asks for.
    Scarce,
    /// A miss whose reply nginx would not store.
    Passed,
    /// A miss that the origin failed.
    Failed,
    /// A request for a variant has read the file of the main key, without which it is not found.
    MainKeyRead,
    /// A request has read a file that the cache loader has not reached yet.
    Found,
    /// A request has found no file where the zone counts one.
    Lost,
    /// `proxy_cache_bypass` has stored a reply, replacing any cached copy.
    Bypassed,
}

impl Outcome {
    /// In the order of their discriminants.
    const ALL: [Self; 12] = [
        Self::Hit,
        Self::FarRangeHit,
        Self::HitOnError,
        Self::Stored,
        Self::Revalidated,
        Self::Scarce,
        Self::Passed,
        Self::Failed,
        Self::MainKeyRead,
        Self::Found,
        Self::Lost,
        Self::Bypassed,
    ];
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Record {
    pub key: Digest,
    pub outcome: Outcome,
    /// The fetch was a background update, whose client has been reported as a hit.
    pub is_background: bool,
    /// The body that the origin sent, or for a hit would have sent. Below 2^48.
    pub bytes: u64,
    /// The room that the file takes or would take; 0 if that is not known. Below 2^48.
    pub size: u64,
    /// `proxy_cache_min_uses` of the request's location.
    pub min_uses: u16,
    pub latency_ms: u32,
    pub origin: Option<Origin>,
    pub lifetime: Option<Lifetime>,
}

/// An encoded record. With its checksum it fills one cache line.
pub type Words = [u64; 7];

/// The mask of a size. The bits above it hold the outcome and flags, or `min_uses`.
const LOW_48_BITS: u64 = (1 << 48) - 1;
/// The flag for `Record::is_background`, in the third word.
const BACKGROUND: u64 = 1 << 56;
/// The flag for a record with a lifetime, in the third word.
const HAS_LIFETIME: u64 = 1 << 57;

impl Record {
    pub fn new(key: Digest, outcome: Outcome) -> Self {
        Self {
            key,
            outcome,
            is_background: false,
            bytes: 0,
            size: 0,
            min_uses: 0,
            latency_ms: 0,
            origin: None,
            lifetime: None,
        }
    }

    #[inline]
    pub fn encode(&self) -> Words {
        let pair = |high: u32, low: u32| u64::from(high) << 32 | u64::from(low);
        let key = u128::from_le_bytes(self.key.0);
        let flags = (u64::from(self.is_background) * BACKGROUND)
            | (u64::from(self.lifetime.is_some()) * HAS_LIFETIME);
        let lifetime = self.lifetime.unwrap_or_default();
        [
            key as u64,
            (key >> 64) as u64,
            flags | (self.outcome as u64) << 48 | self.bytes.min(LOW_48_BITS),
            u64::from(self.min_uses) << 48 | self.size.min(LOW_48_BITS),
            pair(self.origin.map_or(0, |it| it.0.get()), self.latency_ms),
            pair(lifetime.ttl.to_bits(), lifetime.age.to_bits()),
            pair(lifetime.grace.to_bits(), lifetime.revalidate.to_bits()),
        ]
    }

    pub fn decode([low, high, tagged, room, fetch, fresh, stale]: Words) -> Option<Self> {
        let seconds = |word: u64| f32::from_bits(word as u32);
        Some(Self {
            key: Digest((u128::from(high) << 64 | u128::from(low)).to_le_bytes()),
            outcome: *Outcome::ALL.get(usize::from((tagged >> 48) as u8))?,
            is_background: tagged & BACKGROUND != 0,
            bytes: tagged & LOW_48_BITS,
            size: room & LOW_48_BITS,
            min_uses: (room >> 48) as u16,
            latency_ms: fetch as u32,
            origin: NonZeroU32::new((fetch >> 32) as u32).map(Origin),
            lifetime: (tagged & HAS_LIFETIME != 0).then(|| Lifetime {
                ttl: seconds(fresh >> 32),
                age: seconds(fresh),
                grace: seconds(stale >> 32),
                revalidate: seconds(stale),
            }),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_outcome_is_decoded_as_it_was_encoded_with_all_its_fields_and_with_none() {
        let key = Digest(std::array::from_fn(|at| 200 + at as u8));
        for outcome in Outcome::ALL {
            let full = Record {
                key,
                outcome,
                is_background: true,
                bytes: LOW_48_BITS,
                size: LOW_48_BITS - 1,
                min_uses: u16::MAX,
                latency_ms: u32::MAX,
                origin: Origin::named(b"example.com"),
                lifetime: Some(Lifetime {
                    ttl: 1.5,
                    age: 2.0,
                    grace: 30.0,
                    revalidate: f32::INFINITY,
                }),
            };
            for record in [full, Record::new(key, outcome)] {
                assert_eq!(Record::decode(record.encode()), Some(record));
            }
        }
    }
}
