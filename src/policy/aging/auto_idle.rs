//! What `idle=auto` comes to: the cache's turnover, or longer while long waits still end in hits.
//!
//! The turnover alone would cut the counts that steady traffic lives on. The waits alone would cut
//! what even LRU still holds. When the hot set is replaced, the long waits stop at once.

/// The share of requests that may be hits after more than the usual longest wait.
const RARE: f64 = 0.05;

/// The limit is set anew this often in a turnover, but only after enough evictions to trust.
const ROUNDS_A_TURNOVER: u64 = 2;
const LEAST_EVICTIONS_A_ROUND: u64 = 1024;

/// One for each bit length of a wait.
const CLASSES: usize = 65;

pub struct AutoIdle {
    /// Ticks in which the cache evicts as many objects as it holds, and the limit. Both are 0 until
    /// the first round ends: a cache that evicts nothing has no pollution to fear.
    turnover: u64,
    limit: u64,
    /// The clock at the start of this round, and what has happened since.
    since: u64,
    evictions: u64,
    hits_by_wait: [u64; CLASSES],
}

impl AutoIdle {
    pub const WORDS: usize = 4 + CLASSES;

    pub fn new() -> Self {
        Self::from_words(&[0; Self::WORDS])
    }

    #[inline]
    pub fn hit_after(&mut self, wait: u64) {
        let hits = &mut self.hits_by_wait[(u64::BITS - wait.leading_zeros()) as usize];
        *hits = hits.saturating_add(1);
    }

    /// Returns whether that ends a round.
    #[inline]
    pub fn evicted(&mut self, residents: u64, clock: u64) -> bool {
        if self.since == 0 {
            // The hits while the cache filled belong to no round.
            self.begin_round(clock);
        }
        self.evictions = self.evictions.saturating_add(1);
        let is_over = self.evictions >= LEAST_EVICTIONS_A_ROUND.max(residents / ROUNDS_A_TURNOVER);
        if is_over {
            self.end_round(residents, clock);
        }
        is_over
    }

    #[cold]
    fn end_round(&mut self, residents: u64, clock: u64) {
        let ticks = clock.saturating_sub(self.since);
        // Far more evictions than requests are a cache being shrunk, which says nothing of its traffic.
        if ticks >= self.evictions / 2 {
            self.turnover = (residents as f64 * ticks as f64 / self.evictions as f64) as u64;
            // Twice, so that the waits can be seen to grow.
            self.limit = (self.turnover).max((2.0 * self.usual_longest_wait(ticks)) as u64);
        }
        self.begin_round(clock);
    }

    fn begin_round(&mut self, clock: u64) {
        (self.since, self.evictions, self.hits_by_wait) = (clock, 0, [0; CLASSES]);
    }

    fn usual_longest_wait(&self, requests: u64) -> f64 {
        let mut rare = RARE * requests as f64;
        for (bits, &hits) in self.hits_by_wait.iter().enumerate().rev() {
            if hits as f64 > rare {
                // The waits of a class are taken to be evenly spread on a logarithmic scale.
                return (bits as f64 - rare / hits as f64).exp2();
            }
            rare -= hits as f64;
        }
        0.0
    }

    pub fn turnover(&self) -> Option<u64> {
        (self.turnover > 0).then_some(self.turnover)
    }

    /// The limit in ticks, and the tick as of which it holds.
    pub fn limit(&self) -> Option<(u64, u64)> {
        (self.limit > 0).then_some((self.limit, self.since))
    }

    pub fn to_words(&self) -> impl Iterator<Item = u64> {
        [self.turnover, self.limit, self.since, self.evictions]
            .into_iter()
            .chain(self.hits_by_wait)
    }

    pub fn from_words(words: &[u64; Self::WORDS]) -> Self {
        let [turnover, limit, since, evictions, hits_by_wait @ ..] = *words;
        Self {
            turnover,
            limit,
            since,
            evictions,
            hits_by_wait,
        }
    }
}
