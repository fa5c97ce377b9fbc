//! Interprets one connection's lines.

mod events;
mod eviction;
mod jobs;
mod names;
mod queries;

use std::cell::RefCell;
use std::fmt::Display;
use std::rc::Rc;
use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use evictd_protocol::{Code, Malformed, Reply, Request};
use memchr::memchr;
use rustix::net::UCred;

use self::jobs::Job;
use super::outbox::Outbox;
use super::purge::Purge;
use super::slot::Slot;
use super::socket::Socket;
use super::state::Daemon;
use crate::cache::{Key, Resync};

/// The number of lines parsed ahead, so that their objects can be prefetched together.
const LOOKAHEAD: usize = 32;
/// The work of one time slice, in events: about a millisecond.
const SLICE_EVENTS: usize = 2048;
/// Ends a time slice early if events are slow, as in a small cache whose shadows see every event.
const SLICE_TIME: Duration = Duration::from_millis(2);

const FORGOTTEN: &str = "the selected cache was forgotten; say HELLO again";

/// Why a session stopped before the end of its lines.
pub enum Pause {
    /// The time slice is used up, or the send buffer is full.
    Yield,
    /// Later lines must wait for this job.
    Job(Job),
    Quit,
}

pub struct Session {
    daemon: Rc<Daemon>,
    /// `None` until a line needs a cache, so that merely inspecting the daemon creates none.
    selected: Option<Selected>,
    outbox: Outbox,
    line_number: u64,
    /// When the current batch was received.
    now: Instant,
    /// The work done in this time slice, in events.
    spent: usize,
    /// Queries whose replies are in the outbox.
    answered: u32,
    /// A reusable buffer for one time slice's victim keys, so that `EVICT` allocates nothing.
    victims: Vec<u8>,
    /// The credentials of the process that connected.
    peer: Option<UCred>,
    /// Set once the peer has been found to have the right.
    may_see_names: bool,
}

/// The cache that a connection has selected.
struct Selected {
    slot: Rc<Slot>,
    resync: Option<Resync>,
    is_feeding: bool,
    /// The running purge that this connection has started. Dropping it stops the purge.
    purge: Option<Rc<RefCell<Purge>>>,
}

impl Drop for Selected {
    fn drop(&mut self) {
        if let Some(resync) = self.resync {
            self.slot.cache.borrow_mut().abandon_resync(resync);
        }
        self.slot
            .connections
            .update(|count| count - u32::from(self.is_feeding));
    }
}

struct Line<'a> {
    request: Result<Option<Request<'a>>, Malformed>,
    /// The input after this line.
    rest: &'a [u8],
}

impl Session {
    pub fn new(daemon: Rc<Daemon>, peer: Option<UCred>) -> Self {
        daemon.connections.update(|count| count + 1);
        Self {
            selected: None,
            outbox: Outbox::default(),
            line_number: 0,
            now: daemon.started,
            spent: 0,
            answered: 0,
            victims: Vec::new(),
            peer,
            may_see_names: false,
            daemon,
        }
    }

    /// Reads the clock once for all lines that arrived together.
    pub fn begin_batch(&mut self) {
        (self.now, self.spent) = (Instant::now(), 0);
        if let Some(Selected { slot, .. }) = &self.selected {
            slot.cache
                .borrow_mut()
                .set_time(self.daemon.unix_ms(self.now));
        }
    }

