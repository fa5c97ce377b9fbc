//! Decides, for one cache, what to tell the daemon, when to ask for victims and when to fall back
//! to LRU. It runs on one of the proxy's threads, never blocks and reads no clock.
//!
//! Victims are requested as soon as the cache exceeds its target, and only for the excess. The
//! daemon therefore sees an admit-first cache of exactly the target size, as in a simulation,
//! however long the proxy takes to delete the victims.

mod arrivals;
mod audit;
mod margin;
mod purging;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::mpsc::TryRecvError;
use std::time::{Duration, Instant};

use evictd_protocol::{Lifetime, Limits, Reason};

use crate::event::{Event, Outbox};
use crate::host::{Contents, EntryState, Gauge};
use crate::key::Key;
use crate::link::{self, Batch, Demand, Notice, Notices, Port, Settings};
use crate::mode::Mode;
use crate::names::Wanted;
use crate::victims::Victims;
use arrivals::Arrivals;
use audit::Audit;
use margin::Margin;
use purging::Purging;
pub use purging::Ready;

/// How long the proxy waits for usable victims before it falls back to LRU.
const VICTIM_TIMEOUT: Duration = Duration::from_secs(2);
/// The least time between two resyncs, or two warnings, caused by a daemon that names no usable
/// victim.
const RETRY_INTERVAL: Duration = Duration::from_secs(60);
/// Objects listed per tick of a resync: about a millisecond of the proxy's time.
const LISTING_SLICE_OBJECTS: usize = 2048;
/// The longest time for which events are collected into one batch. A single event costs the daemon
/// several times as much as one in a batch.
const BATCH_DELAY: Duration = Duration::from_millis(200);
/// A batch is sent early once the excess passes `capacity / 64`. A larger excess would change which
/// victims the policy chooses. A cache in front of another is exempt, as its victims do not affect the
/// origin.
const BATCH_EXCESS_DIVISOR: u64 = 64;
/// A cache below this size can gain 1/64 of its capacity between two regular ticks, so it ticks
/// faster while it needs victims.
const LARGE_CACHE_BYTES: u64 = 32 << 20;
/// The tick interval of a small cache that needs victims, and during a purge.
const SMALL_CACHE_TICK: Duration = Duration::from_millis(10);
/// The tick interval during a listing, and while the outbox or the headroom is filling up.
const URGENT_TICK: Duration = Duration::from_millis(1);
/// The most missing names that one batch looks for: 2,560 a second, if the disk is fast enough.
const UNNAMED_PER_BATCH: u32 = 512;

/// The answer when the proxy asks for a victim.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Choice<K> {
    /// Evict this object. It is in the cache and not locked.
    Victim(K),
    /// Victims are on their way. Ask again later.
    Later,
    /// Evict by the proxy's own LRU.
    Lru,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Unsynced,
    Listing,
    Synced,
}

struct Session<K> {
    port: Port<K>,
    phase: Phase,
    /// `None` while the link thread holds the batch.
    batch: Option<Batch<K>>,
    sent_at: Instant,
    synced_at: Instant,
    /// The limits and suspension last sent to the daemon.
    limits: Option<Limits>,
    suspension: String,
    /// Whether the daemon has handed eviction back to the proxy, because the proxy's own does
    /// better.
    defers: bool,
    wanted: Wanted,
}

pub struct Governor<K> {
    pub outbox: Outbox<K>,
    notices: Notices<K>,
    session: Option<Session<K>>,
    mode: Mode,
    /// Why the plugin has suspended itself; empty if it has not.
    suspension: String,
    victims: Victims<K>,
    arrivals: Arrivals<K>,
    margin: Margin,
    audit: Audit,
    purging: Purging<K>,
    /// The number of outbox events already applied to `victims`.
    revised: usize,
    /// When the current wait for a usable victim began.
    wanting_since: Option<Instant>,
    is_overdue: bool,
    /// Whether the proxy got [`Choice::Later`] since the cache passed its wait limit. That is
    /// allowed once, because one large object can pass the limit just before the proxy asks.
    has_waited_over_limit: bool,
    /// Evictions by the proxy's LRU that have not been reported to the daemon yet.
    fallbacks: u64,
    has_connected: bool,
    last_failure: String,
    warned_at: Option<Instant>,
}

