//! The tuned values of `forecast`: of its model, its training and its ranking.
//!
//! A tick is one request. "Empirical" means chosen among a few settings on the traces that
//! `docs/auto.md` marks as used for tuning. Check a change with `make auto-tables` and `make twins`.
//! Any change here also changes the digest in `forecast_names_the_same_victims_everywhere`.

// The shape of the model. Snapshots depend on these, so a change needs a new format version.

/// Hidden units of the network: two AVX2 vectors.
pub const UNITS: usize = 16;

/// Buckets of idle time. With 32 they reach 2^35 ticks, longer than any object stays.
pub const BUCKETS: usize = 32;

/// Bucket `b` ends after `2^(b + FIRST_BUCKET_BITS)` ticks of idle time. Shorter waits than 16 ticks
/// matter to no cache of useful size.
pub const FIRST_BUCKET_BITS: u32 = 4;

/// Half-lives, in ticks, of the two decaying reference counts among the features. Empirical.
pub const COUNT_HALF_LIVES: [f32; 2] = [8192.0, 131_072.0];

/// The moving average of an object's gaps gives the latest gap the weight `1 / MEAN_GAPS`. Empirical.
pub const MEAN_GAPS: u32 = 8;

// Gradient descent.

/// Adagrad's base step size. A higher one adapts sooner and is noisier. Empirical.
pub const LEARNING_RATE: f32 = 0.06;

/// The share of Adagrad's sum of squared gradients that survives a step. At 1 the steps would shrink
/// to nothing; at this value the sums cover about the last 100,000 steps. Empirical.
pub const SQUARES_DECAY: f32 = 1.0 - 1e-5;

/// Added under Adagrad's square root for the output weights, which softens the first steps. Empirical.
pub const OUTPUT_EPSILON: f32 = 1e-2;

/// Added under Adagrad's square root for the hidden weights. Empirical.
pub const HIDDEN_EPSILON: f32 = 1e-3;

/// Steps for each update of the hidden weights, which are most of the cost of a step. Chosen for speed.
pub const HIDDEN_BATCH_STEPS: u32 = 8;

/// Hidden weights start uniformly distributed over an interval of this width around zero. Empirical.
pub const INITIAL_WEIGHT_RANGE: f32 = 0.8;

/// Every logit before training. It is a hazard of 1 in 20 in every bucket, under which the rank is
/// cost over size and idle time. Empirical.
pub const INITIAL_LOGIT: f32 = -3.0;

/// Steps between two updates of the inference copy from the trained network. Chosen for speed.
pub const STEPS_PER_COPY: u64 = 256;

/// The inference copy is a moving average of the trained weights. Each update has the weight
/// `AVERAGING_OBJECTS / objects`, so a cache of up to this size takes the weights as they are. A larger
/// one compares ranks that were made far apart, and loses hits if the model jitters meanwhile. Empirical.
pub const AVERAGING_OBJECTS: f32 = 512.0;

/// The lowest weight of an update, which bounds how far the inference copy lags. Empirical.
pub const MIN_AVERAGING_RATE: f32 = 0.03;

/// The weight of an update is also at least `UNAVERAGED_STEPS / steps`, so that the average soon forgets
/// the untrained weights. Empirical.
pub const UNAVERAGED_STEPS: f32 = 2048.0;

// The sample of references that is trained on.

/// Requests for each warm-up step. Each step lengthens the sampling interval by 1, so that a new model
/// trains quickly and a mature one cheaply. Empirical.
pub const WARMUP_STEP_TICKS: u64 = 8192;

/// The sampling interval of a mature model: it follows one reference of average weight in 32. A
/// shorter interval costs CPU in proportion. Empirical.
pub const MAX_SAMPLING_INTERVAL: u64 = 32;

/// After the warm-up, a cache with more objects than this multiplies the sampling interval by `objects /
/// FULL_RATE_OBJECTS`. Its objects stay longer in proportion, so a turnover still yields as many samples.
pub const FULL_RATE_OBJECTS: usize = 32_768;

/// The most that the sampling interval is multiplied by. It also applies to a cache that has never been
/// full, which needs no victims yet. Chosen for speed.
pub const MAX_SLOWDOWN: f32 = 4.0;

/// The share of the sample that is drawn in proportion to bytes, the rest being uniform. A few large
/// objects decide the byte hit ratio. Empirical.
pub const SAMPLE_SHARE_BY_BYTES: f32 = 0.7;

/// A bucket counts as short if it ends before `objects / SHORT_BUCKET_DIVISOR` ticks. Hardly any
/// victim is that young, so a mature model trains on fewer samples there. Chosen for speed.
pub const SHORT_BUCKET_DIVISOR: u64 = 4;

/// The shortest buckets train on one sample in `MAX_THINNING`. Chosen for speed.
pub const MAX_THINNING: u64 = 8;

/// A bucket aims at two samples for each object in the cache, but at no fewer than this number. It
/// applies to the pending samples and to the replay buffer alike. Empirical.
pub const MIN_SAMPLES_PER_BUCKET: usize = 8192;

