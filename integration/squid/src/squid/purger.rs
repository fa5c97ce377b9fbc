//! Deletes objects for `evictd purge`, as Squid's own `PURGE` does: by releasing their entries.
//!
//! A released entry leaves memory and disk at once. One that is in use gets a private key, so its
//! clients read on, no other client finds it, and a reply that is still arriving is not stored.

use evictd_plugin::Name;
use foldhash::HashMap;

use super::abi::{Abi, Key};
use super::cache::Cache;
use super::policy::{Entry, This};
use super::symbols::symbols;
use super::transactions::Transactions;

/// How many of the newest transactions are searched for fetches.
const SEARCH_DEPTH: usize = 65_536;

symbols! {
    struct Calls {
        release: unsafe extern "C" fn(This, bool) = c"_ZN10StoreEntry7releaseEb";
    }
}

/// An entry that is alive, and is to be released outside the plugin's state.
pub struct Release(Entry, unsafe extern "C" fn(This, bool));

impl Release {
    /// Runs the policies' callbacks.
    ///
    /// # Safety
    /// Squid must not have run since this was made.
    pub unsafe fn run(self) {
        // Clients that share the entry's fetch may go on sharing it.
        unsafe { (self.1)(self.0.0.as_ptr(), true) }
    }
}

pub struct Purger {
    abi: &'static Abi,
    calls: Calls,
    transactions: Option<Transactions>,
    /// The entries that were being fetched when a purge began, by the key that each had then. Squid
    /// changes the key when the reply's head arrives. An entry may be gone, and its address reused.
    fetches: HashMap<Key, Entry>,
    /// For each of those entries: its URL, and its key once a cache has stored it.
    outcomes: HashMap<Entry, (Name, Option<Key>)>,
}

impl Purger {
    pub fn new(abi: &'static Abi, transactions: Option<Transactions>) -> Result<Self, String> {
        Ok(Self {
            abi,
            calls: Calls::find()?,
            transactions,
            fetches: HashMap::default(),
            outcomes: HashMap::default(),
        })
    }

    /// Confirms the purges that have begun, with the entries that the daemon has not heard of.
    pub fn confirm(&mut self, caches: &mut [Cache]) {
        if !caches.iter_mut().any(|it| it.governor().is_purging()) {
            (self.fetches, self.outcomes) = Default::default();
        }
        for cache in caches {
            let Some(purge) = cache.governor().unconfirmed_purge() else {
                continue;
            };
            let wants_names = cache.governor().outbox.names.is_wanted();
            let entries: Vec<_> = cache.unannounced(self.entries_in_use()).collect();
            // SAFETY: members and the entries of transactions are alive.
            let fetches = entries.into_iter().filter_map(|entry| unsafe {
                let (key, name) = (
                    self.abi.public_or_private_key(entry)?,
                    self.abi.name(entry)?,
                );
                // Squid's icons are in no cache, and must never be released.
                let path = name.bytes().split(|&byte| byte == b'/').nth(3);
                if path.is_some_and(|it| it.starts_with(b"squid-internal-")) {
                    return None;
                }
                self.fetches.insert(key, entry);
                self.outcomes
                    .insert(entry, (name.clone(), self.abi.key(entry)));
                Some((key, if wants_names { name } else { Name::new(b"") }))
            });
            let fetches = fetches.collect();
            cache.governor().confirm_purge(purge, fetches);
        }
    }

    /// A cache has added the live `entry`.
    #[inline]
    pub unsafe fn note_stored(&mut self, entry: Entry) {
        if !self.outcomes.is_empty()
            && let Some((name, key)) = self.outcomes.get_mut(&entry)
            && unsafe { self.abi.name(entry) }.as_ref() == Some(name)
        {
            *key = unsafe { self.abi.key(entry) };
        }
    }

    /// Reports the keys to delete as purged, up to the first that has an entry, and returns that.
    pub fn next(&mut self, caches: &mut [Cache]) -> Option<Release> {
        loop {
            let key = caches
                .iter_mut()
                .find_map(|it| it.governor().next_purge())?;
            let entry = self.abi.lookup(key).or_else(|| self.find_fetched(key));
            // SAFETY: it has just been found alive.
            let stored_as = entry.and_then(|entry| unsafe { self.abi.key(entry) });
            for cache in caches.iter_mut() {
                let keys = [Some(key), stored_as.filter(|&it| it != key)];
                keys.into_iter()
                    .flatten()
                    .for_each(|key| cache.governor().purged(key));
            }
            if let Some(entry) = entry {
                return Some(Release(entry, self.calls.release));
            }
        }
    }

    /// The entry of the fetch that had `key` when the purge began.
    fn find_fetched(&self, key: Key) -> Option<Entry> {
        let entry = *self.fetches.get(&key)?;
        let (name, stored_as) = self.outcomes.get(&entry)?;
        // SAFETY: the entry of a transaction is alive.
        let is_same =
            |&it: &Entry| it == entry && unsafe { self.abi.name(it) }.as_ref() == Some(name);
        (self.entries_in_use().find(is_same)).or_else(|| self.abi.lookup((*stored_as)?))
    }

    fn entries_in_use(&self) -> impl Iterator<Item = Entry> + use<> {
        let transactions = self.transactions.into_iter();
        // SAFETY: the callers use up the iterator before Squid runs again.
        transactions.flat_map(|list| unsafe { list.entries(SEARCH_DEPTH) })
    }
}
