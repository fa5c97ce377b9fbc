//! What a worker tells the cache manager of one request, and how that fits into a slot of the ring.

use std::num::NonZeroU32;

use evictd_plugin::{Digest, Lifetime, Name, Origin};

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
    /// A miss that was not stored, because its key has had fewer than `min_uses` requests.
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
    /// The origin has begun a reply that may be stored. The record holds a part of its name.
    FetchBegan,
    /// A fetch that `FetchBegan` announced has ended, and its outcome has been reported.
    FetchEnded,
    /// A background update has another key than the stale copy, which it therefore never refreshes.
    /// That is a known issue of nginx's `slice`.
    StrayUpdate,
}

impl Outcome {
    /// In the order of their discriminants.
    const ALL: [Self; 15] = [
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
        Self::FetchBegan,
        Self::FetchEnded,
        Self::StrayUpdate,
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
    /// Set only for [`Outcome::FetchBegan`], whose record holds nothing else but the key.
    pub name_part: Option<NamePart>,
}

/// Up to 32 bytes of a name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct NamePart {
    offset: u16,
    /// The length of the whole name.
    length: u16,
    text: [u8; 32],
}

impl NamePart {
    pub fn offset(&self) -> usize {
        self.offset.into()
    }

    pub fn bytes(&self) -> &[u8] {
        let left = usize::from(self.length.saturating_sub(self.offset));
        &self.text[..left.min(self.text.len())]
    }

    /// The length of the whole name, if this is its last part.
    pub fn name_length(&self) -> Option<usize> {
        Some(self.offset() + self.bytes().len()).filter(|&end| end == self.length.into())
    }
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
            name_part: None,
        }
    }

    /// The records that announce a fetch and carry its name.
    pub fn of_fetch(key: Digest, name: &Name) -> impl Iterator<Item = Self> {
        let name = name.bytes();
        (0..name.len().max(1)).step_by(32).map(move |offset| Self {
            name_part: Some(NamePart {
                offset: offset as u16,
                length: name.len() as u16,
                text: std::array::from_fn(|at| name.get(offset + at).copied().unwrap_or(0)),
            }),
            ..Self::new(key, Outcome::FetchBegan)
        })
    }

    #[inline]
    pub fn encode(&self) -> Words {
        let pair = |high: u32, low: u32| u64::from(high) << 32 | u64::from(low);
        let key = u128::from_le_bytes(self.key.0);
        if let Some(part) = self.name_part {
            let tagged = (self.outcome as u64) << 48 | pair(part.length.into(), part.offset.into());
            let text = |at: usize| u64::from_le_bytes(part.text.as_chunks().0[at]);
            return [
                key as u64,
                (key >> 64) as u64,
                tagged,
                text(0),
                text(1),
                text(2),
                text(3),
            ];
        }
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
        let key = Digest((u128::from(high) << 64 | u128::from(low)).to_le_bytes());
        let outcome = *Outcome::ALL.get(usize::from((tagged >> 48) as u8))?;
        if outcome == Outcome::FetchBegan {
            let text = [room, fetch, fresh, stale].map(u64::to_le_bytes);
            let name_part = Some(NamePart {
                offset: tagged as u16,
                length: (tagged >> 32) as u16,
                text: text.as_flattened().try_into().ok()?,
            });
            return Some(Self {
                name_part,
                ..Self::new(key, outcome)
            });
        }
        Some(Self {
            key,
            outcome,
            name_part: None,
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
        let name = Name::new(&[b'x'; 70]);
        for part in Record::of_fetch(key, &name) {
            assert_eq!(Record::decode(part.encode()), Some(part));
        }
        for outcome in Outcome::ALL
            .into_iter()
            .filter(|&it| it != Outcome::FetchBegan)
        {
            let full = Record {
                key,
                outcome,
                is_background: true,
                bytes: LOW_48_BITS,
                size: LOW_48_BITS - 1,
                min_uses: u16::MAX,
                latency_ms: u32::MAX,
                name_part: None,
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
