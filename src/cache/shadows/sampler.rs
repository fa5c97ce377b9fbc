//! Spatial hash sampling, which keeps the shadows small however large the cache is. See Waldspurger and
//! others, "Efficient MRC Construction with SHARDS" (2015) and "Cache Modeling and Optimization using
//! Miniature Simulations" (2017).
//!
//! A key is sampled or not by its fingerprint. A small object is taken with probability `2^-shift`, and
//! has the weight `2^shift`: its room and its hits are multiplied by that. Larger objects are taken
//! more often and weigh less, or one huge object, in or out by chance, would decide the byte figures.

/// The sampling rate halves when a shadow holds more objects than this.
const MAX_SHADOW_OBJECTS: usize = 4096;

/// The most objects in a shadow of a cache in front of another. Its misses do not reach the origin, so its
/// figures need less precision, and it is usually small enough that its shadows would see every request.
const MAX_FRONT_SHADOW_OBJECTS: usize = 256;

/// The highest `shift`: the bits of a fingerprint that neither the history nor the error groups use.
const MAX_SHIFT: u8 = 24;

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Sampler {
    pub shift: u8,
    /// Sizes of this bit length and above are always taken.
    pub whole_bits: u8,
}

impl Sampler {
    pub fn new(shift: u8, whole_bits: u8) -> Self {
        Self {
            shift: shift.min(MAX_SHIFT),
            whole_bits,
        }
    }

    /// The binary logarithm of the weight of an object of this size.
    fn level(self, size: u64) -> u32 {
        let size_bits = u64::BITS - size.leading_zeros();
        u32::from(self.whole_bits)
            .saturating_sub(size_bits)
            .min(self.shift.into())
    }

    pub fn takes(self, fingerprint: u64, size: u64) -> bool {
        (fingerprint >> 8).trailing_zeros() >= self.level(size)
    }

    pub fn selects_other_keys_than(self, other: Self) -> bool {
        self != other && self.shift.max(other.shift) > 0
    }

    pub fn weight(self, size: u64) -> f64 {
        f64::from(1u32 << self.level(size))
    }

    /// The room that an object takes in a shadow.
    pub fn load(self, size: u64) -> u128 {
        u128::from(size) << self.level(size)
    }

    /// The sampler for a cache of `bytes` whose largest shadow now holds `objects`. Each change
    /// disturbs the shadows, so the thresholds have hysteresis.
    pub fn fitted(
        self,
        bytes: u64,
        objects: usize,
        shadows_are_full: bool,
        is_front: bool,
    ) -> Self {
        let limit = if is_front {
            MAX_FRONT_SHADOW_OBJECTS
        } else {
            MAX_SHADOW_OBJECTS
        };
        let shift = match objects {
            _ if objects > limit => self.shift + 1,
            _ if objects < limit / 4 && shadows_are_full => self.shift.saturating_sub(1),
            _ => self.shift,
        };
        // Objects above about `2 * bytes / limit` are always taken.
        let ideal = (u64::BITS - bytes.leading_zeros()).saturating_sub(limit.ilog2() - 1) as u8 + 1;
        let keep = shift == self.shift && (ideal..=ideal + 1).contains(&self.whole_bits);
        Self::new(shift, if keep { self.whole_bits } else { ideal })
    }

    /// The sampler for shadows that are about to be filled from a cache of this size.
    pub fn for_cache(bytes: u64, objects: usize) -> Self {
        let shift = (objects / (MAX_SHADOW_OBJECTS / 2))
            .checked_ilog2()
            .map_or(0, |log| log + 1);
        Self::new(shift as u8, 0).fitted(bytes, 0, false, false)
    }
}
