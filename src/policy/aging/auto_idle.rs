//! The idle limit under `idle=auto`: `max(turnover, 2 * long wait)`. The turnover is the number of
//! ticks in which the cache evicts as many objects as it holds. The long wait is the idle time that
//! only 5% of the requests exceed with a hit.
//!
//! The turnover alone would demote objects that steady traffic still hits. The long wait alone would
//! demote objects that even LRU still holds. When the hot set is replaced, the long waits stop at once.

/// The share of requests that are hits after more than the long wait. It and the next two values were
/// chosen among a dozen settings, on the six short traces and on generated workloads.
const RARE: f64 = 0.05;

/// The limit is computed again at the end of each round. A turnover has this number of rounds.
const ROUNDS_A_TURNOVER: u64 = 2;
/// The fewest evictions in a round, so that a small cache measures enough of them.
const LEAST_EVICTIONS_A_ROUND: u64 = 1024;

/// Buckets of the histogram of waits: one for each bit length.
const CLASSES: usize = 65;

pub struct AutoIdle {
    /// The turnover in ticks. It and `limit` are 0 until the first round ends, so a cache that evicts
    /// nothing is not aged.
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

    /// Counts an eviction, and returns whether it ended a round.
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
        // Far more evictions than requests mean that the cache is being shrunk, which says nothing of
        // its traffic.
        if ticks >= self.evictions / 2 {
            self.turnover = (residents as f64 * ticks as f64 / self.evictions as f64) as u64;
            // The factor 2 keeps objects long enough for longer waits to be observed.
            self.limit = (self.turnover).max((2.0 * self.long_wait(ticks)) as u64);
        }
        self.begin_round(clock);
    }

    fn begin_round(&mut self, clock: u64) {
        (self.since, self.evictions, self.hits_by_wait) = (clock, 0, [0; CLASSES]);
    }

    fn long_wait(&self, requests: u64) -> f64 {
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