impl<K: Key> Governor<K> {
    /// Starts the link thread, which talks to the daemon. It ends soon after the governor is
    /// dropped.
    pub fn start(settings: Settings) -> io::Result<Self> {
        link::start(settings).map(Self::new)
    }

    fn new(notices: Notices<K>) -> Self {
        Self {
            outbox: Outbox::default(),
            notices,
            session: None,
            mode: Mode::Govern,
            suspension: String::new(),
            victims: Victims::new(),
            arrivals: Arrivals::new(),
            margin: Margin::default(),
            audit: Audit::default(),
            purging: Purging::default(),
            revised: 0,
            wanting_since: None,
            is_overdue: false,
            has_waited_over_limit: false,
            fallbacks: 0,
            has_connected: false,
            last_failure: String::new(),
            warned_at: None,
        }
    }

    /// Processes the link's replies, and sends the next batch if one is due.
    pub fn tick<C: Contents<Key = K>>(&mut self, contents: &mut C, now: Instant) {
        self.catch_up(contents, now);
        let gauge = contents.gauge();
        let demand = self.demand(gauge);
        let is_purging = C::CAN_PURGE && self.is_purging();
        let max_purges = if is_purging { self.purging.room() } else { 0 };
        self.purging.retry_postponed();
        let is_urgent = self.is_under_pressure(gauge) || is_purging;
        let Some(session) = &mut self.session else {
            return;
        };
        let may_delay = !is_urgent
            && (session.limits.is_some_and(|limits| limits.front)
                || demand.is_none_or(|it| it.bytes <= gauge.capacity / BATCH_EXCESS_DIVISOR));
        if may_delay && session.phase == Phase::Synced && now - session.sent_at < BATCH_DELAY {
            return;
        }
        let Some(mut batch) = session.batch.take() else {
            return;
        };
        let limits = contents.limits();
        if session.limits.replace(limits) != Some(limits) {
            batch.limits = Some(Box::new(limits));
        }
        if session.suspension != self.suspension {
            session.suspension.clone_from(&self.suspension);
            batch.suspension = Some(self.suspension.clone());
        }
        if session.phase == Phase::Unsynced && contents.start_listing() {
            self.outbox.open();
            self.outbox.push(Event::Resync);
            self.audit.note_listing_began(now);
            session.phase = Phase::Listing;
        }
        if session.phase != Phase::Unsynced {
            self.outbox.exchange(&mut batch.events);
        }
        self.revised = 0;
        self.arrivals.note(&batch.events, C::SETTLING, now);
        if session.phase == Phase::Listing
            && contents.list(LISTING_SLICE_OBJECTS, &mut batch.events)
        {
            batch.events.push(Event::Resynced);
            (session.phase, session.synced_at) = (Phase::Synced, now);
            self.audit.note_listing_ended(now);
        }
        self.victims.drain_keeps(&mut batch.keeps);
        batch.fallbacks = self.fallbacks;
        let expected = || gauge.used.saturating_sub(self.victims.size());
        batch.wants_count =
            C::IS_AUDITED && session.phase == Phase::Synced && self.audit.begin(now, expected);
        batch.demand = demand.filter(|_| session.phase == Phase::Synced);
        batch.max_purges = max_purges;
        batch.max_unnamed = 0;
        // The daemon drops the name of an object that it has not heard of yet.
        if session.phase == Phase::Synced {
            batch.names = self.outbox.names.take();
            batch.ready = self.purging.ready.take();
            if C::CAN_FIND_NAMES && session.wanted.has_unnamed {
                batch.max_unnamed = UNNAMED_PER_BATCH;
            }
        }
        if batch.events.is_empty()
            && batch.names.is_empty()
            && batch.ready.is_none()
            && batch.max_unnamed + batch.max_purges == 0
            && batch.limits.is_none()
            && batch.suspension.is_none()
            && batch.keeps.is_empty()
            && batch.fallbacks == 0
            && !batch.wants_count
            && batch.demand.is_none()
        {
            session.batch = Some(batch);
        } else {
            session.sent_at = now;
            session.port.send(batch);
        }
    }

