//! Tells hits from Squid's other lookups, and what each hit saved.
//!
//! A policy hears only that an entry was looked up. If a client has begun to read it by the next
//! callback, that is a visit. What came of it is known when the client's transaction ends.

use std::collections::VecDeque;

use evictd_plugin::Event;
use foldhash::HashMap;

use super::abi::{Abi, Key};
use super::policy::Entry;
use super::records::{Record, Records};
use super::transactions::Transactions;

/// Visits beyond this many at once count as whole hits.
const LIMIT: usize = 65_536;
/// How many of the newest transactions are searched for the one that reads an entry.
const SEARCH_DEPTH: usize = 256;

/// A bit for each cache, by its index. Squid has at most 64 directories.
pub type Caches = u128;

#[derive(Clone, Copy)]
struct Visited {
    key: Key,
    caches: Caches,
    /// The entry, if its fetch was still going on. It may be gone by now.
    shared_fetch: Option<Entry>,
}

/// The latest `Referenced` callback. Its entry is a member, so it lives until the next callback.
struct Lookup {
    entry: Entry,
    refcount: u16,
    had_readers: bool,
    visited: Visited,
    /// That of the transaction which made it, where that is known at once.
    record: Option<Record>,
    /// Else that of the only one which could have, for when it lets go before it can be seen reading.
    suspect: Option<Record>,
}

struct Visit {
    visited: Visited,
    record: Record,
    /// A transaction reads at most two stored entries: a Vary marker, and then its variant.
    is_variant: bool,
}

pub struct Visits {
    abi: &'static Abi,
    /// Without these, each visit is a whole hit.
    sources: Option<(&'static Records, Transactions)>,
    lookup: Option<Lookup>,
    /// By the id of their record.
    open: HashMap<usize, Visit>,
    /// The order in which the open ones are looked at. Some here have been closed out of turn.
    turns: VecDeque<usize>,
    /// For the caches to take.
    pub events: Vec<(Caches, Event<Key>)>,
}

impl Visits {
    pub fn new(abi: &'static Abi, sources: Option<(&'static Records, Transactions)>) -> Self {
        Self {
            abi,
            sources,
            lookup: None,
            open: HashMap::default(),
            turns: VecDeque::new(),
            events: Vec::new(),
        }
    }

    /// # Safety
    /// `entry` is a member of the cache with that index.
    pub unsafe fn looked_up(&mut self, entry: Entry, cache: usize, is_being_fetched: bool) {
        let (cache, refcount) = (1 << cache, unsafe { self.abi.refcount(entry) });
        // One lookup calls the directory's policy and then that of memory.
        if let Some(lookup) = &mut self.lookup
            && (lookup.entry, lookup.refcount) == (entry, refcount)
            && lookup.visited.caches & cache == 0
        {
            lookup.visited.caches |= cache;
            return;
        }
        self.settle();
        let current = self.sources.and_then(|(records, _)| records.current());
        let may_read_more = |record: &Record| self.open_of(record).is_none_or(|it| !it.is_variant);
        let (record, suspect) = match current.filter(may_read_more) {
            Some(record) => (Some(record), None),
            None => self.find_seeker(),
        };
        self.lookup = unsafe { self.abi.key(entry) }.map(|key| Lookup {
            entry,
            refcount,
            had_readers: unsafe { self.abi.is_locked(entry) },
            visited: Visited {
                key,
                caches: cache,
                shared_fetch: is_being_fetched.then_some(entry),
            },
            record,
            suspect,
        });
    }

    #[inline]
    pub fn seeks_reader(&self) -> bool {
        self.sources.is_some() && self.lookup.as_ref().is_some_and(|it| it.record.is_none())
    }

    /// Every other callback, and each tick, starts with this.
    #[inline]
    pub fn settle(&mut self) {
        if let Some(lookup) = self.lookup.take()
            // SAFETY: it is still a member.
            && unsafe { self.abi.refcount(lookup.entry) } != lookup.refcount
        {
            self.begin(lookup);
        }
        self.close_ended(2);
    }

    /// Looks at up to `count` open visits in turn.
    #[inline]
    pub fn close_ended(&mut self, count: usize) {
        for _ in 0..count.min(self.turns.len()) {
            if let Some(id) = self.turns.pop_front()
                && !self.close_if_ended(id)
            {
                self.turns.push_back(id);
            }
        }
    }

