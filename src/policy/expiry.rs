//! For how long a stored copy is fresh, and for how long it is then still of use, packed in seven
//! bytes.

use evictd_protocol::Lifetime;

/// The unit, in milliseconds, of the time at which freshness ends. 32 bits of it reach eight years
/// either way from now.
const UNIT_MS: u64 = 125;

/// Spans above this number of seconds, a year, count as endless.
const LONGEST_SECONDS: f32 = 365.0 * 86_400.0;
/// Spans below this number of seconds count as zero.
const SHORTEST_SECONDS: f32 = 1.0 / 16.0;

/// A span of time as a small floating-point number. Code 0 is unused, 1 is no time, and the highest
/// is endless.
struct Span {
    shift: u32,
    bits: u32,
    mantissa_bits: u32,
}

/// The freshness lifetime, accurate to 6%. Only the shadows' own copies depend on it: a stored copy's
/// end of freshness is exact to a unit.
const TTL: Span = Span {
    shift: 32,
    bits: 8,
    mantissa_bits: 3,
};
/// The time for which a stale copy may be served, accurate to 12%.
const GRACE: Span = Span {
    shift: 40,
    bits: 7,
    mantissa_bits: 2,
};
/// The time for which a stale copy may be revalidated, accurate to 12%.
const REVALIDATE: Span = Span {
    shift: 47,
    bits: 7,
    mantissa_bits: 2,
};

/// Set if the origin sent a new version at the copy's last revalidation.
const CHANGED: u64 = 1 << 54;
/// Set if the origin answered 304 at the copy's last revalidation.
const UNCHANGED: u64 = 1 << 55;

impl Span {
    fn endless(&self) -> u64 {
        (1 << self.bits) - 1
    }

    fn encode(&self, seconds: f32) -> u64 {
        let dropped = f32::MANTISSA_DIGITS - 1 - self.mantissa_bits;
        let code = match seconds {
            _ if seconds > LONGEST_SECONDS => self.endless(),
            _ if seconds >= SHORTEST_SECONDS => {
                let above = seconds.to_bits() - SHORTEST_SECONDS.to_bits();
                2 + u64::from((above + (1 << (dropped - 1))) >> dropped)
            }
            _ => 1,
        };
        code << self.shift
    }

    /// Infinite for an endless span, and for one that was never given.
    #[inline]
    fn ms(&self, word: u64) -> f64 {
        let dropped = f32::MANTISSA_DIGITS - 1 - self.mantissa_bits;
        match word >> self.shift & self.endless() {
            1 => 0.0,
            code if code == 0 || code == self.endless() => f64::INFINITY,
            code => {
                let bits = SHORTEST_SECONDS.to_bits() + ((code as u32 - 2) << dropped);
                f64::from(f32::from_bits(bits)) * 1e3
            }
        }
    }
}

/// What the proxy can do with a copy at some moment.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Freshness {
    pub is_fresh: bool,
    /// Fresh, or within its grace.
    pub may_serve: bool,
    /// Stale, and good for a conditional request.
    pub may_revalidate: bool,
}

impl Freshness {
    pub fn is_useless(self) -> bool {
        !self.may_serve && !self.may_revalidate
    }
}

/// From the lowest bit: 32 for the end of freshness, or for the time of the fetch where it has none;
/// then the three spans and the two flags above. Snapshots hold these bits. The default is a copy of unknown lifetime, which counts as fresh.
///
/// Two copies of an object with equal expiries were fetched together, or both have no known lifetime.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Expiry(pub u64);

impl Expiry {
    pub const BYTES: usize = 7;

    #[inline]
    pub fn new(lifetime: Option<Lifetime>, now_ms: u64) -> Self {
        let Some(lifetime) = lifetime else {
            return Self::default();
        };
        let spans = TTL.encode(lifetime.ttl)
            | GRACE.encode(lifetime.grace)
            | REVALIDATE.encode(lifetime.revalidate);
        let left = (lifetime.ttl - lifetime.age).max(-LONGEST_SECONDS);
        Self(spans).ending(now_ms, f64::from(left) * 1e3)
    }

    /// The expiry of a copy with the same lifetime that is fetched at `now_ms`.
    pub fn renewed(self, now_ms: u64) -> Self {
        self.ending(now_ms, TTL.ms(self.0))
    }

    fn ending(self, now_ms: u64, left_ms: f64) -> Self {
        if !self.is_known() {
            return self;
        }
        let left_ms = if TTL.ms(self.0).is_infinite() {
            0.0
        } else {
            left_ms
        };
        let units = |ms: f64| ms / UNIT_MS as f64;
        // A copy that has no time left must not be rounded up to being fresh.
        let end = match left_ms > 0.0 {
            true => units(now_ms as f64 + left_ms).round(),
            false => units(now_ms as f64 + left_ms).floor(),
        };
        Self(self.0 >> 32 << 32 | u64::from(end as i64 as u32))
    }

