//! Finds an object's id by its fingerprint.
//!
//! Not a general hash table, for three reasons: those stop everything while they grow, their
//! tombstones double their size under a cache's constant churn, and they give no way to start many
//! lookups' memory reads at once. This is linear probing in shards that each grow alone.

use std::hash::{BuildHasher, RandomState};

use crate::memory::{prefetch, written_zeros};
use crate::policy::Id;

/// Shards grow one at a time, so that no growth takes long.
const SHARDS: usize = 256;
const EMPTY: u64 = 0;

/// A slot holds 32 bits of the hash, called the tag, above the id plus one. Zero is an empty slot.
#[derive(Default)]
struct Shard {
    slots: Box<[u64]>,
    used: usize,
}

pub struct Index {
    /// Their number is a power of two.
    shards: Box<[Shard]>,
    /// Random, so that an attacker cannot choose keys that collide.
    seed: u64,
    density: Density,
}

/// Trades memory for shorter probes.
#[derive(Clone, Copy)]
pub enum Density {
    /// Up to four fifths full: about 11 bytes an object.
    Tight,
    /// From a quarter to half full, in one shard. It is for shadows, which are small, and for
    /// simulations, in which no query waits.
    Roomy,
}

impl Density {
    /// How many slots most lookups read, counted from the key's first slot.
    fn usual_run(self) -> usize {
        match self {
            Self::Tight => 8,
            Self::Roomy => 3,
        }
    }
}

fn slot_of(tag: u32, id: Id) -> u64 {
    u64::from(tag) << 32 | u64::from(id + 1)
}

fn tag_in(slot: u64) -> u32 {
    (slot >> 32) as u32
}

/// The next size of a tight shard: a quarter more. Each shard passes through slightly different sizes,
/// so that they grow at different times. If all grew together, a query would wait, and their old
/// allocations could not be reused.
fn staggered(shard: usize, slots: usize) -> usize {
    const STAGGER_FROM: usize = 4 * SHARDS;
    match slots + slots / 4 {
        larger if slots < STAGGER_FROM && larger >= STAGGER_FROM => STAGGER_FROM + shard,
        larger => larger,
    }
}

impl Shard {
    fn home(&self, tag: u32) -> usize {
        ((u64::from(tag) * self.slots.len() as u64) >> 32) as usize
    }

    fn after(&self, at: usize) -> usize {
        if at + 1 == self.slots.len() {
            0
        } else {
            at + 1
        }
    }

    /// The first position, from the tag's own on, that is empty or holds a wanted slot.
    fn probe(&self, tag: u32, mut wanted: impl FnMut(u64) -> bool) -> usize {
        let mut at = self.home(tag);
        while self.slots[at] != EMPTY && !wanted(self.slots[at]) {
            at = self.after(at);
        }
        at
    }

    fn place(&mut self, slot: u64) {
        let at = self.probe(tag_in(slot), |_| false);
        self.slots[at] = slot;
    }

    #[cold]
    fn grow(&mut self, slots: usize) {
        let larger = written_zeros::<u64>(slots.max(8));
        for slot in std::mem::replace(&mut self.slots, larger.into()) {
            if slot != EMPTY {
                self.place(slot);
            }
        }
    }

    /// Backward-shift deletion: moves later slots of the run into the hole, so that no tombstone is
    /// needed.
    fn close(&mut self, mut hole: usize) {
        let mut at = self.after(hole);
        while self.slots[at] != EMPTY {
            let slot = self.slots[at];
            // Unsigned distances, so that a run that wraps round the end compares rightly.
            let may_move = at.wrapping_sub(self.home(tag_in(slot))) >= at.wrapping_sub(hole);
            self.slots[hole] = slot;
            hole = std::hint::select_unpredictable(may_move, at, hole);
            at = self.after(at);
        }
        self.slots[hole] = EMPTY;
    }
}

impl Index {
    pub fn new(density: Density) -> Self {
        let shards = match density {
            Density::Tight => SHARDS,
            Density::Roomy => 1,
        };
        Self {
            density,
            shards: (0..shards).map(|_| Shard::default()).collect(),
            seed: RandomState::new().hash_one(0),
        }
    }

