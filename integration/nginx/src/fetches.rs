//! The fetches under way, with their names. A stored object gets its name from here, and a purge
//! waits for the fetches that match it.

use std::collections::HashMap;
use std::fs;
use std::path::Path;

use evictd_plugin::{Digest, Key, Name};

use crate::nginx::zone::{End, Node, Zone};
use crate::record::NamePart;

/// The most fetches that are followed. A purge does not see others, and their names are read from
/// their files.
const MAX_FETCHES: usize = 16_384;
/// How many of the newest nodes are searched for requests that await the origin's header.
const SEARCHED_NODES: usize = 4096;

#[derive(Default)]
struct Fetch {
    name: Vec<u8>,
    /// The requests that fetch this key and have sent all of its name.
    requests: u32,
}

#[derive(Default)]
pub struct Fetches {
    running: HashMap<Digest, Fetch>,
    /// A purge that is not confirmed yet, and the requests that awaited the origin's header when it
    /// began. No hook sees their names before that header.
    awaited: Option<(u64, Vec<Digest>)>,
}

impl Fetches {
    pub fn add_part(&mut self, key: Digest, part: NamePart, zone: &Zone) {
        if self.running.len() >= MAX_FETCHES && !self.running.contains_key(&key) {
            // One check for each refusal keeps the table from filling with dead workers' fetches.
            let other = self.running.keys().next().copied();
            other.inspect(|other| _ = self.is_running(other, zone));
            return;
        }
        let fetch = self.running.entry(key).or_default();
        // Several workers may send the same name at once.
        if fetch.name.len() == part.offset() {
            fetch.name.extend_from_slice(part.bytes());
        }
        fetch.requests += u32::from(part.name_length() == Some(fetch.name.len()));
    }

    pub fn end(&mut self, key: &Digest) {
        match self.running.get_mut(key) {
            Some(fetch) if fetch.requests > 1 => fetch.requests -= 1,
            _ => drop(self.running.remove(key)),
        }
    }

    pub fn name(&self, key: &Digest) -> Option<Name> {
        let fetch = self.running.get(key).filter(|it| it.requests > 0)?;
        Some(Name::new(&fetch.name))
    }

    /// A fetch whose node no request holds is over, even if its end was never reported.
    pub fn is_running(&mut self, key: &Digest, zone: &Zone) -> bool {
        if self.running.contains_key(key) && !zone.lock().find(key).is_some_and(|it| it.is_busy) {
            self.running.remove(key);
        }
        self.running.contains_key(key)
    }

    /// Returns a purge and the fetches under way, once the names of all that began before it are
    /// known. `latest` is the purge that awaits this.
    pub fn prepare(
        &mut self,
        latest: Option<u64>,
        zone: &Zone,
    ) -> Option<(u64, Vec<(Digest, Name)>)> {
        let may_store =
            |node: &Node| node.is_busy && (node.file_bytes.is_none() || node.is_updating);
        let (former, latest) = (self.awaited.take(), latest?);
        let (purge, mut keys) = former.filter(|it| it.0 <= latest).unwrap_or_else(|| {
            let zone = zone.lock();
            let newest = zone.queue(End::Newest, None).take(SEARCHED_NODES);
            (latest, newest.filter(may_store).map(|it| it.key).collect())
        });
        keys.retain(|key| {
            self.name(key).is_none() && zone.lock().find(key).is_some_and(|it| may_store(&it))
        });
        if !keys.is_empty() {
            self.awaited = Some((purge, keys));
            return None;
        }
        let named = |key: &Digest| Some((*key, self.name(key)?));
        Some((purge, self.running.keys().filter_map(named).collect()))
    }
}

/// Whether nginx, which has just started, may serve files that its loader has not come to.
pub fn has_unloaded_files(zone: &Zone) -> bool {
    fn has_unknown_file(folder: &Path, zone: &Zone) -> bool {
        let mut entries = fs::read_dir(folder).into_iter().flatten().flatten();
        entries.any(|entry| {
            let name = entry.file_name();
            match Digest::parse(name.as_encoded_bytes()) {
                Some(key) => zone.lock().find(&key).is_none(),
                // The folders of `levels` have names of one or two digits.
                None => name.len() <= 2 && has_unknown_file(&entry.path(), zone),
            }
        })
    }
    let is_loading = zone.lock().usage().is_loading;
    is_loading && (zone.is_loader_running() || has_unknown_file(zone.folder(), zone))
}
