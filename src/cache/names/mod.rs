//! The names of a cache's objects, for listing and purging. No eviction decision reads them.

mod pattern;
mod store;

pub use pattern::Pattern;
pub use store::Names;

use evictd_protocol::{Reason, escape_name};

use super::stats::add;
use super::{Cache, Key};
use crate::policy::{Freshness, Id};

/// The ids that one step of a search covers: about a millisecond if all are listed.
const SEARCH_SLICE_IDS: u32 = 1024;
/// The bytes of matching keys and names at which a step of a search ends early.
const SEARCH_SLICE_BYTES: usize = 256 << 10;
/// The ids that one search for unnamed objects covers: about 0.1 ms.
const UNNAMED_SLICE_IDS: u32 = 65_536;

/// An object that a search has found.
pub struct Found {
    id: Id,
    pub key: Vec<u8>,
    pub name: Option<String>,
    pub size: u64,
}

/// What a listing shows of an object besides its key, name and size.
pub struct Details {
    pub refs: u32,
    pub idle_ms: u64,
    /// `None` if the proxy gave no lifetime.
    pub freshness: Option<Freshness>,
    /// The rank under the policy in force: lower is evicted sooner.
    pub value: f64,
}

/// Names as a snapshot holds them, each with its key's fingerprint.
pub type NameRecords = Vec<(u64, String)>;

impl Cache {
    pub fn keeps_names(&self) -> bool {
        self.store.names.is_some()
    }

    /// Starts or stops keeping names. Returns the dropped names, for the caller to free.
    pub fn set_keeps_names(&mut self, keeps_names: bool) -> Option<Box<Names>> {
        if keeps_names {
            self.store.names.get_or_insert_default();
        }
        self.store.names.take_if(|_| !keeps_names)
    }

    /// Names a resident object. The first name stays for as long as the object does.
    pub fn name(&mut self, key: Key, name: &[u8]) {
        if let (Some(id), Some(names)) = (self.store.table().find(key), &mut self.store.names) {
            names.insert(id, escape_name(name).into());
        }
    }

    /// How many objects have no name.
    pub fn unnamed(&self) -> usize {
        self.objects() - self.store.names.as_ref().map_or(0, |names| names.count())
    }

    /// The keys of at most `max` objects without a name. Successive calls go round all of them.
    pub fn unnamed_keys(&mut self, max: usize) -> Vec<Vec<u8>> {
        let (table, Some(names)) = (self.store.table(), &self.store.names) else {
            return Vec::new();
        };
        let mut cursor = names.unnamed_cursor;
        let ids = table.scan(&mut cursor, UNNAMED_SLICE_IDS);
        let ids: Vec<_> = ids.filter(|&id| !names.has(id)).take(max).collect();
        if let Some(last) = ids.last().filter(|_| ids.len() == max) {
            cursor = last + 1;
        }
        let keys = ids.iter().map(|&id| table.text(id).to_vec()).collect();
        let cursor = if cursor < table.id_limit() { cursor } else { 0 };
        if let Some(names) = &mut self.store.names {
            names.unnamed_cursor = cursor;
        }
        keys
    }

    /// One more than the highest id in use, where a search ends.
    pub fn search_end(&self) -> Id {
        self.store.table().id_limit()
    }

    /// One step of a search: the matches from the id `cursor` on, which moves past them. Without
    /// names the pattern is matched against the keys. With names, an object that has none yet
    /// matches only the pattern for everything. Also returns how many unnamed objects did not match.
    pub fn search(&self, pattern: &Pattern, cursor: &mut Id) -> (Vec<Found>, u64) {
        let mut unnamed = 0;
        let (table, mut found, mut bytes) = (self.store.table(), Vec::new(), 0);
        // The cursor may come from a client.
        *cursor = table.id_limit().min(*cursor);
        for id in table.scan(cursor, SEARCH_SLICE_IDS) {
            if bytes >= SEARCH_SLICE_BYTES {
                *cursor = id;
                break;
            }
            let name = self.store.names.as_ref().and_then(|names| names.get(id));
            let is_match = match &name {
                Some(name) => pattern.matches(name),
                None if self.keeps_names() => pattern.is_everything(),
                None => pattern.matches(&escape_name(&table.text(id))),
            };
            unnamed += u64::from(!is_match && name.is_none());
            if is_match {
                let (key, size) = (table.text(id).to_vec(), table.get(id).size);
                bytes += key.len() + name.as_ref().map_or(0, String::len);
                found.push(Found {
                    id,
                    key,
                    name,
                    size,
                });
            }
        }
        (found, unnamed)
    }

    /// `found` is from a search with no event since.
    pub fn details(&self, found: &Found) -> Details {
        let (object, now) = (self.store.table().get(found.id), self.traffic.unix_ms);
        let used_at = self.clock_by_time.reached_at(object.last_used);
        Details {
            refs: object.refs,
            idle_ms: used_at.map_or(0, |at| now.saturating_sub(at)),
            freshness: object.expiry.is_known().then(|| object.expiry.at(now)),
            value: self.store.value(found.id, &self.traffic),
        }
    }

    /// The size and the name of a resident object or a recent victim.
    pub fn size_and_name(&self, key: Key) -> Option<(u64, Option<String>)> {
        let names = self.store.names.as_ref();
        if let Some(id) = self.store.table().find(key) {
            let size = self.store.table().get(id).size;
            return Some((size, names.and_then(|names| names.get(id))));
        }
        let victim = self.victims.as_ref()?.peek(&key.fingerprint)?;
        let name = names.and_then(|names| names.victims.peek(&key.fingerprint));
        Some((victim.object.size, name.map(|name| name.to_string())))
    }

    /// The proxy has deleted an object at the operator's request. That says nothing of how often
    /// the object changes, so its history stays as it is.
    pub fn purged(&mut self, key: Key) {
        self.take_victim(key);
        let id = self.store.table().find(key);
        let object = id.map(|id| self.store.table().get(id));
        self.remove_from_shadows(key.fingerprint, object.as_ref(), Reason::Purged);
        if let Some(id) = id {
            add(&mut self.counters.removes, 1);
            add(&mut self.counters.purged, 1);
            self.store.remove(id, &self.traffic);
        }
    }

    /// The names of the next objects from the id `cursor` on, or `None` after the last.
    pub fn name_records(&self, cursor: &mut Id) -> Option<NameRecords> {
        let (table, names) = (self.store.table(), self.store.names.as_ref()?);
        (*cursor < table.id_limit()).then(|| {
            let record = |id| Some((table.fingerprint(id), names.get(id)?));
            let ids = table.scan(cursor, SEARCH_SLICE_IDS);
            ids.filter_map(record).collect()
        })
    }

    /// The names of the recent victims, the oldest first.
    pub fn victim_name_records(&self) -> NameRecords {
        let victims = self
            .store
            .names
            .iter()
            .flat_map(|it| it.victims.iter().rev());
        victims
            .map(|(&key, name)| (key, name.to_string()))
            .collect()
    }

    pub fn restore_names(&mut self, records: NameRecords) {
        for (fingerprint, name) in records {
            let id = self.store.table().find_fingerprint(fingerprint);
            let names = self.store.names.get_or_insert_default();
            let name = escape_name(name.as_bytes()).into();
            match id {
                Some(id) => names.insert(id, name),
                None => names.insert_victim(fingerprint, name),
            }
        }
    }
}
