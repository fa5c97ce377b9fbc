//! What an object's requests save on average: the share of its size that the origin would send, and
//! the share of requests that find the copy still valid.
//!
//! Expiry that the proxy announced has no part in this, since [`super::Expiry`] predicts it.

/// The share of an object that the origin sends is stored in units of `1 / PARTS`.
const PARTS: u16 = 1 << 10;
/// That share is a moving average, in which the latest request has the weight `1 / SHARE_WINDOW`.
const SHARE_WINDOW: u32 = 16;

/// The cap on the count of recent hits. A further hit halves the count of invalidations instead.
const MAX_HITS: u16 = 7;
/// The cap on the count of recent invalidations. A further one halves the count of hits instead.
const MAX_INVALIDATIONS: u16 = 3;

/// The chance of a valid copy for an object without recent hits, by its invalidations. The last is low
/// enough that the most popular page which only ever changes ranks below ordinary objects.
const VALIDITY_WITHOUT_HITS: [f64; 4] = [1.0, 1.0 / 2.0, 1.0 / 16.0, 1.0 / 256.0];

/// From the lowest bit: ten for the parts of the object that the origin would not send, three for
/// the hits, and two for the invalidations. Snapshots hold these bits.
///
/// The default is an object that is fetched whole and was never invalidated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Payoff(pub u16);

impl Payoff {
    /// The unused bit, in which the history keeps a flag of its own.
    pub const SPARE: u16 = 1 << 15;

    fn of(unread: u16, hits: u16, invalidations: u16) -> Self {
        Self(unread + PARTS * (hits + (MAX_HITS + 1) * invalidations))
    }

    fn unread(self) -> u16 {
        self.0 % PARTS
    }

    fn hits(self) -> u16 {
        self.0 / PARTS % (MAX_HITS + 1)
    }

    fn invalidations(self) -> u16 {
        self.0 / PARTS / (MAX_HITS + 1) % (MAX_INVALIDATIONS + 1)
    }

    /// The share of the object's size that a hit saves, above 0 and up to 1.
    pub fn share(self) -> f64 {
        f64::from(PARTS - self.unread()) / f64::from(PARTS)
    }

    /// The chance that the next request finds the copy valid: `(hits + 1) / (hits + 1 + invalidations)`.
    #[inline]
    pub fn validity(self) -> f64 {
        match (self.hits(), self.invalidations()) {
            (_, 0) => 1.0,
            (0, lost) => VALIDITY_WITHOUT_HITS[usize::from(lost)],
            (hits, lost) => f64::from(hits + 1) / f64::from(hits + 1 + lost),
        }
    }

    /// Whether the object seems to change between any two requests.
    pub fn always_changes(self) -> bool {
        self.hits() == 0 && self.invalidations() > 1
    }

    /// The payoff after a request for which the origin would send `bytes` of `size`. `refs` requests
    /// came before it.
    #[inline]
    pub fn after_request(self, bytes: u64, size: u64, refs: u32) -> Self {
        let before = self.unread();
        if before == 0 && bytes >= size {
            return self;
        }
        let unread = size.saturating_sub(bytes) * u64::from(PARTS) / size.max(1);
        let unread = (unread as u16).min(PARTS - 1);
        // Rounded up, so that a steady share is reached and not only approached.
        let window = refs.saturating_add(1).min(SHARE_WINDOW) as u16;
        let step = unread.abs_diff(before).div_ceil(window);
        Self(if unread > before {
            self.0 + step
        } else {
            self.0 - step
        })
    }

    #[inline]
    pub fn after_hit(self) -> Self {
        match (self.hits(), self.invalidations()) {
            (MAX_HITS, lost) => Self::of(self.unread(), MAX_HITS, lost / 2),
            (hits, lost) => Self::of(self.unread(), hits + 1, lost),
        }
    }

    /// After the copy was replaced or purged without having expired.
    pub fn after_invalidation(self) -> Self {
        match (self.hits(), self.invalidations()) {
            (hits, MAX_INVALIDATIONS) => Self::of(self.unread(), hits / 2, MAX_INVALIDATIONS),
            (hits, lost) => Self::of(self.unread(), hits, lost + 1),
        }
    }

    /// The payoff after an eviction. If `refs` is a multiple of 8, one invalidation is forgotten, since
    /// a page that has stopped changing could otherwise never stay long enough to get a hit.
    pub fn after_eviction(self, refs: u32) -> Self {
        let forgotten = u16::from(refs.is_multiple_of(8));
        let lost = self.invalidations().saturating_sub(forgotten);
        Self::of(self.unread(), self.hits(), lost)
    }
}