    /// The delay until the next tick, if one is needed before the regular tick.
    pub fn next_tick_delay(&self, gauge: Gauge) -> Option<Duration> {
        let session = self.session.as_ref().filter(|_| !self.is_overdue)?;
        match session.phase {
            Phase::Unsynced => None,
            Phase::Listing => Some(URGENT_TICK),
            Phase::Synced if self.is_under_pressure(gauge) => Some(URGENT_TICK),
            Phase::Synced if !self.purging.keys.is_empty() && self.is_purging() => {
                Some(URGENT_TICK)
            }
            Phase::Synced if self.is_purging() => Some(SMALL_CACHE_TICK),
            Phase::Synced => (gauge.capacity < LARGE_CACHE_BYTES && self.demand(gauge).is_some())
                .then_some(SMALL_CACHE_TICK),
        }
    }

    /// Whether a quarter of the outbox, or a quarter of the space between target and capacity, is
    /// used.
    fn is_under_pressure(&self, gauge: Gauge) -> bool {
        let slack = gauge.capacity.saturating_sub(gauge.target);
        self.outbox.events().len() > Outbox::<K>::LIMIT / 4
            || self
                .demand(gauge)
                .is_some_and(|demand| demand.bytes > slack / 4)
    }

    /// Chooses a victim when the proxy needs room now.
    pub fn choose<C: Contents<Key = K>>(&mut self, contents: &C, now: Instant) -> Choice<K> {
        self.catch_up(contents, now);
        let gauge = contents.gauge();
        if let Some(key) = self.take_victim(u64::MAX, contents, now) {
            Choice::Victim(key)
        } else if !self.is_governing() {
            Choice::Lru
        } else if !self.is_overdue && !self.has_waited_over_limit {
            self.has_waited_over_limit = gauge.used > gauge.wait_limit;
            Choice::Later
        } else {
            if self.is_overdue && self.may_warn(now) {
                contents.warn(&format!(
                    "evictd names no usable victims; {} evicts by LRU until it does",
                    C::HOST
                ));
            }
            Choice::Lru
        }
    }

    /// A victim to delete in the background while the cache exceeds its target. Call it right after
    /// a tick.
    pub fn take_excess_victim(
        &mut self,
        contents: &impl Contents<Key = K>,
        now: Instant,
    ) -> Option<K> {
        self.take_victim(self.margin.excess(contents.gauge()), contents, now)
    }

    /// Returns a victim that the proxy could not delete to the daemon.
    pub fn keep(&mut self, key: K) {
        self.victims.keep(key);
    }

    /// Reports an object that was found in the cache, without counting it as an admission.
    pub fn adopt(&mut self, key: K, size: u64, lifetime: Option<Lifetime>) {
        let Some(session) = &self.session else {
            return;
        };
        // `HAVE` needs an open resync. A resync that is never closed drops nothing.
        if session.phase == Phase::Synced {
            self.outbox.push(Event::Resync);
        }
        self.outbox.push(Event::Have {
            key,
            size,
            refs: 1,
            lifetime,
        });
    }

    /// Whether the first connection attempt is still in progress.
    pub fn is_starting(&self) -> bool {
        self.session.is_none() && self.last_failure.is_empty()
    }

    /// Whether the daemon has been sent the contents.
    pub fn is_synced(&self) -> bool {
        self.phase() == Some(Phase::Synced)
    }

    /// The mode in effect: the operator's, except that `Govern` becomes `Watch` while the plugin is
    /// suspended or the daemon has handed eviction back to the proxy.
    pub fn mode(&self) -> Mode {
        let defers = self.session.as_ref().is_some_and(|session| session.defers);
        match self.mode {
            Mode::Govern if defers || !self.suspension.is_empty() => Mode::Watch,
            mode => mode,
        }
    }

    /// Leaves eviction to the proxy because the plugin's view of the cache is inconsistent. The log
    /// and `evictd status` show `reason`, and `None` resumes. Each change of reason is logged, so a
    /// reason should not contain a counter.
    pub fn suspend<C: Contents<Key = K>>(&mut self, contents: &C, reason: Option<&str>) {
        if reason.unwrap_or_default() == self.suspension {
            return;
        }
        match reason {
            Some(why) => contents.warn(&format!("suspended: {why}; {} evicts by LRU", C::HOST)),
            None => contents.log("no longer suspended"),
        }
        self.suspension = reason.unwrap_or_default().into();
    }

