//! Converts a store to the parts of a snapshot, and back.

use super::expiries::Expiries;
use super::history::{History, MAX_RATIO, SHARDS};
use super::size_admission::SizeAdmission;
use super::swap::Ordering;
use super::{Key, Store, Table};
use crate::cache::records::{Damaged, Ghost, ObjectRecord, StoreEnd, StorePart};
use crate::policy::{Expiry, Id, Mark, Object, Spec, Traffic};

/// Objects in one part, which takes about a millisecond to make.
const OBJECTS_PER_PART: usize = 4096;
/// A part ends early once its keys have this number of bytes.
const KEY_BYTES_PER_PART: usize = 1 << 20;

/// How far the snapshot of a store has come.
#[derive(Default)]
pub struct StoreCursor {
    cursor: Id,
    objects_done: bool,
    shard: usize,
    size_admission_done: bool,
}

impl StoreCursor {
    /// The next part; [`StorePart::End`] is the last.
    pub fn next(&mut self, store: &mut Store, traffic: &Traffic) -> StorePart {
        // A swap in progress cannot be saved, so it is completed first, one slice for each call.
        if store.advance_swap(OBJECTS_PER_PART as u32, traffic) {
            return StorePart::Objects {
                generation: store.generation,
                expiries: Vec::new(),
                keys: Vec::new(),
                records: Vec::new(),
            };
        }
        if !self.objects_done {
            return self.objects(store, traffic);
        }
        if let Some(history) = &store.history
            && let Some(shard) = (self.shard..SHARDS).find(|&shard| !history.is_shard_empty(shard))
        {
            self.shard = shard + 1;
            return StorePart::Ghosts {
                shard: shard as u8,
                places: history.places(shard),
            };
        }
        if !std::mem::replace(&mut self.size_admission_done, true) {
            return StorePart::SizeAdmission(store.size_admission.to_record());
        }
        StorePart::End(StoreEnd {
            spec: store.spec().to_string(),
            generation: store.generation,
            policy_state: store.live.policy.state(),
            memos_since: store.memos_since,
            newest: store.newest,
            ghosts_per_resident: store.ghosts_per_resident,
            resize_credit: store
                .history
                .as_ref()
                .map_or(0, |history| history.resize_credit as u64),
        })
    }

    fn objects(&mut self, store: &Store, traffic: &Traffic) -> StorePart {
        let table = &store.table;
        let facts = table.facts(traffic);
        let (mut keys, mut records, mut expiries) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..OBJECTS_PER_PART / 64 {
            for id in table.scan(&mut self.cursor, 64) {
                let length = table.append_key(id, &mut keys);
                expiries.push(facts.of(id).expiry.0);
                records.push((
                    length as u32,
                    ObjectRecord::new(facts.of(id), store.live.policy.mark(id, facts)),
                ));
            }
            if keys.len() >= KEY_BYTES_PER_PART {
                break;
            }
        }
        self.objects_done = self.cursor == table.id_limit();
        StorePart::Objects {
            generation: store.generation,
            keys,
            records,
            expiries,
        }
    }
}

/// Gathers the parts of one store.
pub struct StoreRestorer {
    table: Table,
    /// Each object's mark, by id, with the generation of the ordering that wrote it.
    marks: Vec<(u32, Mark)>,
    history: History,
    size_admission: SizeAdmission,
    end: Option<StoreEnd>,
}

impl StoreRestorer {
    pub fn new(keeps_keys: bool) -> Self {
        Self {
            table: Table::new(keeps_keys),
            marks: Vec::new(),
            history: History::new(),
            size_admission: SizeAdmission::default(),
            end: None,
        }
    }

    pub fn push(&mut self, part: StorePart) -> Result<(), Damaged> {
        match part {
            StorePart::Objects {
                generation,
                keys,
                records,
                expiries,
            } => self.push_objects(generation, &keys, &records, &expiries)?,
            StorePart::ObjectsOfVersion2 {
                generation,
                keys,
                records,
            } => self.push_objects(generation, &keys, &records, &[])?,
            StorePart::Ghosts { shard, places } => self.history.restore_places(shard, &places),
            StorePart::GhostsOfVersion1 { shard, places } => {
                let places: Vec<_> = places.into_iter().map(Ghost::from).collect();
                self.history.restore_places(shard, &places);
            }
            StorePart::SizeAdmission(record) => {
                self.size_admission = SizeAdmission::from_record(record)
            }
            StorePart::End(end) => self.end = Some(end),
        }
        Ok(())
    }

    fn push_objects(
        &mut self,
        generation: u32,
        mut keys: &[u8],
        records: &[(u32, ObjectRecord)],
        expiries: &[u64],
    ) -> Result<(), Damaged> {
        for (at, (length, record)) in records.iter().enumerate() {
            let key = (keys.split_off(..*length as usize))
                .and_then(|key| self.table.read_key(key))
                .ok_or(Damaged::because("a key is cut short"))?;
            let mut object = (record.object())
                .ok_or(Damaged::because("an object's facts contradict each other"))?;
            object.expiry = Expiry(expiries.get(at).copied().unwrap_or(0));
            self.insert(key, object, (generation, record.mark));
        }
        Ok(())
    }

    fn insert(&mut self, key: Key, object: Object, mark: (u32, Mark)) {
        // A key that left and came back while the snapshot was taken stands twice; the later counts.
        if let Some(id) = self.table.find(key) {
            self.table.remove(id, key.fingerprint);
        }
        let id = self.table.insert(key, object) as usize;
        self.marks
            .resize(self.marks.len().max(id + 1), Default::default());
        self.marks[id] = mark;
    }

    pub fn finish(mut self, traffic: &Traffic) -> Result<Store, Damaged> {
        let end = self.end.ok_or(Damaged::because("a store has no end"))?;
        let spec: Spec = end.spec.parse().map_err(Damaged::because)?;
        let mut live = Ordering::new(&spec);
        live.policy.restore_state(&end.policy_state);

        let last_used = |id| self.table.get(id).last_used;
        if self.table.ids().any(|id| last_used(id) > traffic.clock) {
            return Err(Damaged::because("an object was used after the clock's end"));
        }
        let place = |id: Id| live.policy.restore_order(self.marks[id as usize].1);
        let mut order: Vec<_> = (self.table.ids())
            .map(|id| (place(id).unwrap_or(last_used(id)), id))
            .collect();
        order.sort_unstable();
        let facts = self.table.facts(traffic);
        let mut expiries = Expiries::default();
        for (_, id) in order {
            expiries.note(id, facts.of(id).expiry, traffic.unix_ms);
            match self.marks[id as usize] {
                (generation, mark) if generation == end.generation => {
                    live.policy.restore(id, mark, facts)
                }
                _ => live.policy.adopt(id, facts),
            }
        }
        self.history.resize_credit = end.resize_credit as usize;
        Ok(Store {
            table: self.table,
            live,
            generation: end.generation,
            swap: None,
            history: (spec.keeps_history() || self.history.len() > 0).then_some(self.history),
            memos_since: end.memos_since,
            ghosts_per_resident: end.ghosts_per_resident.map(|ratio| ratio.min(MAX_RATIO)),
            newest: end.newest,
            size_admission: self.size_admission,
            probation: Default::default(),
            expiries,
            prefetched_victims: 0,
            garbage: None,
            names: None,
        })
    }
}