    /// Applies whole lines and removes them from `lines`, until none is left or the session must
    /// pause.
    pub fn apply(&mut self, lines: &mut &[u8]) -> Option<Pause> {
        let began = Instant::now();
        while !lines.is_empty() {
            let (mut ahead, mut keys) = (ArrayVec::new(), ArrayVec::new());
            look_ahead(lines, &mut ahead, &mut keys);
            if let Some(Selected { slot, .. }) = &self.selected {
                slot.cache.borrow().prefetch(&keys);
            }
            let mut keys = keys.iter().copied();
            for line in &ahead {
                *lines = line.rest;
                self.line_number += 1;
                let pause = match line.request {
                    Ok(Some(Request::Event(event))) => {
                        self.event(event, event.key().and_then(|_| keys.next()))
                    }
                    Ok(Some(Request::Query(query))) => self.query(query),
                    Ok(None) => None,
                    Err(mistake) => {
                        self.malformed(mistake);
                        None
                    }
                };
                self.spent += 1;
                if pause.is_some() || self.spent > SLICE_EVENTS || self.outbox.is_full() {
                    self.spent = 0;
                    return pause.or(Some(Pause::Yield));
                }
            }
            if !lines.is_empty() && began.elapsed() > SLICE_TIME {
                self.spent = 0;
                return Some(Pause::Yield);
            }
        }
        None
    }

    /// Sends the queued replies and warnings.
    pub async fn flush(&mut self, socket: &Socket) {
        // Measure before the write, so that a slow reader does not count as the daemon's latency.
        if self.answered > 0 {
            let answered = std::mem::take(&mut self.answered);
            self.daemon
                .query_latency
                .borrow_mut()
                .record(answered, self.now.elapsed());
        }
        self.outbox.flush(socket).await;
        if let Some(Selected { slot, .. }) = &self.selected {
            slot.free_garbage();
        }
    }

    /// Handles the end of input. An event without its line ending is refused, because a truncated
    /// size would still parse.
    pub fn end(&mut self, half_line: &[u8]) {
        if let Ok(Some(Request::Event(_))) | Err(Malformed { is_event: true, .. }) =
            Request::parse(half_line)
        {
            self.line_number += 1;
            self.reject(Code::Syntax, &"the last line has no line ending");
        }
    }

    fn selected(&mut self) -> &mut Selected {
        let (daemon, now) = (&self.daemon, self.now);
        self.selected
            .get_or_insert_with(|| select(daemon.default_slot(), true, daemon.unix_ms(now)))
    }

    #[inline]
    fn is_cache_forgotten(&self) -> bool {
        self.selected
            .as_ref()
            .is_some_and(|selected| selected.slot.is_forgotten.get())
    }

    fn malformed(&mut self, mistake: Malformed) {
        if mistake.is_event {
            self.reject(mistake.code, &mistake);
        } else {
            self.refuse(mistake.code, &mistake);
        }
    }

    /// Refuses an event with `WARN`.
    #[cold]
    fn reject(&mut self, code: Code, why: &dyn Display) {
        self.selected()
            .slot
            .rejected
            .update(|count| count.wrapping_add(1));
        self.outbox.warn(self.now, self.line_number, code, why);
    }

    /// Refuses a query with `ERR`.
    #[cold]
    fn refuse(&mut self, code: Code, why: &dyn Display) {
        self.outbox.reply(Reply::Err {
            code: code.as_str(),
            message: &why.to_string(),
        });
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.daemon.connections.update(|count| count - 1);
    }
}

#[cold]
fn select(slot: Rc<Slot>, is_feeding: bool, unix_ms: u64) -> Selected {
    slot.connections
        .update(|count| count + u32::from(is_feeding));
    slot.cache.borrow_mut().set_time(unix_ms);
    Selected {
        slot,
        resync: None,
        purge: None,
        is_feeding,
    }
}

/// Parses the first lines, and hashes the key of each event that has one.
fn look_ahead<'a>(
    mut rest: &'a [u8],
    lines: &mut ArrayVec<Line<'a>, LOOKAHEAD>,
    keys: &mut ArrayVec<Key<'a>, LOOKAHEAD>,
) {
    while !rest.is_empty() && !lines.is_full() {
        let end = memchr(b'\n', rest).unwrap_or(rest.len());
        let request = Request::parse(&rest[..end]);
        rest = rest.get(end + 1..).unwrap_or_default();
        if let Ok(Some(Request::Event(event))) = &request {
            keys.extend(event.key().map(Key::new));
        }
        lines.push(Line { request, rest });
    }
}