/// The upper end of that aim, which bounds the learner's memory: a sample takes 32 bytes.
pub const MAX_SAMPLES_PER_BUCKET: usize = 16_384;

/// Samples that may enter a bucket in a burst, ahead of their even pace. Empirical.
pub const SAMPLE_BURST: u64 = 8;

/// Samples that a bucket must have trained on before its hazard is used. Until then it repeats the
/// bucket before it. Empirical.
pub const MIN_TRAINED_SAMPLES: u64 = 30;

/// Ticks between two rounds of labelling and training. Chosen for speed.
pub const TRAINING_PERIOD_TICKS: u64 = 8;

/// The most samples of one bucket that a round labels, which bounds the work of one request.
pub const MAX_SAMPLES_PER_ROUND: usize = 32;

// Prediction.

/// The hazard floor. An interval that ends at the idle time `t` has `HAZARD_FLOOR * min(1, t / clock)`
/// added to its hazard, which is the same rate of requests at every idle time. A model that is sure of
/// "never" would evict what a change of traffic asks for next. Empirical.
pub const HAZARD_FLOOR: f32 = 0.02;

/// An idle object is looked up in the buckets as if its idle time were `2^-IDLE_DISCOUNT_DOUBLINGS`
/// times the true one. That errs towards keeping it, as an eviction cannot be undone. Empirical.
pub const IDLE_DISCOUNT_DOUBLINGS: f32 = 0.4;

// Workload shifts. All were chosen on the generated workload `shift`, so as not to fire on the traces.

/// Multiplies the hazards of an object that was last used before a workload shift.
pub const HAZARD_AFTER_SHIFT: f32 = 1.0 / 32.0;

/// Re-references in one window of the detector. A shift is noticed after about two windows.
pub const SHIFT_WINDOW: u64 = 1024;

/// A young cache cannot wait for full windows, so a window is at most `clock / SHIFT_TICKS_PER_REPEAT`
/// re-references.
pub const SHIFT_TICKS_PER_REPEAT: u64 = 64;

/// The shortest window, in re-references.
pub const MIN_SHIFT_WINDOW: u64 = 64;

/// The moving average of old re-references gives the latest window the weight `1 / SHIFT_MEAN_WINDOWS`.
pub const SHIFT_MEAN_WINDOWS: f32 = 8.0;

/// A shift is a fall of the old re-references below `1 / SHIFT_FALL` of their moving average.
pub const SHIFT_FALL: f32 = 16.0;

/// Steady windows that must precede a fall. In bursty traffic falls are normal, and the model learns them.
pub const STEADY_WINDOWS: u32 = 16;

/// Steady windows that must precede a fall while the windows are shorter than `SHIFT_WINDOW`.
pub const YOUNG_STEADY_WINDOWS: u32 = 4;

/// A shift is cancelled once `1 / SHIFT_RECOVERY` of the demand for the older objects is back.
pub const SHIFT_RECOVERY: f32 = 8.0;

// The ranking, which is in the daemon's `policy::forecast`.

/// Ticks of refill cost for each object of average size that an object displaces. Empirical.
pub const REFILL_TICKS_PER_OBJECT: f32 = 2.0;

/// Where bytes count, the refill cost is at most this share of the recent victims' mean idle time,
/// since the displaced bytes would soon have been evicted anyway. While `auto` raises the weight of
/// bytes, the share is divided by the square of that weight. Empirical.
pub const MAX_REFILL_SHARE_OF_IDLE: f32 = 1.0 / 8.0;

/// That mean idle time follows the latest victims that add up to this share of the cache. Empirical.
pub const VICTIM_MEAN_SHARE: f32 = 1.0 / 4.0;

/// A frequent object spreads its refill cost over the requests that it can expect meanwhile, but over
/// at most this share of the re-references that it has had. Empirical.
pub const MAX_REFILL_SPREAD: f32 = 1.0 / 4.0;

/// A stale copy of any use is worth at least this share of a fresh one. That keeps the ranks of such
/// copies near enough to the others for their lower bounds to be tight. Chosen for speed.
pub const MIN_STALE_WORTH: f64 = 1.0 / 64.0;

/// An object whose value is within this factor of the lowest rank gets its exact value as its rank.
/// Any other gets a lower bound, which stays valid for longer. Chosen for speed.
pub const EXACT_RANK_FACTOR: f32 = 2.0;

/// For one victim, the most objects that are ranked again because their deadline has passed, and also
/// the most that are ranked again as the lowest. It bounds the time of a query.
pub const MAX_RERANKS: usize = 32;

/// A rank stays valid for at least `MIN_VALID_SHARE * objects / max(1, displaced objects)` ticks,
/// rounded down to a power of two. So short a stay matters little to a cache of that size. Chosen for
/// speed.
pub const MIN_VALID_SHARE: f32 = 1.0 / 4.0;

/// The fewest ticks for which a rank stays valid in a cache of any size. Chosen for speed.
pub const MIN_VALID_TICKS: u64 = 4;
