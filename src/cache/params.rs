//! The tuned values of `auto`: its choice between `forecast` and LRU, its guard, and its admission by size.
//!
//! "Empirical" means chosen among a few settings on the traces that `docs/auto.md` marks as used for
//! tuning, and on the twin trial. Check a change with `make auto-tables` and `make twins`.

// The choice of the leader, in `shadows::tuner`.

/// Sampled requests between two elections. The scores decay, and the weights are set, as often.
pub const ELECTION_PERIOD: u64 = 512;

/// Sampled requests between two checks of the guard. A loss calls an election at once. Empirical.
pub const GUARD_PERIOD: u64 = 64;

/// Scores decay over this number of sampled requests. With fewer, chance would move the weights. A
/// shadow holds 1,000 to 4,000 objects at any sampling rate, so in a large cache this is 12 to 50 requests
/// for each object. Empirical.
pub const SCORE_WINDOW: f64 = 50_000.0;

/// The cost of an outage decays over this number of sampled requests for each object in the largest
/// shadow. Empirical.
pub const OUTAGE_WINDOW_PER_OBJECT: f64 = 4.0;

/// The shortest window of the cost of an outage, in sampled requests. An outage meets the cache as it
/// is at that moment, so old requests say little. Empirical.
pub const MIN_OUTAGE_WINDOW: f64 = 4096.0;

/// The share of the leader's miss cost that the other policy must save to take the lead. Empirical.
pub const SWITCH_MARGIN: f64 = 0.001;

/// The switching cost. A switch causes misses while the cache refills, so LRU's saving must also exceed
/// the cost of fetching the objects that only it holds: the break-even rule of the ski rental problem.
/// `forecast`, which leads on most traffic, needs only this share of its own such cost. Empirical.
pub const RETURN_COST_SHARE: f64 = 0.1;

/// The shadow of `forecast` is paused once `forecast` leads with this share less miss cost than LRU.
/// Chosen for speed: that shadow can cost as much CPU as the live cache.
pub const CLEAR_LEAD: f64 = 0.05;

// The guard on each measure, in `shadows::guard`.

/// A measure is behind once its cost exceeds the baseline's by this share, plus the allowance for noise.
/// It is half of the 1% that the twin trial permits.
pub const LOSS_TOLERANCE: f64 = 0.005;

/// The allowance for noise, in standard deviations. The test is repeated often, and with 2 a quarter of
/// short runs fell back by chance.
pub const LOSS_DEVIATIONS: f64 = 3.0;

/// To take the lead by its score, LRU must also be this number of standard deviations ahead in a
/// measure that the goal counts. Empirical.
pub const SCORE_DEVIATIONS: f64 = 2.0;

/// The weight of bytes doubles for each step by which bytes are behind the baseline, and halves for
/// each by which requests are. A step is this share of the baseline's cost, plus a standard deviation.
/// Empirical.
pub const BYTES_STEP: f64 = 0.0025;

/// The lowest and the highest weight of bytes. Empirical.
pub const BYTES_WEIGHTS: (f64, f64) = (1.0 / 16.0, 16.0);

/// The weight of a stale copy is 1 while an outage would fail as many requests as under the baseline.
/// It halves for each such share that would fail less, and doubles for each that would fail more. Empirical.
pub const STALE_STEP: f64 = 0.05;

/// The lowest and the highest weight of a stale copy. Empirical.
pub const STALE_WEIGHTS: (f64, f64) = (0.25, 4.0);

/// Outages are guarded against once stale copies could serve this share of the baseline's misses.
/// Below it, the measure would only repeat that of the requests.
pub const MIN_STALE_SERVED_SHARE: f64 = 0.01;

// Admission by size, in `store::size_admission` and `store::probation`.

/// A new object is large if it exceeds `capacity / LARGE_DIVISOR`. This bounds the damage of one reply
/// to 1% of the cache.
pub const LARGE_DIVISOR: u64 = 100;

/// It must also exceed this number of objects of average size, or in a cache of few objects all would be large.
pub const LARGE_AVERAGE_OBJECTS: u64 = 2;

/// A large object's rejection is remembered for this number of requests for each resident. Empirical.
pub const REJECTION_TICKS_PER_OBJECT: u64 = 4;

/// A large new object may compete if it is at most this multiple of the largest reused size. Empirical.
pub const REUSED_SIZE_FACTOR: u64 = 2;

/// The largest reused size is that of the largest object that was requested a second time. It loses
/// `1 / REUSED_SIZE_DECAY` of itself whenever a large new object is checked against it, so that one
/// old reuse does not admit large objects for ever. Empirical.
pub const REUSED_SIZE_DECAY: u64 = 256;

/// Probation keeps a large new object for a while, to see whether it gets a hit. After this number of
/// probations without one, sizes of the same bit length get no more until a large object gets a range
/// request. Empirical.
pub const PROBATION_TRIES: usize = 3;

/// Once large objects are known to be read in ranges, those on probation may take `cached bytes /
/// PROBATION_DIVISOR`, whatever they displace. Empirical.
pub const PROBATION_DIVISOR: u64 = 4;
