//! What a snapshot holds of one cache: format version 1.
//!
//! These types are the format. Released snapshots must open for ever, so a change to a field or to
//! the order of variants needs a new format version and a migration from this one. They describe
//! objects, not the tables that hold them, which leaves those free to change.

use bytemuck::{Pod, Zeroable};
use serde::{Deserialize, Serialize};

use crate::policy::{Latency, Mark, Mean, Object};

/// One slice of a cache. `Head` comes last.
#[derive(Debug, Serialize, Deserialize)]
pub enum Part {
    Live(StorePart),
    /// Shadows are numbered in the order in which the head lists them, each before its candidates.
    Shadow(u16, StorePart),
    /// Recent victims by fingerprint and generation, oldest first.
    Victims(Vec<(u64, u32, Record)>),
    Head(Box<Head>),
}

/// One slice of a store. `End` comes last.
#[derive(Debug, Serialize, Deserialize)]
pub enum StorePart {
    /// `keys` holds each record's key in turn; for a shadow, its fingerprint in eight bytes.
    Objects {
        generation: u32,
        keys: Vec<u8>,
        records: Vec<(u32, Record)>,
    },
    Ghosts {
        shard: u8,
        places: Vec<Ghost>,
    },
    End(StoreEnd),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Record {
    pub size: u64,
    pub last_used: u64,
    pub admitted_at: u64,
    pub refs: u32,
    pub latency_ms: Option<f32>,
    pub mark: Mark,
}

impl Record {
    pub fn new(object: &Object, mark: Mark) -> Self {
        let Object {
            size,
            last_used,
            admitted_at,
            refs,
            latency,
            ..
        } = *object;
        Self {
            size,
            last_used,
            admitted_at,
            refs,
            latency_ms: latency.ms(),
            mark,
        }
    }

    /// The object, unless its facts contradict each other.
    pub fn object(&self) -> Option<Object> {
        let Self {
            size,
            last_used,
            admitted_at,
            refs,
            latency_ms,
            ..
        } = *self;
        let object = Object {
            key: 0,
            size,
            last_used,
            admitted_at,
            refs,
            latency: Latency::from_ms(latency_ms),
        };
        (refs > 0 && admitted_at <= last_used).then_some(object)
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
    pub refs: u32,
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
    pub tuner: Option<TunerImage>,
    pub rivals: Vec<RivalImage>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TunerImage {
    pub scale: u8,
    pub leader: u8,
    pub changes: u64,
    pub requests: u64,
    pub requested: f64,
    /// Each candidate's spec and the cost it missed lately.
    pub candidates: Vec<(String, f64)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RivalImage {
    pub spec: String,
    pub tally: Vec<f64>,
    pub tuner: Option<TunerImage>,
}

/// Parts that no capture would have made.
#[derive(Debug, thiserror::Error)]
#[error("the saved cache is inconsistent: {0}")]
pub struct Damaged(pub(super) String);

impl Damaged {
    pub(super) fn because(reason: impl ToString) -> Self {
        Self(reason.to_string())
    }
}
