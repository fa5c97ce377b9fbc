//! The history: a bounded table of ghosts, which are the facts of evicted objects in 20 bytes each,
//! without keys.
//!
//! The table is 4-way set-associative. A new ghost replaces the one in its bucket with the most idle
//! time for each reference. A linked LRU table would need three times the memory, and would stall the
//! daemon each time it grew.

use bytemuck::{Pod, Zeroable};

use super::block::Block;
use crate::cache::records::Ghost;
use crate::memory::prefetch;
use crate::policy::Payoff;

/// Shards resize one at a time, so that no resize takes long. Snapshots depend on this number.
pub const SHARDS: usize = 256;
/// Ghosts in a bucket.
const WAYS: usize = 4;

/// Ghosts for each resident in a large cache, where their memory matters.
const MIN_RATIO: f64 = 1.5;
/// The most ghosts for each resident in a small cache.
pub const MAX_RATIO: f64 = 64.0;
/// Ghosts that a cache of any size may have besides: 1.3 MB. A small cache gains most from them.
const EXTRA_GHOSTS: f64 = 65_536.0;

/// All shards come due for a new size at about the same time. Each stored ghost permits this number of
/// buckets of resizing, which spreads the work out.
const RESIZE_CREDIT: usize = 16;

type Bucket = [PackedGhost; WAYS];

/// Set in a ghost's payoff if its `note` is a memo.
const HAS_MEMO: u16 = Payoff::SPARE;

/// A [`Ghost`] whose `note` holds either the memo or the inter-arrival statistics, as no policy reads
/// both. A count of zero marks an empty place.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct PackedGhost {
    tag: u32,
    last_used: u32,
    span: u32,
    note: u32,
    refs: u16,
    payoff: u16,
}

impl From<Ghost> for PackedGhost {
    fn from(ghost: Ghost) -> Self {
        let (note, payoff) = match ghost.memo {
            0 => (
                u32::from_le_bytes(ghost.inter_arrival),
                ghost.payoff & !HAS_MEMO,
            ),
            memo => (memo, ghost.payoff | HAS_MEMO),
        };
        Self {
            tag: ghost.tag,
            last_used: ghost.last_used,
            span: ghost.span,
            note,
            refs: ghost.refs,
            payoff,
        }
    }
}

impl From<PackedGhost> for Ghost {
    fn from(held: PackedGhost) -> Self {
        let (memo, inter_arrival) = match held.payoff & HAS_MEMO {
            0 => (0, held.note),
            _ => (held.note, 0),
        };
        Self {
            tag: held.tag,
            last_used: held.last_used,
            span: held.span,
            memo,
            refs: held.refs,
            payoff: held.payoff & !HAS_MEMO,
            inter_arrival: inter_arrival.to_le_bytes(),
        }
    }
}

/// The ghosts that a cache keeps for each of its `residents`.
pub fn ghosts_per_resident(residents: usize) -> f64 {
    (MIN_RATIO + EXTRA_GHOSTS / residents.max(1) as f64).min(MAX_RATIO)
}

#[derive(Clone)]
pub struct History {
    shards: Vec<Block<Bucket>>,
    len: usize,
    pub resize_credit: usize,
}

fn locate(fingerprint: u64) -> (usize, u32) {
    (fingerprint as usize % SHARDS, (fingerprint >> 32) as u32)
}

fn bucket_at(shard: &[Bucket], tag: u32) -> usize {
    ((u64::from(tag) * shard.len() as u64) >> 32) as usize
}

/// Returns whether the shard now holds one ghost more.
fn place(shard: &mut [Bucket], ghost: PackedGhost, now: u32) -> bool {
    let staleness = |held: &PackedGhost| match held.refs {
        0 => f32::MAX,
        _ if held.tag == ghost.tag => f32::INFINITY,
        refs => now.wrapping_sub(held.last_used) as f32 / f32::from(refs),
    };
    let bucket = &mut shard[bucket_at(shard, ghost.tag)];
    let stalest = (0..WAYS)
        .max_by_key(|&way| staleness(&bucket[way]).to_bits())
        .unwrap_or(0);
    std::mem::replace(&mut bucket[stalest], ghost).refs == 0
}

fn ghosts_in(shard: &[Bucket]) -> impl Iterator<Item = &PackedGhost> {
    shard.as_flattened().iter().filter(|ghost| ghost.refs != 0)
}

