//! Finds the objects that a proxy's list of its contents left out.

use fixedbitset::FixedBitSet;

use super::store::Table;
use crate::policy::Id;

/// Names one resync. A later one on the same cache supersedes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Resync(u64);

#[derive(Default)]
pub struct MarkAndSweep {
    latest: u64,
    /// Objects known to be in the proxy; present from the start of a resync to the end of its sweep.
    present: Option<FixedBitSet>,
    /// How far the sweep has come, once the list is complete.
    sweep: Option<Id>,
}

impl MarkAndSweep {
    pub fn begin(&mut self) -> Resync {
        *self = Self {
            latest: self.latest + 1,
            present: Some(FixedBitSet::new()),
            sweep: None,
        };
        Resync(self.latest)
    }

    pub fn note_present(&mut self, id: Id) {
        if let Some(present) = &mut self.present {
            present.grow_and_insert(id as usize);
        }
    }

    fn is_open(&self, resync: Resync) -> bool {
        resync.0 == self.latest && self.present.is_some() && self.sweep.is_none()
    }

    pub fn finish(&mut self, resync: Resync) -> bool {
        let is_open = self.is_open(resync);
        if is_open {
            self.sweep = Some(0);
        }
        is_open
    }

    pub fn abandon(&mut self, resync: Resync) {
        if self.is_open(resync) {
            self.present = None;
        }
    }

    /// The absent objects among the next `count` ids, or `None` where no sweep is under way.
    pub fn next_absent(&mut self, count: u32, table: &Table) -> Option<Vec<Id>> {
        let (cursor, present) = self.sweep.as_mut().zip(self.present.as_ref())?;
        let absent = table
            .scan(cursor, count)
            .filter(|&id| !present.contains(id as usize))
            .collect();
        if *cursor == table.id_limit() {
            (self.present, self.sweep) = (None, None);
        }
        Some(absent)
    }
}