    /// Counts an eviction that the proxy chose itself.
    pub fn count_fallback(&mut self) {
        self.fallbacks += u64::from(self.mode() == Mode::Govern);
    }

    /// Widens the headroom, because the proxy dropped `bytes` from an overflowing cache without
    /// asking for a victim.
    pub fn note_overflow(&mut self, bytes: u64, gauge: Gauge) {
        if self.is_in_charge() {
            self.margin.widen(bytes, gauge);
        }
    }

    /// Whether victims can be expected from the daemon.
    pub fn is_in_charge(&self) -> bool {
        self.is_governing() && !self.is_overdue
    }

    fn take_victim(
        &mut self,
        needed_bytes: u64,
        contents: &impl Contents<Key = K>,
        now: Instant,
    ) -> Option<K> {
        let gauge = contents.gauge();
        let settled_by = (gauge.used <= gauge.wait_limit).then_some(now);
        self.victims
            .take(needed_bytes, settled_by, |key| contents.entry_state(key))
    }

    fn may_warn(&mut self, now: Instant) -> bool {
        let is_due = self.warned_at.is_none_or(|at| now - at > RETRY_INTERVAL);
        if is_due {
            self.warned_at = Some(now);
        }
        is_due
    }

    /// Whether the daemon keeps names, and lacks some.
    pub fn lacks_names(&self) -> bool {
        self.wanted().has_unnamed
    }

    fn wanted(&self) -> Wanted {
        self.session
            .as_ref()
            .map(|it| it.wanted)
            .unwrap_or_default()
    }

    fn phase(&self) -> Option<Phase> {
        self.session.as_ref().map(|session| session.phase)
    }

    fn is_governing(&self) -> bool {
        self.session.is_some() && self.mode() == Mode::Govern
    }

    fn demand(&self, gauge: Gauge) -> Option<Demand> {
        let bytes = self
            .margin
            .excess(gauge)
            .saturating_sub(self.victims.bytes());
        let max = self.victims.room(gauge.deletable);
        (bytes > 0 && max > 0 && self.is_governing()).then_some(Demand { bytes, max })
    }

    fn catch_up(&mut self, contents: &impl Contents<Key = K>, now: Instant) {
        self.read_notices(contents, now);
        if !self.outbox.is_open() && self.phase().is_some_and(|phase| phase != Phase::Unsynced) {
            contents.warn("evictd fell behind and the queue of events overflowed; resyncing");
            self.resync();
        }
        self.victims.revise(&self.outbox.events()[self.revised..]);
        self.revised = self.outbox.events().len();
        self.victims.expire(now);
        self.margin.decay(now);

        let gauge = contents.gauge();
        if gauge.deletable == 0 || !self.is_governing() {
            self.victims.give_back_all();
        }
        self.has_waited_over_limit &= gauge.used > gauge.wait_limit;
        // Victims are not expected during a listing. Only an unanswered batch counts as overdue
        // then.
        let is_wanting = self.demand(gauge).is_some() && self.phase() != Some(Phase::Listing);
        self.wanting_since = is_wanting.then(|| self.wanting_since.unwrap_or(now));
        let in_flight_since = self
            .session
            .as_ref()
            .filter(|s| s.batch.is_none())
            .map(|s| s.sent_at);
        let mut waits = self.wanting_since.into_iter().chain(in_flight_since);
        self.is_overdue = waits.any(|since| now - since > VICTIM_TIMEOUT);
    }

    fn read_notices<C: Contents<Key = K>>(&mut self, contents: &C, now: Instant) {
        loop {
            match self.notices.receiver.try_recv() {
                Ok(Notice::Up {
                    mode,
                    port,
                    renamed,
                }) => {
                    if let Some(name) = renamed {
                        contents.log(&format!(
                            "another proxy has this name; evictd calls this cache {name}"
                        ));
                    }
                    self.connected(mode, port, contents, now);
                }
                Ok(Notice::Done(batch)) => self.answered(batch, contents, now),
                Ok(Notice::Defers(defers)) => self.defer(defers && C::CAN_DEFER, contents),
                Ok(Notice::Wanted(wanted)) => {
                    self.outbox.names.is_wanted = wanted.names;
                    self.session.iter_mut().for_each(|it| it.wanted = wanted);
                }
                Ok(Notice::Down(mode, why)) => self.disconnected(mode, why, contents, C::log),
                Ok(Notice::Denied(mode, why)) => self.disconnected(mode, why, contents, C::error),
                Err(TryRecvError::Empty) => return,
                Err(TryRecvError::Disconnected) => {
                    return self.disconnected(
                        Mode::Off,
                        "the plugin's thread has ended".into(),
                        contents,
                        C::log,
                    );
                }
            }
        }
    }

