//! Follows the fetches under way for their names, and deletes objects for `evictd purge`.

use evictd_plugin::{Governor, Name};
use foldhash::HashMap;

use crate::contents::StorageContents;
use crate::report::Key;

/// The most stores that are remembered during one run of purges.
const MAX_STORED: usize = 65_536;

/// A fetch is known by the key that [`crate::naming::Naming::new_fetch`] has given it.
#[derive(Default)]
pub struct Purger {
    /// The name of each running fetch. There are at most as many as Varnish has threads.
    running: HashMap<Key, Name>,
    /// The fetches that were running when a purge began, each with the key that it has stored.
    stored: HashMap<Key, Option<Key>>,
}

impl Purger {
    pub fn fetch_began(&mut self, fetch: Key, name: &Name) {
        self.running.insert(fetch, name.clone());
    }

    /// Returns the name of the object.
    pub fn fetch_stored(&mut self, fetch: Key, key: Key) -> Option<Name> {
        self.stored.entry(fetch).and_modify(|it| *it = Some(key));
        self.running.get(&fetch).cloned()
    }

    pub fn fetch_ended(&mut self, fetch: &Key) {
        self.running.remove(fetch);
    }

    /// Call it after a batch of reports, and before the governor's tick.
    pub fn tick(&mut self, contents: &mut StorageContents, governor: &mut Governor<Key>) {
        // While another VCL stores objects too, the storage may hold some that were not reported.
        if let Some(purge) = governor.unconfirmed_purge().filter(|_| !contents.is_paused) {
            (contents.empty_reserve().into_iter()).for_each(|key| governor.keep(key));
            let room = MAX_STORED.saturating_sub(self.stored.len());
            for &fetch in self.running.keys().take(room) {
                self.stored.entry(fetch).or_default();
            }
            governor.confirm_purge(purge, self.running.clone().into_iter().collect());
        }
        while let Some(key) = governor.next_purge() {
            if self.running.contains_key(&key) {
                governor.postpone_purge(key);
                continue;
            }
            for key in self.stored.remove(&key).flatten().into_iter().chain([key]) {
                contents.purge(&key);
                governor.purged(key);
            }
        }
        if !governor.is_purging() {
            // A fetch that has outlasted its purge is still deleted when it ends.
            self.stored
                .retain(|fetch, _| self.running.contains_key(fetch));
        }
    }
}
