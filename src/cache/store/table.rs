//! The object table: keys and shared facts, addressed by dense ids.

use super::index::{Density, Index};
use super::key::Key;
use super::keys::{Keys, Text};
use crate::policy::{Facts, Id, Object, Row, Traffic};

const NO_FREE_ID: Id = Id::MAX;

pub struct Table {
    /// A free id has a count of zero, and the next free id as its size.
    rows: Vec<Row>,
    first_free: Id,
    index: Index,
    keys: Keys,
    len: usize,
    bytes: u128,
    bytes_without_hit: u64,
}

impl Table {
    pub fn new(keeps_keys: bool) -> Self {
        Self {
            rows: Vec::new(),
            first_free: NO_FREE_ID,
            index: Index::new(if keeps_keys {
                Density::Tight
            } else {
                Density::Roomy
            }),
            keys: match keeps_keys {
                true => Keys::Full(Default::default()),
                false => Keys::Fingerprints(Vec::new()),
            },
            len: 0,
            bytes: 0,
            bytes_without_hit: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn bytes(&self) -> u64 {
        u64::try_from(self.bytes).unwrap_or(u64::MAX)
    }

    /// The bytes of the objects with a count of 1, other than a new one of `size`.
    pub fn bytes_without_hit_besides(&self, size: u64) -> u64 {
        self.bytes_without_hit.saturating_sub(size)
    }

    #[inline]
    fn count_in(&mut self, object: &Object) {
        self.bytes += u128::from(object.size);
        let size = object.size * u64::from(object.refs == 1);
        self.bytes_without_hit = self.bytes_without_hit.wrapping_add(size);
    }

    #[inline]
    fn count_out(&mut self, object: &Object) {
        self.bytes -= u128::from(object.size);
        let size = object.size * u64::from(object.refs == 1);
        self.bytes_without_hit = self.bytes_without_hit.wrapping_sub(size);
    }

    /// The view of the table that a policy gets.
    pub fn facts<'a>(&'a self, traffic: &'a Traffic) -> Facts<'a> {
        Facts {
            rows: &self.rows,
            traffic,
        }
    }

    /// One more than the highest id ever used.
    pub fn id_limit(&self) -> Id {
        self.rows.len() as Id
    }

    pub fn holds(&self, id: Id) -> bool {
        self.get(id).refs != 0
    }

    /// The objects among the next `count` ids from `cursor`, which moves past them.
    pub fn scan(&self, cursor: &mut Id, count: u32) -> impl Iterator<Item = Id> + use<'_> {
        let start = *cursor;
        *cursor = start.saturating_add(count).min(self.id_limit());
        (start..*cursor).filter(|&id| self.holds(id))
    }

    pub fn ids(&self) -> impl Iterator<Item = Id> {
        self.scan(&mut 0, u32::MAX)
    }

    #[inline]
    pub fn get(&self, id: Id) -> Object {
        self.rows[id as usize].object()
    }

    #[inline]
    pub fn update(&mut self, id: Id, change: impl FnOnce(&mut Object)) {
        let mut object = self.get(id);
        self.count_out(&object);
        change(&mut object);
        let row = Row::new(object);
        self.rows[id as usize] = row;
        self.count_in(&row.object());
    }

    /// The key as the proxy wrote it; empty in an anonymous table.
    #[inline]
    pub fn text(&self, id: Id) -> Text<'_> {
        self.keys.text(id)
    }

    #[inline]
    pub fn fingerprint(&self, id: Id) -> u64 {
        self.keys.fingerprint(id)
    }

    /// Appends a key as snapshots hold it, and returns its length there.
    pub fn append_key(&self, id: Id, out: &mut Vec<u8>) -> usize {
        let before = out.len();
        match self.keys {
            Keys::Full(_) => out.extend_from_slice(&self.text(id)),
            Keys::Fingerprints(_) => out.extend(self.fingerprint(id).to_le_bytes()),
        }
        out.len() - before
    }

    /// The inverse of [`Table::append_key`].
    pub fn read_key<'a>(&self, bytes: &'a [u8]) -> Option<Key<'a>> {
        Some(match self.keys {
            Keys::Full(_) => Key::new(bytes),
            Keys::Fingerprints(_) => Key::anonymous(u64::from_le_bytes(bytes.try_into().ok()?)),
        })
    }

    #[inline]
    pub fn find(&self, key: Key) -> Option<Id> {
        self.index.find(key.fingerprint, |id| self.keys.is(id, key))
    }

    /// For the few objects that are remembered by fingerprint alone.
    pub fn find_fingerprint(&self, fingerprint: u64) -> Option<Id> {
        (self.index).find(fingerprint, |id| self.fingerprint(id) == fingerprint)
    }

    /// The key must be new, and the count above zero.
    #[inline]
    pub fn insert(&mut self, key: Key, object: Object) -> Id {
        let row = Row::new(object);
        let id = if self.first_free == NO_FREE_ID {
            self.rows.push(row);
            self.id_limit() - 1
        } else {
            let id = self.first_free;
            let free = std::mem::replace(&mut self.rows[id as usize], row);
            self.first_free = free.object().size as Id;
            id
        };
        self.keys.store(id, key);
        self.index.insert(key.fingerprint, id);
        self.len += 1;
        self.count_in(&row.object());
        id
    }

    #[inline]
    pub fn remove(&mut self, id: Id, fingerprint: u64) {
        let object = self.get(id);
        self.index.remove(fingerprint, id);
        self.keys.release(id);
        self.len -= 1;
        self.count_out(&object);
        self.rows[id as usize] = Row::new(Object {
            refs: 0,
            size: std::mem::replace(&mut self.first_free, id).into(),
            ..object
        });
    }

    pub fn prefetch_lookup(&self, fingerprint: u64) {
        self.index.prefetch(fingerprint);
    }

    /// The id that a key probably has, found without reading the object.
    pub fn likely_id(&self, fingerprint: u64) -> Option<Id> {
        self.index.guess(fingerprint)
    }

    pub fn prefetch_object(&self, id: Id) {
        Row::prefetch(&self.rows, id);
        self.keys.prefetch(id);
    }

    pub fn prefetch_key(&self, id: Id) {
        self.keys.prefetch_text(id);
    }
}