impl History {
    pub fn new() -> Self {
        Self {
            shards: vec![Block::zeroed(0); SHARDS],
            len: 0,
            resize_credit: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Stores a ghost, whose tag is set here, while the table tends towards `limit` places.
    pub fn remember(&mut self, fingerprint: u64, mut ghost: Ghost, limit: usize, now: u32) {
        let (shard, tag) = locate(fingerprint);
        self.resize_credit = self.resize_credit.saturating_add(RESIZE_CREDIT);
        if let Some(buckets) = self.better_size(shard, tag, limit) {
            self.resize(shard, buckets, now);
        }
        ghost.tag = tag;
        self.len += usize::from(place(&mut self.shards[shard], ghost.into(), now));
    }

    #[inline]
    pub fn take(&mut self, fingerprint: u64) -> Option<Ghost> {
        let (shard, tag) = locate(fingerprint);
        let shard = &mut self.shards[shard];
        let at = bucket_at(shard, tag);
        let bucket = shard.get_mut(at)?;
        let ghost = bucket
            .iter_mut()
            .find(|ghost| ghost.tag == tag && ghost.refs != 0)?;
        self.len -= 1;
        Some(std::mem::take(ghost).into())
    }

    pub fn peek(&self, fingerprint: u64) -> Option<Ghost> {
        let (shard, tag) = locate(fingerprint);
        let shard = &self.shards[shard];
        let bucket = shard.get(bucket_at(shard, tag))?;
        bucket
            .iter()
            .find(|ghost| ghost.tag == tag && ghost.refs != 0)
            .map(|&ghost| ghost.into())
    }

    #[inline]
    pub fn prefetch(&self, fingerprint: u64) {
        let (shard, tag) = locate(fingerprint);
        let shard = &self.shards[shard];
        // A bucket may span two cache lines, and the next bucket starts in the second.
        prefetch(shard, bucket_at(shard, tag));
        prefetch(shard, bucket_at(shard, tag) + 1);
    }

    /// A shard's places in order, empty ones too.
    pub fn places(&self, shard: usize) -> Vec<Ghost> {
        let places = self.shards[shard].as_flattened();
        places.iter().map(|&place| place.into()).collect()
    }

    pub fn is_shard_empty(&self, shard: usize) -> bool {
        self.shards[shard].is_empty()
    }

    pub fn restore_places(&mut self, shard: u8, places: &[Ghost]) {
        let shard = &mut self.shards[usize::from(shard)];
        self.len -= ghosts_in(shard).count();
        let places: Vec<PackedGhost> = places.iter().map(|&place| place.into()).collect();
        *shard = Block::copy_of(places.as_chunks().0);
        self.len += ghosts_in(shard).count();
    }

    /// A shard grows only when a ghost would otherwise be lost, so an unfilled history is small.
    fn better_size(&self, shard: usize, tag: u32, limit: usize) -> Option<usize> {
        let shard = &self.shards[shard];
        let allowed = (limit / (SHARDS * WAYS)).max(1);
        if shard.is_empty() {
            return Some(1);
        }
        let is_full = || {
            shard[bucket_at(shard, tag)]
                .iter()
                .all(|ghost| ghost.refs != 0)
        };
        let wanted = if shard.len() > allowed + allowed / 2 {
            allowed
        } else if allowed > shard.len() + shard.len() / 4 && is_full() {
            allowed.min(shard.len() * 2)
        } else {
            return None;
        };
        (self.resize_credit >= wanted.max(shard.len())).then_some(wanted)
    }

    #[cold]
    fn resize(&mut self, shard: usize, buckets: usize, now: u32) {
        let shard = &mut self.shards[shard];
        let old = std::mem::replace(shard, Block::zeroed(buckets));
        for &ghost in ghosts_in(&old) {
            self.len -= usize::from(!place(shard, ghost, now));
        }
        self.resize_credit = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::fingerprint;
    use crate::policy::{Latency, Object};

    fn remember_all(history: &mut History, keys: std::ops::Range<u32>, refs: u32, limit: usize) {
        for key in keys {
            let object = Object {
                refs,
                ..Object::new(1, Latency::from_ms(None), key.into())
            };
            let ghost = Ghost::new(&object, 0);
            history.remember(fingerprint(&key.to_le_bytes()), ghost, limit, key);
        }
    }

    #[test]
    fn follows_its_limit_up_and_down() {
        let mut history = History::new();
        remember_all(&mut history, 0..200_000, 1, 50_000);
        assert!(
            (35_000..=50_000).contains(&history.len()),
            "{}",
            history.len()
        );
        remember_all(&mut history, 200_000..220_000, 1, 5_000);
        assert!(history.len() <= 5_000, "{}", history.len());
    }

    #[test]
    fn a_flood_of_single_references_spares_the_popular() {
        let mut history = History::new();
        remember_all(&mut history, 0..100, 1000, 10_000);
        remember_all(&mut history, 100..100_000, 1, 10_000);
        let known = (0..100u32)
            .filter_map(|key| history.take(fingerprint(&key.to_le_bytes())))
            .count();
        assert_eq!(known, 100);
    }
}
