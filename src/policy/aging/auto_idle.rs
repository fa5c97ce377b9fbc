//! What `idle=auto` comes to: the cache's turnover, or longer while long waits still end in hits.
//!
//! The turnover alone would cut the counts that steady traffic lives on. The waits alone would cut
//! what even LRU still holds. When the hot set is replaced, the long waits stop at once.

/// The share of hits that may come after a longer wait than the usual longest.
const RARE: f64 = 0.01;

/// The figures are halved this often in a turnover, but only after enough evictions to trust.
const HALVINGS_A_TURNOVER: u64 = 4;
const LEAST_EVICTIONS_A_HALVING: u64 = 256;

/// One for each bit length of a wait.
const CLASSES: usize = 65;

pub struct AutoIdle {
    /// Ticks in which the cache evicts as many objects as it holds; 0 until that is known.
    turnover: u64,
    /// The clock at the first eviction since the latest halving, and the evictions since.
    since: u64,
    evictions: u64,
    hits_by_wait: [u64; CLASSES],
}

impl AutoIdle {
    pub const WORDS: usize = 3 + CLASSES;

    pub fn new() -> Self {
        Self::from_words(&[0; Self::WORDS])
    }

    #[inline]
    pub fn hit_after(&mut self, wait: u64) {
        let hits = &mut self.hits_by_wait[(u64::BITS - wait.leading_zeros()) as usize];
        *hits = hits.saturating_add(1);
    }

    pub fn evicted(&mut self, residents: u64, clock: u64) {
        if self.evictions == 0 {
            self.since = clock;
        }
        self.evictions = self.evictions.saturating_add(1);
        if self.evictions > (residents / HALVINGS_A_TURNOVER).max(LEAST_EVICTIONS_A_HALVING) {
            let ticks = clock.saturating_sub(self.since) as f64;
            // A trim of many objects at once says nothing: no cache turns over faster than it fills.
            let ticks_an_eviction = (ticks / self.evictions as f64).max(1.0);
            self.turnover = (residents as f64 * ticks_an_eviction) as u64;
            self.evictions = 0;
            self.hits_by_wait.iter_mut().for_each(|hits| *hits /= 2);
        }
    }

    pub fn turnover(&self) -> Option<u64> {
        (self.turnover > 0).then_some(self.turnover)
    }

    /// In ticks. A cache that evicts nothing has no pollution to fear, and so no limit.
    pub fn limit(&self) -> Option<u64> {
        let hits = self.hits_by_wait.map(|hits| hits as f64);
        let mut rare = RARE * hits.iter().sum::<f64>();
        let usual_longest = (0..CLASSES).rev().find_map(|class| {
            rare -= hits[class];
            // The waits of a class are taken to be evenly spread on a logarithmic scale.
            (rare < 0.0).then(|| (class as f64 - 1.0 - rare / hits[class]).exp2())
        });
        // Twice, so that the waits can be seen to grow.
        let twice = (2.0 * usual_longest.unwrap_or(0.0)) as u64;
        Some(self.turnover()?.max(twice))
    }

    pub fn to_words(&self) -> impl Iterator<Item = u64> {
        [self.turnover, self.since, self.evictions]
            .into_iter()
            .chain(self.hits_by_wait)
    }

    pub fn from_words(words: &[u64; Self::WORDS]) -> Self {
        let [turnover, since, evictions, hits_by_wait @ ..] = *words;
        Self {
            turnover,
            since,
            evictions,
            hits_by_wait,
        }
    }
}
