//! Follows each client's transaction to its end, and reports its outcome.
//!
//! A policy's callback says only that an entry was looked up. If a client has begun to read the
//! entry by the next callback, the lookup is a *visit*. Transactions without a visit are found on
//! Squid's list.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::abi::{Abi, Key};
use super::policy::Entry;
use super::records::{Record, Records};
use super::report::{Report, Visited};
use super::requests::{Requests, Source};
use super::transactions::Transactions;

/// The most transactions followed at once. Beyond it, a visit counts as a hit of the whole object,
/// and other transactions are not reported.
const LIMIT: usize = 65_536;
/// How many of the newest transactions are searched for the one that reads an entry.
const SEARCH_DEPTH: usize = 256;
/// The most new transactions picked up in one round of the event loop.
const NEW_PER_ROUND: usize = 4096;

/// The latest `Referenced` callback. Its entry is a member, so it lives until the next callback.
struct Lookup {
    entry: Entry,
    refcount: u16,
    had_readers: bool,
    visited: Visited,
    is_being_fetched: bool,
    /// The record of the transaction that made the lookup, if it is known at once.
    record: Option<Record>,
    /// If `record` is unknown: the only transaction that could have made the lookup. It is used if no
    /// reader is found later.
    candidate: Option<Record>,
}

struct Visit {
    visited: Visited,
    /// The entry, if its fetch was still going on. It may be gone by now.
    shared_fetch: Option<Entry>,
    record: Record,
    /// Whether the transaction has been seen on Squid's list. If so, all older ones have been too.
    is_listed: bool,
    /// A transaction reads at most two stored entries: a Vary marker, and then its variant.
    is_variant: bool,
}

