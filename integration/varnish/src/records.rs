//! A compact table of one [`Record`] for each key.
//!
//! The records lie in a dense vector, and a hash table holds only their 4-byte positions. A hash table
//! is between a fifth and seven eighths full, so its empty slots then cost 5 bytes each, not 46.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::report::{Handle, Key, Stored};

/// A number below 2^48, like every size in the protocol. Larger ones saturate.
#[derive(Clone, Copy)]
struct U48([u8; 6]);

impl U48 {
    fn new(number: u64) -> Self {
        let [bytes @ .., _, _] = number.min((1 << 48) - 1).to_le_bytes();
        Self(bytes)
    }

    fn get(self) -> u64 {
        let mut bytes = [0; 8];
        bytes[..6].copy_from_slice(&self.0);
        u64::from_le_bytes(bytes)
    }
}

/// A [`Stored`] and its state in the catalog, in 45 bytes: no field needs alignment.
pub struct Record {
    key: Key,
    handle: Handle,
    size: U48,
    origin_bytes: U48,
    /// Milliseconds since 1970, rounded down.
    kept_until_ms: U48,
    has_validator: bool,
    pub has_departed: bool,
    /// Whether the current listing has had it, or it was admitted since that began.
    pub is_listed: bool,
}

const _: () = assert!(size_of::<Record>() <= 45);

impl Record {
    pub fn new(copy: Stored, is_listed: bool) -> Self {
        Self {
            key: copy.key,
            handle: copy.handle,
            size: U48::new(copy.size),
            origin_bytes: U48::new(copy.origin_bytes),
            kept_until_ms: U48::new((copy.kept_until * 1000.0) as u64),
            has_validator: copy.has_validator,
            has_departed: false,
            is_listed,
        }
    }

    pub fn copy(&self) -> Stored {
        Stored {
            key: self.key,
            handle: self.handle,
            size: self.size.get(),
            origin_bytes: self.origin_bytes.get(),
            has_validator: self.has_validator,
            kept_until: self.kept_until_ms.get() as f64 / 1000.0,
        }
    }
}

/// Holds fewer than 2^32 records, which is also Varnish's own limit on objects.
#[derive(Default)]
pub struct Records {
    all: Vec<Record>,
    positions: HashTable<u32>,
    /// Seeded, since a client can search for URLs whose hashes share some bits.
    hasher: RandomState,
}

impl Records {
    /// In no particular order.
    pub fn all(&self) -> &[Record] {
        &self.all
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Record> {
        self.all.iter_mut()
    }

    pub fn get(&self, key: &Key) -> Option<&Record> {
        Some(&self.all[self.position(key)?])
    }

    pub fn get_mut(&mut self, key: &Key) -> Option<&mut Record> {
        self.position(key).map(|at| &mut self.all[at])
    }

    /// The record's key must not be in the table.
    pub fn add(&mut self, record: Record) {
        let (hash, position) = (self.hasher.hash_one(record.key), self.all.len() as u32);
        self.all.push(record);
        let rehash = |&at: &u32| self.hasher.hash_one(self.all[at as usize].key);
        self.positions.insert_unique(hash, position, rehash);
    }

    pub fn remove(&mut self, key: &Key) -> Option<Record> {
        let has_key = |&at: &u32| self.all[at as usize].key == *key;
        let entry = (self.positions).find_entry(self.hasher.hash_one(key), has_key);
        let (position, _) = entry.ok()?.remove();
        let removed = self.all.swap_remove(position as usize);
        // The last record has taken its place.
        if let Some(moved) = self.all.get(position as usize) {
            let (hash, last) = (self.hasher.hash_one(moved.key), self.all.len() as u32);
            *self.positions.find_mut(hash, |&at| at == last)? = position;
        }
        Some(removed)
    }

    fn position(&self, key: &Key) -> Option<usize> {
        let has_key = |&at: &u32| self.all[at as usize].key == *key;
        Some(*self.positions.find(self.hasher.hash_one(key), has_key)? as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::key_of;

    #[test]
    fn each_record_is_found_whole_after_others_have_been_removed() {
        let copy = |number: u64| Stored {
            key: key_of(&[0; 32], &number.to_le_bytes()),
            handle: Handle::new(usize::MAX - number as usize),
            size: (1 << 47) + number,
            origin_bytes: number,
            has_validator: number.is_multiple_of(2),
            kept_until: 4e9 + number as f64 / 4.0,
        };
        let mut records = Records::default();
        (0..1000).for_each(|number| records.add(Record::new(copy(number), false)));
        for number in (0..1000).step_by(3) {
            let removed = records.remove(&copy(number).key);
            assert_eq!(removed.map(|it| it.copy()), Some(copy(number)));
        }
        for number in 0..1000 {
            let found = records.get(&copy(number).key).map(Record::copy);
            assert_eq!(found, (number % 3 != 0).then(|| copy(number)));
        }
    }
}
