//! What a snapshot holds of one cache: format version 3. Version 4 adds only frames of names.
//!
//! These types are the format. Released snapshots must open for ever, so a change to a field or to
//! the order of variants needs a new format version and a migration from this one. They describe
//! objects, not the tables that hold them, which leaves those free to change.
//!
//! Earlier versions have the same types, less the variants and the bits that are marked as later ones.
//! Where a [`Payoff`] now counts hits and invalidations, version 2 had eight times the invalidations,
//! less at most a few: so its bits mean nearly the same, and are read as they are.

use bytemuck::{Pod, Zeroable};
use evictd_forecast::{InterArrival, LearnerRecord, Samples};
use serde::{Deserialize, Serialize};

use crate::policy::{Expiry, Latency, Mark, Mean, Object, Payoff, Unchanged};

/// One part of a cache's snapshot. `Head` comes last.
#[derive(Debug, Serialize, Deserialize)]
pub enum Part {
    Live(StorePart),
    /// Shadows are numbered in the order in which the head lists them, each before its candidates.
    Shadow(u16, StorePart),
    /// Recent victims by fingerprint and generation, oldest first.
    Victims(Vec<(u64, u32, ObjectRecord)>),
    Head(Box<Head>),
    /// Since version 2: the training samples of one bucket. The buckets come in order, and then
    /// `Learner`.
    Samples(Samples),
    Learner(LearnerRecord),
    /// Version 3.
    Costs(Costs),
}

/// What is known of the origin, and of how `auto` compares with the stock proxy there.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Costs {
    pub unchanged: Unchanged,
    pub refreshes_in_background: bool,
    /// The numbers of each tuner's guard, in the order in which the head lists the tuners.
    pub guards: Vec<Vec<f64>>,
}

/// One part of a store's snapshot. `End` comes last.
#[derive(Debug, Serialize, Deserialize)]
pub enum StorePart {
    /// No longer written.
    ObjectsOfVersion2 {
        generation: u32,
        keys: Vec<u8>,
        records: Vec<(u32, ObjectRecord)>,
    },
    /// No longer written.
    GhostsOfVersion1 {
        shard: u8,
        places: Vec<GhostOfVersion1>,
    },
    End(StoreEnd),
    /// Version 2.
    SizeAdmission(SizeAdmissionRecord),
    Ghosts {
        shard: u8,
        places: Vec<Ghost>,
    },
    /// Version 3. `keys` holds each record's key in turn; for a shadow, its fingerprint in eight bytes.
    /// `expiries` has the bits of each record's [`Expiry`].
    Objects {
        generation: u32,
        keys: Vec<u8>,
        records: Vec<(u32, ObjectRecord)>,
        expiries: Vec<u64>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub struct SizeAdmissionRecord {
    pub arrivals: Vec<u64>,
    pub refusals: Vec<(u64, u64, u32)>,
    pub largest_reused_size: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ObjectRecord {
    /// This field and the next two have 48 bits each. Since version 2, the payoff and the inter-arrival
    /// statistics lie above them.
    pub size: u64,
    pub last_used: u64,
    pub admitted_at: u64,
    pub refs: u32,
    pub latency_ms: Option<f32>,
    pub mark: Mark,
}

impl ObjectRecord {
    const BITS: u32 = 48;

    pub fn new(object: Object, mark: Mark) -> Self {
        let inter_arrival = u64::from(u32::from_le_bytes(object.inter_arrival.0));
        Self {
            size: object.size | u64::from(object.payoff.0) << Self::BITS,
            last_used: object.last_used | inter_arrival << Self::BITS,
            admitted_at: object.admitted_at | inter_arrival >> 16 << Self::BITS,
            refs: object.refs,
            latency_ms: object.latency.ms(),
            mark,
        }
    }

    /// The object, unless its facts contradict each other.
    pub fn object(&self) -> Option<Object> {
        let split = |word: u64| (word % (1 << Self::BITS), (word >> Self::BITS) as u16);
        let [(size, payoff), (last_used, gaps), (admitted_at, counts)] =
            [self.size, self.last_used, self.admitted_at].map(split);
        (self.refs > 0 && admitted_at <= last_used).then_some(Object {
            size,
            last_used,
            admitted_at,
            refs: self.refs,
            latency: Latency::from_ms(self.latency_ms),
            payoff: Payoff(payoff & !Payoff::SPARE),
            expiry: Expiry::default(),
            inter_arrival: InterArrival((u32::from(gaps) | u32::from(counts) << 16).to_le_bytes()),
        })
    }
}

/// What history keeps of an evicted object.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, Pod, Zeroable)]
#[repr(C)]
pub struct Ghost {
    /// The upper half of the key's fingerprint.
    pub tag: u32,
    /// The lower half of the clock.
    pub last_used: u32,
    /// Ticks from its first admission to its last use.
    pub span: u32,
    pub memo: u32,
    pub refs: u16,
    pub payoff: u16,
    pub inter_arrival: [u8; 4],
}

impl Ghost {
    /// The history sets the tag when it stores the ghost.
    pub fn new(object: &Object, memo: u32) -> Self {
        Self {
            tag: 0,
            last_used: object.last_used as u32,
            span: u32::try_from(object.last_used - object.admitted_at).unwrap_or(u32::MAX),
            memo,
            refs: object.refs.try_into().unwrap_or(u16::MAX),
            payoff: object.payoff.0,
            inter_arrival: object.inter_arrival.0,
        }
    }
}

/// The tag, the last use, the span, the memo and the count.
#[derive(Debug, Serialize, Deserialize)]
pub struct GhostOfVersion1([u32; 5]);

impl From<GhostOfVersion1> for Ghost {
    fn from(GhostOfVersion1([tag, last_used, span, memo, refs]): GhostOfVersion1) -> Self {
        let refs = refs.try_into().unwrap_or(u16::MAX);
        Self {
            tag,
            last_used,
            span,
            memo,
            refs,
            ..Self::default()
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct StoreEnd {
    pub spec: String,
    pub generation: u32,
    pub policy_state: Vec<u64>,
    pub memos_since: u64,
    pub newest: Option<u64>,
    pub resize_credit: u64,
    pub ghosts_per_resident: Option<f64>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Head {
    pub spec: String,
    pub watch_only: bool,
    pub clock: u64,
    pub requested_size: Mean,
    pub latency_ms: Mean,
    pub unix_ms: u64,
    pub newest_size: u64,
    pub clock_by_time: Vec<u64>,
    /// By name, so that a release can add one.
    pub counters: Vec<(String, u64)>,
    pub capacity: (Option<u64>, Option<u64>),
    pub sampler: (u8, u8),
    pub shadow_list: Vec<String>,
    pub tuner: Option<TunerRecord>,
    pub comparisons: Vec<ComparisonRecord>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TunerRecord {
    /// Unused since version 2, and written as zero.
    pub scale: u8,
    pub leader: u8,
    pub changes: u64,
    pub requests: u64,
    pub requested: f64,
    /// Each candidate's spec and its score.
    pub candidates: Vec<(String, f64)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ComparisonRecord {
    /// The policy. Since version 2, a space and the doublings of the shadow's capacity follow.
    pub spec: String,
    pub tally: Vec<f64>,
    pub tuner: Option<TunerRecord>,
}

/// An error for parts that no valid snapshot contains.
#[derive(Debug, thiserror::Error)]
#[error("the saved cache is inconsistent: {0}")]
pub struct Damaged(pub(super) String);

impl Damaged {
    pub(super) fn because(reason: impl ToString) -> Self {
        Self(reason.to_string())
    }
}