pub struct Visits {
    abi: &'static Abi,
    /// Without these, each visit counts as a hit of the whole object.
    sources: Option<(&'static Records, Transactions)>,
    /// Without these, misses that are not stored are not reported.
    requests: Option<Requests>,
    lookup: Option<Lookup>,
    /// The transactions with a visit, by the id of their record.
    open: HashMap<usize, Visit>,
    /// The transactions that have visited nothing so far, by the id of their record.
    others: HashMap<usize, Record>,
    /// The round-robin order in which `open` and `others` are checked. It may hold ids that are
    /// already closed.
    rotation: VecDeque<usize>,
    /// The number of visits reported without their transaction. The same number of hits without a
    /// visit are then skipped, so that none counts twice.
    unmatched: usize,
    /// Reports that wait for delivery to the caches.
    pub reports: Vec<Report>,
}

impl Visits {
    pub fn new(
        abi: &'static Abi,
        sources: Option<(&'static Records, Transactions)>,
        requests: Option<Requests>,
    ) -> Self {
        Self {
            abi,
            sources,
            requests,
            lookup: None,
            open: HashMap::default(),
            others: HashMap::default(),
            rotation: VecDeque::new(),
            unmatched: 0,
            reports: Vec::new(),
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
        let (record, candidate) = match current.filter(may_read_more) {
            Some(record) => (Some(record), None),
            None => self.find_lookup_source(),
        };
        self.lookup = unsafe { self.abi.key(entry) }.map(|key| Lookup {
            entry,
            refcount,
            had_readers: unsafe { self.abi.is_locked(entry) },
            visited: Visited { key, caches: cache },
            is_being_fetched,
            record,
            candidate,
        });
    }

    /// Starts following the transactions that began since the last call. A transaction with a reply
    /// lasts at least until Squid's next wait for its sockets, so calling this before each wait
    /// misses none.
    pub fn follow_new(&mut self) {
        let Some((records, transactions)) = self.sources.filter(|_| self.requests.is_some()) else {
            return;
        };
        let room = LIMIT.saturating_sub(self.rotation.len()).min(NEW_PER_ROUND);
        // SAFETY: Squid does not run meanwhile, and the transactions on its list are alive.
        let all = unsafe {
            transactions
                .newest(room)
                .filter_map(|(it, _)| records.of(it))
        };
        for record in all {
            let id = record.id();
            let was_listed = match self.open.get_mut(&id) {
                Some(visit) => std::mem::replace(&mut visit.is_listed, true),
                None if self.others.contains_key(&id) => true,
                None => {
                    self.others.insert(id, record);
                    self.rotation.push_back(id);
                    false
                }
            };
            if was_listed {
                return;
            }
        }
    }

    /// Resolves the latest lookup. Every tick, and every callback except `Referenced`, starts with
    /// this.
    #[inline]
    pub fn settle(&mut self) {
        if let Some(lookup) = self.lookup.take()
            // SAFETY: the entry is still a member.
            && unsafe { self.abi.refcount(lookup.entry) } != lookup.refcount
        {
            self.begin(lookup);
        }
        self.close_ended(2);
    }

    /// Checks up to `count` transactions in round-robin order, and reports those that have ended.
    #[inline]
    pub fn close_ended(&mut self, count: usize) {
        for _ in 0..count.min(self.rotation.len()) {
            if let Some(id) = self.rotation.pop_front()
                && !self.close_if_ended(id)
            {
                self.rotation.push_back(id);
            }
        }
    }

    /// Reports the ended transactions of an object that is about to be removed, so that its hits
    /// come first.
    pub fn close_ended_of(&mut self, key: Key) {
        let of_key = self.open.iter().filter(|(_, it)| it.visited.key == key);
        for id in of_key.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.close_if_ended(id);
        }
    }

    fn begin(&mut self, lookup: Lookup) {
        let visited = lookup.visited;
        let record = (lookup.record).or_else(|| self.find_reader(lookup.entry, visited.key));
        let record = record.or(lookup.candidate);
        let is_unknown = record.is_none();
        let Some(record) = record.filter(|_| self.rotation.len() < LIMIT) else {
            // A reader that releases the entry at once has sent a 304 or begun a revalidation. If
            // the entry had no other readers, a 304 would have been seen when it became idle.
            let got_nothing = is_unknown && self.sources.is_some() && lookup.had_readers;
            self.unmatched = (self.unmatched + 1).min(SEARCH_DEPTH);
            return self
                .reports
                .push(Report::hit(visited, got_nothing.then_some(0)));
        };
        let id = record.id();
        let (marker, other) = (self.open.remove(&id), self.others.remove(&id));
        if marker.is_none() && other.is_none() {
            self.rotation.push_back(id);
        }
        self.reports
            .extend(marker.as_ref().map(|it| Report::Marker(it.visited)));
        let visit = Visit {
            visited,
            shared_fetch: lookup.is_being_fetched.then_some(lookup.entry),
            record,
            is_listed: other.is_some() || marker.as_ref().is_some_and(|it| it.is_listed),
            is_variant: marker.is_some(),
        };
        self.open.insert(id, visit);
        self.close_if_ended(id);
    }

    /// Finds the transaction without an entry that made a lookup. Returns `(certain, likely)`, of which
    /// at most one is set: the transaction that has just read a Vary marker, or else the only
    /// candidate.
    fn find_lookup_source(&self) -> (Option<Record>, Option<Record>) {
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

    /// The transaction that has just begun to read `entry`, unless it has already released it.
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

    /// Reports the transaction if it has ended, and returns whether it is closed now.
    fn close_if_ended(&mut self, id: usize) -> bool {
        let visit = self.open.get(&id);
        let Some(record) = visit.map(|it| &it.record).or_else(|| self.others.get(&id)) else {
            return true;
        };
        let Some(outcome) = record.outcome() else {
            return false;
        };
        match (self.requests.as_ref()).and_then(|requests| requests.of(record, &outcome)) {
            Some(request)
                if visit.is_none() && self.unmatched > 0 && request.source == Source::Cache =>
            {
                self.unmatched -= 1;
            }
            Some(request) => {
                Report::of_request(&request, visit.map(|it| it.visited), &mut self.reports)
            }
            None => self.reports.extend(visit.and_then(|visit| {
                // A true miss would have replaced the entry.
                let is_same = |entry| self.abi.lookup(visit.visited.key) == Some(entry);
                Report::of_outcome(
                    visit.visited,
                    &outcome,
                    visit.shared_fetch.is_some_and(is_same),
                )
            })),
        }
        if self.open.remove(&id).is_none() {
            self.others.remove(&id);
        }
        true
    }
}