    /// Looks at those of an object that is about to leave, whose hits must be told first.
    pub fn close_ended_of(&mut self, key: Key) {
        let of_key = self.open.iter().filter(|(_, it)| it.visited.key == key);
        for id in of_key.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.close_if_ended(id);
        }
    }

    fn begin(&mut self, lookup: Lookup) {
        let visited = lookup.visited;
        let record = (lookup.record).or_else(|| self.find_reader(lookup.entry, visited.key));
        let record = record.or(lookup.suspect);
        // A reader that lets go at once has sent a 304 or begun a revalidation. Of an entry that
        // nobody else reads, the first would have been seen as it fell idle.
        if record.is_none() && self.sources.is_some() && lookup.had_readers {
            return self.hit(visited, Some(0));
        }
        let Some(record) = record.filter(|_| self.turns.len() < LIMIT) else {
            return self.hit(visited, None);
        };
        let (id, marker) = (record.id(), self.take_open(&record));
        // The marker saved nothing, but without it the variant could not have been found.
        if let Some(Visited { key, caches, .. }) = marker {
            self.events.push((caches, Event::Touch { key }));
        }
        let visit = Visit {
            visited,
            record,
            is_variant: marker.is_some(),
        };
        if !self.report(&visit) {
            self.open.insert(id, visit);
            self.turns.extend(marker.is_none().then_some(id));
        }
    }

    /// Among the transactions without an entry: the one that has just let go of a Vary marker, else
    /// the only one.
    fn find_seeker(&self) -> (Option<Record>, Option<Record>) {
        let Some((records, transactions)) = self.sources else {
            return (None, None);
        };
        let (mut count, mut last) = (0, None);
        // SAFETY: Squid does not run meanwhile, and the transactions on its list are alive.
        unsafe {
            let all = transactions.newest(SEARCH_DEPTH);
            for (transaction, _) in all.filter(|(_, entry)| entry.is_none()) {
                let record = records.of(transaction);
                match record.as_ref().and_then(|record| self.open_of(record)) {
                    Some(visit) if !visit.is_variant => return (record, None),
                    _ => (count, last) = (count + 1, record),
                }
            }
        }
        (None, last.filter(|_| count == 1))
    }

    /// The transaction that has just begun to read `entry`, unless it has let go already.
    fn find_reader(&self, entry: Entry, key: Key) -> Option<Record> {
        let (records, transactions) = self.sources?;
        // SAFETY: Squid does not run meanwhile, and the transactions on its list are alive.
        unsafe {
            (transactions.newest(SEARCH_DEPTH))
                .filter(|&(_, read)| read == Some(entry))
                .filter_map(|(transaction, _)| records.of(transaction))
                .find(|record| self.open_of(record).is_none_or(|it| it.visited.key != key))
        }
    }

    fn open_of(&self, record: &Record) -> Option<&Visit> {
        self.open.get(&record.id())
    }

    fn take_open(&mut self, record: &Record) -> Option<Visited> {
        self.open.remove(&record.id()).map(|visit| visit.visited)
    }

    /// Says whether it is closed now.
    fn close_if_ended(&mut self, id: usize) -> bool {
        if (self.open.get(&id)).is_some_and(|visit| visit.record.outcome().is_none()) {
            return false;
        }
        if let Some(visit) = self.open.remove(&id) {
            self.report(&visit);
        }
        true
    }

    /// Says whether the transaction has ended.
    fn report(&mut self, visit: &Visit) -> bool {
        let Some(outcome) = visit.record.outcome() else {
            return false;
        };
        let Visited {
            key, shared_fetch, ..
        } = visit.visited;
        // Squid logs a miss for a client that shares a fetch. A true miss would have replaced the entry.
        let has_shared = shared_fetch.is_some() && shared_fetch == self.abi.lookup(key);
        if outcome.is_hit || has_shared {
            self.hit(visit.visited, Some(outcome.bytes));
        }
        true
    }

    fn hit(&mut self, Visited { key, caches, .. }: Visited, bytes: Option<u64>) {
        self.events.push((caches, Event::hit(key, bytes)));
    }
}