    pub fn is_known(self) -> bool {
        self.0 != 0
    }

    /// Whether the two were fetched at most `ms` apart, provided that their lifetimes are the same.
    pub fn is_within(self, other: Self, ms: u64) -> bool {
        let units = (self.0 as u32).wrapping_sub(other.0 as u32) as i32;
        self.is_known() && other.is_known() && u64::from(units.unsigned_abs()) * UNIT_MS <= ms
    }

    /// Whether it was stale as it arrived.
    pub fn is_never_fresh(self) -> bool {
        TTL.ms(self.0) == 0.0
    }

    pub fn has_validator(self) -> bool {
        self.is_known() && REVALIDATE.ms(self.0) > 0.0
    }

    /// Whether the origin answered 304 the last time, if it has been asked.
    pub fn was_unchanged(self) -> Option<bool> {
        (self.0 & (CHANGED | UNCHANGED) != 0).then_some(self.0 & UNCHANGED != 0)
    }

    pub fn after_revalidation(self, was_unchanged: bool) -> Self {
        let flag = if was_unchanged { UNCHANGED } else { CHANGED };
        Self(self.0 | if self.is_known() { flag } else { 0 })
    }

    /// The times in milliseconds at which freshness, grace and revalidation end.
    #[inline]
    fn ends(self, now_ms: u64) -> [f64; 3] {
        if TTL.ms(self.0).is_infinite() {
            return [f64::INFINITY; 3];
        }
        let now = now_ms / UNIT_MS;
        let ahead = (self.0 as u32).wrapping_sub(now as u32) as i32;
        let end = (now as f64 + f64::from(ahead)) * UNIT_MS as f64;
        [end, end + GRACE.ms(self.0), end + REVALIDATE.ms(self.0)]
    }

    #[inline]
    pub fn at(self, now_ms: u64) -> Freshness {
        let [is_fresh, may_serve, is_kept] = self.ends(now_ms).map(|end| (now_ms as f64) < end);
        Freshness {
            is_fresh,
            may_serve,
            may_revalidate: is_kept && !is_fresh,
        }
    }

    /// The first time after `now_ms` at which its [`Freshness`] is another.
    #[inline]
    pub fn next_change(self, now_ms: u64) -> Option<u64> {
        let ends = self.ends(now_ms).into_iter();
        let later = ends.filter(|&end| end.is_finite() && end > now_ms as f64);
        later.map(|end| end.ceil() as u64).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lifetime(ttl: f32, age: f32, grace: f32, revalidate: f32) -> Option<Lifetime> {
        Some(Lifetime {
            ttl,
            age,
            grace,
            revalidate,
        })
    }

    #[test]
    fn a_copy_is_fresh_then_served_stale_then_only_revalidated_then_useless() {
        // The second time lies just before the 32 bits wrap.
        for now in [1000, (3 << 32) * UNIT_MS - 1000] {
            let expiry = Expiry::new(lifetime(12.0, 2.0, 5.0, 20.0), now);
            let changes = std::iter::successors(Some(now), |&at| expiry.next_change(at));
            let stages: Vec<_> = changes
                .map(|at| (at - now, expiry.at(at)))
                .map(|(ms, it)| (ms, it.is_fresh, it.may_serve, it.may_revalidate))
                .collect();
            assert_eq!(
                stages,
                [
                    (0, true, true, false),
                    (10_000, false, true, true),
                    (15_000, false, false, true),
                    (30_000, false, false, false),
                ]
            );
            assert_eq!(expiry.renewed(now).next_change(now), Some(now + 12_000));
        }
    }

    #[test]
    fn extreme_lifetimes_keep_their_meaning_and_their_seven_bytes() {
        let now = 1_800_000_000_100;
        for (ttl, age, is_fresh) in [
            (0.0, 0.0, false),
            (1.0, f32::INFINITY, false),
            (LONGEST_SECONDS, 0.0, true),
            (f32::MAX, 0.0, true),
            (f32::INFINITY, f32::INFINITY, true),
        ] {
            let expiry = Expiry::new(lifetime(ttl, age, 0.0, ttl), now).after_revalidation(true);
            assert_eq!(expiry.at(now).is_fresh, is_fresh, "{ttl} {age}");
            assert_eq!(expiry.0 >> (8 * Expiry::BYTES), 0);
        }
        assert!(Expiry::default().at(u64::MAX).is_fresh);
    }
}
