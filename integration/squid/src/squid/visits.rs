//! Follows each client's transaction to its end, and reports what came of it.
//!
//! A policy hears only that an entry was looked up. If a client has begun to read it by the next
//! callback, that is a visit. The transactions that visit nothing are found on Squid's list.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::abi::{Abi, Key};
use super::policy::Entry;
use super::records::{Record, Records};
use super::report::{Report, Visited};
use super::requests::{Requests, Source};
use super::transactions::Transactions;

/// The most transactions that are followed at once. Beyond it, visits count as whole hits, and the others
/// go unheard.
const LIMIT: usize = 65_536;
/// How many of the newest transactions are searched for the one that reads an entry.
const SEARCH_DEPTH: usize = 256;
/// How many transactions that have begun in one round of the event loop are followed.
const NEW_PER_ROUND: usize = 4096;

/// The latest `Referenced` callback. Its entry is a member, so it lives until the next callback.
struct Lookup {
    entry: Entry,
    refcount: u16,
    had_readers: bool,
    visited: Visited,
    is_being_fetched: bool,
    /// That of the transaction which made it, where that is known at once.
    record: Option<Record>,
    /// Else that of the only one which could have, for when it lets go before it can be seen reading.
    suspect: Option<Record>,
}

struct Visit {
    visited: Visited,
    /// The entry, if its fetch was still going on. It may be gone by now.
    shared_fetch: Option<Entry>,
    record: Record,
    /// Whether it has been seen on Squid's list, and so all older transactions too.
    is_listed: bool,
    /// A transaction reads at most two stored entries: a Vary marker, and then its variant.
    is_variant: bool,
}

pub struct Visits {
    abi: &'static Abi,
    /// Without these, each visit is a whole hit.
    sources: Option<(&'static Records, Transactions)>,
    /// Without these, misses that are not stored go unheard.
    requests: Option<Requests>,
    lookup: Option<Lookup>,
    /// By the id of their record.
    open: HashMap<usize, Visit>,
    /// The transactions that have visited nothing so far, by the id of their record.
    others: HashMap<usize, Record>,
    /// The order in which those of both kinds are looked at. Some here have been closed out of turn.
    turns: VecDeque<usize>,
    /// Visits that were reported without their transaction. As many that seem to have made none are passed over.
    unmatched: usize,
    /// For the caches to take.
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
            turns: VecDeque::new(),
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
        let (record, suspect) = match current.filter(may_read_more) {
            Some(record) => (Some(record), None),
            None => self.find_seeker(),
        };
        self.lookup = unsafe { self.abi.key(entry) }.map(|key| Lookup {
            entry,
            refcount,
            had_readers: unsafe { self.abi.is_locked(entry) },
            visited: Visited { key, caches: cache },
            is_being_fetched,
            record,
            suspect,
        });
    }

    /// Takes up the transactions that have begun since the last call. One that gets a reply lasts at
    /// least until Squid has next waited for its sockets, so a call before each wait misses none.
    pub fn follow_new(&mut self) {
        let Some((records, transactions)) = self.sources.filter(|_| self.requests.is_some()) else {
            return;
        };
        let room = LIMIT.saturating_sub(self.turns.len()).min(NEW_PER_ROUND);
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
                    self.turns.push_back(id);
                    false
                }
            };
            if was_listed {
                return;
            }
        }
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

    /// Looks at up to `count` transactions in turn.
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
        let is_unknown = record.is_none();
        let Some(record) = record.filter(|_| self.turns.len() < LIMIT) else {
            // A reader that lets go at once has sent a 304 or begun a revalidation. Of an entry that
            // nobody else reads, the first would have been seen as it fell idle.
            let got_nothing = is_unknown && self.sources.is_some() && lookup.had_readers;
            self.unmatched = (self.unmatched + 1).min(SEARCH_DEPTH);
            return self
                .reports
                .push(Report::hit(visited, got_nothing.then_some(0)));
        };
        let id = record.id();
        let (marker, other) = (self.open.remove(&id), self.others.remove(&id));
        if marker.is_none() && other.is_none() {
            self.turns.push_back(id);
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

    /// Says whether it is closed now.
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