    fn locate(&self, fingerprint: u64) -> (usize, u32) {
        let product = u128::from(fingerprint ^ self.seed) * 0x9e37_79b9_7f4a_7c15;
        let hash = product as u64 ^ (product >> 64) as u64;
        (hash as usize & (self.shards.len() - 1), tag_in(hash))
    }

    #[inline]
    pub fn find(&self, fingerprint: u64, mut is_it: impl FnMut(Id) -> bool) -> Option<Id> {
        let (shard, tag) = self.locate(fingerprint);
        let shard = &self.shards[shard];
        if shard.used == 0 {
            return None;
        }
        let at = shard.probe(tag, |slot| tag_in(slot) == tag && is_it(slot as u32 - 1));
        (shard.slots[at] as u32).checked_sub(1)
    }

    #[inline]
    pub fn insert(&mut self, fingerprint: u64, id: Id) {
        let (number, tag) = self.locate(fingerprint);
        let shard = &mut self.shards[number];
        shard.used += 1;
        let slots = shard.slots.len();
        match self.density {
            Density::Tight if shard.used * 5 > slots * 4 => shard.grow(staggered(number, slots)),
            Density::Roomy if shard.used * 2 > slots => shard.grow(slots * 2),
            _ => (),
        }
        shard.place(slot_of(tag, id));
    }

    #[inline]
    pub fn remove(&mut self, fingerprint: u64, id: Id) {
        let (shard, tag) = self.locate(fingerprint);
        let shard = &mut self.shards[shard];
        let at = shard.probe(tag, |slot| slot == slot_of(tag, id));
        shard.close(at);
        shard.used -= 1;
    }

    /// A guess at [`Index::find`] from the usual run alone, which needs no branch that would be
    /// mispredicted half of the time.
    pub fn guess(&self, fingerprint: u64) -> Option<Id> {
        let (shard, tag) = self.locate(fingerprint);
        let shard = &self.shards[shard];
        let home = shard.home(tag);
        let run = shard.slots.get(home..home + self.density.usual_run())?;
        let found = run.iter().fold(EMPTY, |found, &slot| {
            std::hint::select_unpredictable(tag_in(slot) == tag, slot, found)
        });
        (found as u32).checked_sub(1)
    }

    /// Prefetches the slots where a lookup will start and where it will probably end.
    #[inline]
    pub fn prefetch(&self, fingerprint: u64) {
        let (shard, tag) = self.locate(fingerprint);
        let shard = &self.shards[shard];
        prefetch(&shard.slots, shard.home(tag));
        prefetch(&shard.slots, shard.home(tag) + self.density.usual_run() - 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::HashMap;

    #[test]
    fn a_large_index_grows_its_shards_in_turn_and_guesses_most_ids() {
        const OBJECTS: Id = 600_000;
        let fingerprint = |id: Id| crate::cache::fingerprint(&id.to_le_bytes());
        let mut index = Index::new(Density::Tight);
        for id in 0..OBJECTS {
            index.insert(fingerprint(id), id);
            // Shards that grew together would swing between 1.25 and 1.56 slots an object.
            if id >= OBJECTS / 2 && id.is_multiple_of(10_000) {
                let slots: usize = index.shards.iter().map(|shard| shard.slots.len()).sum();
                assert!(
                    (1.35..1.45).contains(&(slots as f64 / f64::from(id))),
                    "{slots} for {id}"
                );
            }
        }
        let guessed = (0..OBJECTS).filter(|&id| index.guess(fingerprint(id)) == Some(id));
        assert!(guessed.count() as Id > OBJECTS / 10 * 9);
    }

    #[test]
    fn agrees_with_a_hash_map_under_growth_and_churn() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut index, mut model) = (Index::new(Density::Tight), HashMap::new());
        for _ in 0..300_000 {
            let id = random.u32(..20_000);
            // Four ids share each fingerprint.
            let fingerprint = u64::from(id / 4);
            assert_eq!(
                index.find(fingerprint, |found| found == id).is_some(),
                model.contains_key(&id)
            );
            if model.remove(&id).is_some() {
                index.remove(fingerprint, id);
            } else {
                index.insert(fingerprint, id);
                model.insert(id, ());
            }
        }
    }
}