    fn connected<C: Contents<Key = K>>(
        &mut self,
        mode: Mode,
        port: Port<K>,
        contents: &C,
        now: Instant,
    ) {
        let role = if mode == Mode::Govern && self.suspension.is_empty() {
            "chooses the victims"
        } else {
            "only watches"
        };
        contents.log(&match self.fallbacks {
            0 => format!("connected; evictd {role}"),
            count => format!(
                "connected; evictd {role}; {} had to choose {count} itself",
                C::HOST
            ),
        });
        self.last_failure.clear();
        self.outbox.names.is_wanted |= !std::mem::replace(&mut self.has_connected, true);
        self.mode = mode;
        let batch = Some(Batch::default());
        self.session = Some(Session {
            port,
            phase: Phase::Unsynced,
            batch,
            sent_at: now,
            synced_at: now,
            limits: None,
            suspension: String::new(),
            defers: false,
            wanted: Wanted::default(),
        });
        self.wanting_since = None;
        self.resync();
    }

    fn defer<C: Contents<Key = K>>(&mut self, defers: bool, contents: &C) {
        if let Some(session) = &mut self.session
            && std::mem::replace(&mut session.defers, defers) != defers
        {
            contents.log(&match defers {
                true => format!("{} evicts by itself until evictd would do better", C::HOST),
                false => "evictd chooses the victims again".into(),
            });
        }
    }

    fn disconnected<C: Contents<Key = K>>(
        &mut self,
        mode: Mode,
        why: String,
        contents: &C,
        log: fn(&C, &str),
    ) {
        if why != self.last_failure {
            log(contents, &format!("{why}; {} evicts by LRU", C::HOST));
            self.last_failure = why;
        }
        self.mode = mode;
        self.outbox.names.is_wanted &= self.has_connected;
        self.session = None;
        self.outbox.names.settle(false);
        self.resync();
    }

    fn answered(&mut self, mut batch: Batch<K>, contents: &impl Contents<Key = K>, now: Instant) {
        if let Some(warning) = batch.warning.take()
            && self.may_warn(now)
        {
            contents.warn(&format!("evictd says: {warning}"));
        }
        let Some(session) = &mut self.session else {
            return;
        };
        self.fallbacks -= batch.fallbacks;
        self.outbox.names.settle(true);
        for key in batch.unnamed.drain(..) {
            if contents.entry_state(&key) == EntryState::Absent {
                // It could never be named, and would make every purge fail.
                let reason = Reason::Other;
                self.outbox.push(Event::Remove { key, reason });
            } else if let Some(source) = contents.name_source(&key) {
                self.outbox.names.push_source(key, source);
            }
        }
        self.purging.keys.extend(batch.purges.drain(..));
        let mut was_useful = false;
        for key in batch.victims.drain(..) {
            let (entry_state, settles_at) =
                (contents.entry_state(&key), self.arrivals.settles_at(&key));
            was_useful |= self.victims.add(key, entry_state, settles_at, now);
        }
        self.revised = 0;
        // A daemon that keeps naming no victims, or only absent ones, is out of sync with the
        // proxy.
        let is_lost = batch.demand.is_some()
            && !was_useful
            && self.is_overdue
            && now - session.synced_at > RETRY_INTERVAL;
        let has_drifted = (batch.count.take())
            .is_some_and(|count| self.audit.finish(count, now - session.synced_at));
        session.batch = Some(batch);
        if was_useful {
            self.wanting_since = None;
        }
        // If events were lost since the request, its victims may be stale.
        if is_lost || has_drifted || session.phase == Phase::Unsynced {
            self.resync();
        }
    }

    /// Discards queued events and held victims, and lists the cache's contents again.
    pub fn resync(&mut self) {
        self.outbox.close();
        self.purging = Purging::default();
        self.revised = 0;
        self.victims.give_back_all();
        if let Some(session) = &mut self.session {
            session.phase = Phase::Unsynced;
        }
    }
}
