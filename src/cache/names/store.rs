//! The name of each object, by id, compressed in blocks.
//!
//! The names of 128 consecutive ids are joined by line feeds and compressed with Zstandard, which
//! removes the hosts, folders and suffixes that they share, and halves hexadecimal digests. New names
//! wait uncompressed beside their block until enough have gathered. An id is soon reused, and its
//! new name takes the place of the old one, so no garbage has to be collected.

use std::cell::RefCell;
use std::num::NonZeroUsize;

use fixedbitset::FixedBitSet;
use lru::LruCache;
use zstd::bulk::{Compressor, Decompressor};

use crate::cache::KEEPABLE_VICTIMS;
use crate::policy::Id;

/// Ids in one block. Larger blocks compress better, but each victim costs one decompression.
const BLOCK_IDS: usize = 128;
/// The number of waiting names at which a block is compressed again. A higher number saves time, and
/// costs half a byte an object for each step.
const MAX_RECENT: usize = 8;

thread_local! {
    /// Shared by all caches, because each context holds about 100 KB.
    static CODEC: RefCell<(Compressor<'static>, Decompressor<'static>)> = RefCell::default();
}

#[derive(Default)]
struct Block {
    packed: Box<[u8]>,
    unpacked_bytes: usize,
    /// Names that are newer than `packed`, each with its position in the block.
    recent: Vec<(usize, Box<str>)>,
}

/// The block that was decompressed last, which serves a walk in the order of the ids.
#[derive(Default)]
struct Unpacked {
    block: Option<usize>,
    text: Vec<u8>,
    /// The offset of the line feed that ends each name.
    ends: Vec<usize>,
}

impl Unpacked {
    fn load(&mut self, number: usize, block: &Block) {
        if self.block.replace(number) == Some(number) {
            return;
        }
        self.text.clear();
        self.text.reserve(block.unpacked_bytes);
        CODEC
            .with_borrow_mut(|codec| codec.1.decompress_to_buffer(&block.packed, &mut self.text))
            .expect("a block is as it was compressed");
        self.ends.clear();
        self.ends.extend(memchr::memchr_iter(b'\n', &self.text));
    }

    fn name(&self, position: usize) -> &[u8] {
        let Some(&end) = self.ends.get(position) else {
            return &[];
        };
        &self.text[position.checked_sub(1).map_or(0, |it| self.ends[it] + 1)..end]
    }
}

pub struct Names {
    /// The ids that have a name. A block may still hold the text of an id that has left.
    named: FixedBitSet,
    count: usize,
    blocks: Vec<Block>,
    last_written: usize,
    unpacked: RefCell<Unpacked>,
    /// The names of the latest victims, by fingerprint, since the proxy may give a victim back.
    pub victims: LruCache<u64, Box<str>>,
    /// The id at which the search for unnamed objects goes on.
    pub unnamed_cursor: Id,
}

impl Default for Names {
    fn default() -> Self {
        Self {
            named: FixedBitSet::new(),
            count: 0,
            blocks: Vec::new(),
            last_written: 0,
            unpacked: RefCell::default(),
            victims: LruCache::unbounded(),
            unnamed_cursor: 0,
        }
    }
}

impl Names {
    /// How many objects have a name.
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn has(&self, id: Id) -> bool {
        self.named.contains(id as usize)
    }

    pub fn get(&self, id: Id) -> Option<String> {
        if !self.has(id) {
            return None;
        }
        let (number, position) = (id as usize / BLOCK_IDS, id as usize % BLOCK_IDS);
        let block = &self.blocks[number];
        if let Some((_, name)) = block.recent.iter().find(|(at, _)| *at == position) {
            return Some(name.to_string());
        }
        let mut unpacked = self.unpacked.borrow_mut();
        unpacked.load(number, block);
        String::from_utf8(unpacked.name(position).to_vec()).ok()
    }

    /// Names an object, unless it has a name. `name` holds no line feed.
    pub fn insert(&mut self, id: Id, name: Box<str>) {
        if self.has(id) {
            return;
        }
        let (number, position) = (id as usize / BLOCK_IDS, id as usize % BLOCK_IDS);
        if self.blocks.len() <= number {
            self.blocks.resize_with(number + 1, Block::default);
        }
        // A block is compressed only when writing moves on, and so just once while a cache fills.
        let former = std::mem::replace(&mut self.last_written, number);
        if former != number && self.blocks[former].recent.len() >= MAX_RECENT {
            self.pack(former);
        }
        let recent = &mut self.blocks[number].recent;
        recent.retain(|(at, _)| *at != position);
        recent.push((position, name));
        self.named.grow_and_insert(id as usize);
        self.count += 1;
    }

    pub fn remove(&mut self, id: Id) {
        if self.has(id) {
            self.named.remove(id as usize);
            self.count -= 1;
        }
    }

    /// Keeps the name of an object that is about to be evicted.
    pub fn note_victim(&mut self, id: Id, fingerprint: u64) {
        if let Some(name) = self.get(id) {
            self.insert_victim(fingerprint, name.into());
        }
    }

    pub fn insert_victim(&mut self, fingerprint: u64, name: Box<str>) {
        self.victims.push(fingerprint, name);
        if NonZeroUsize::new(self.victims.len()) > Some(KEEPABLE_VICTIMS) {
            self.victims.pop_lru();
        }
    }

    /// Gives an object that returns the name that it had as a victim.
    pub fn note_return(&mut self, id: Id, fingerprint: u64) {
        if let Some(name) = self.victims.pop(&fingerprint) {
            self.insert(id, name);
        }
    }

    fn pack(&mut self, number: usize) {
        let (block, unpacked) = (&mut self.blocks[number], self.unpacked.get_mut());
        unpacked.load(number, block);
        let mut names: [&[u8]; BLOCK_IDS] = std::array::from_fn(|at| unpacked.name(at));
        for (position, name) in &block.recent {
            names[*position] = name.as_bytes();
        }
        let mut text = Vec::with_capacity(2 * unpacked.text.len());
        for (id, name) in (number * BLOCK_IDS..).zip(names) {
            if self.named.contains(id) {
                text.extend_from_slice(name);
            }
            text.push(b'\n');
        }
        let packed = CODEC.with_borrow_mut(|codec| codec.0.compress(&text));
        *block = Block {
            // Copied, because shrinking the buffer in place would leave a hole behind every block.
            packed: packed.expect("compressing into memory cannot fail")[..].into(),
            unpacked_bytes: text.len(),
            recent: Vec::new(),
        };
        unpacked.block = None;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn agrees_with_a_hash_map_under_churn_and_takes_less_room_than_the_text() {
        const IDS: Id = 2000;
        let mut random = fastrand::Rng::with_seed(1);
        let (mut names, mut model) = (Names::default(), HashMap::new());
        for step in 0..20_000 {
            let id = if step < IDS { step } else { random.u32(..IDS) };
            if model.remove(&id).is_some() {
                names.remove(id);
            }
            if random.u8(..10) > 0 {
                let name = format!("https://example.com/images/é/{}.jpg", random.u32(..));
                names.insert(id, name.as_str().into());
                model.insert(id, name);
            }
            let probe = random.u32(..IDS + 200);
            assert_eq!(names.get(probe).as_ref(), model.get(&probe));
            assert_eq!(names.count(), model.len());
        }
        let recent = |block: &Block| block.recent.iter().map(|it| it.1.len()).sum::<usize>();
        let held: usize = (names.blocks.iter().map(|it| it.packed.len() + recent(it))).sum();
        assert!(held < model.values().map(String::len).sum::<usize>() / 3);
    }
}
