//! Decides, for one cache, what to tell the daemon, when to ask for victims and when to fall back.
//! It runs on a thread of the proxy's, waits for nothing and reads no clock.
//!
//! Victims are asked for as soon as the cache is over its target, and for the excess only. The
//! daemon so sees an admit-first cache of exactly that size, as in a simulation, however long the
//! proxy takes to delete them.

mod arrivals;
mod audit;
mod margin;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::mpsc::TryRecvError;
use std::time::{Duration, Instant};

use evictd_protocol::{Lifetime, Limits};

use crate::event::{Event, Outbox};
use crate::host::{Contents, Gauge};
use crate::key::Key;
use crate::link::{self, Batch, Demand, Notice, Notices, Port, Settings};
use crate::mode::Mode;
use crate::victims::Victims;
use arrivals::Arrivals;
use audit::Audit;
use margin::Margin;

/// How long the daemon may keep the proxy without victims before LRU takes over.
const PATIENCE: Duration = Duration::from_secs(2);
/// The least time between two resyncs, or two log lines, that are due to a useless daemon.
const RESPITE: Duration = Duration::from_secs(60);
/// Objects listed in one tick of a resync: about a millisecond of the proxy's time.
const SLICE: usize = 2048;
/// Events and excess are gathered for up to this long, as the daemon takes several times as long for an
/// event that comes alone. But not beyond one part in that many of the cache, which would be enough to
/// change the choice of victims.
const LINGER: Duration = Duration::from_millis(200);
const GATHERED_SHARE: u64 = 64;
/// A smaller cache can get that much between two regular ticks.
const LARGE_CACHE_BYTES: u64 = 32 << 20;
const SOON: Duration = Duration::from_millis(10);
const AT_ONCE: Duration = Duration::from_millis(1);

/// The answer to the proxy's call for a victim.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Choice<K> {
    /// In the cache and not locked.
    Victim(K),
    Later,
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
    /// `None` while the link has it.
    batch: Option<Batch<K>>,
    sent_at: Instant,
    synced_at: Instant,
    /// What the daemon was last told.
    limits: Option<Limits>,
    suspension: String,
    /// Whether the daemon finds that the proxy does better by its own eviction.
    defers: bool,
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
    /// How many events of the outbox `victims` has been revised by.
    revised: usize,
    /// Since when victims have been wanted and no usable one has come.
    wanting_since: Option<Instant>,
    is_overdue: bool,
    /// Whether the proxy has been put off since the cache went over its wait limit. It may be once: a
    /// single large object can take it there an instant before the proxy asks.
    has_waited_over_limit: bool,
    /// Those that the daemon has not been told of.
    fallbacks: u64,
    last_failure: String,
    complained_at: Option<Instant>,
}

impl<K: Key> Governor<K> {
    /// Starts the thread that talks to the daemon. That ends soon after the governor is dropped.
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
            revised: 0,
            wanting_since: None,
            is_overdue: false,
            has_waited_over_limit: false,
            fallbacks: 0,
            last_failure: String::new(),
            complained_at: None,
        }
    }

    /// Takes in what the link has brought, and gives it the next batch.
    pub fn tick<C: Contents<Key = K>>(&mut self, contents: &mut C, now: Instant) {
        self.catch_up(contents, now);
        let gauge = contents.gauge();
        let demand = self.demand(gauge);
        let may_linger = !self.is_pressed(gauge)
            && demand.is_none_or(|demand| demand.bytes <= gauge.capacity / GATHERED_SHARE);
        let Some(session) = &mut self.session else {
            return;
        };
        if may_linger && session.phase == Phase::Synced && now - session.sent_at < LINGER {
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
        if session.phase == Phase::Listing && contents.list(SLICE, &mut batch.events) {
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
        if batch.events.is_empty()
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

    /// How soon the next tick is needed, if that is before the regular one.
    pub fn haste(&self, gauge: Gauge) -> Option<Duration> {
        let session = self.session.as_ref().filter(|_| !self.is_overdue)?;
        match session.phase {
            Phase::Unsynced => None,
            Phase::Listing => Some(AT_ONCE),
            Phase::Synced if self.is_pressed(gauge) => Some(AT_ONCE),
            Phase::Synced => {
                (gauge.capacity < LARGE_CACHE_BYTES && self.demand(gauge).is_some()).then_some(SOON)
            }
        }
    }

    /// Whether a quarter of the outbox, or of the room above the target, is used up.
    fn is_pressed(&self, gauge: Gauge) -> bool {
        let slack = gauge.capacity.saturating_sub(gauge.target);
        self.outbox.events().len() > Outbox::<K>::LIMIT / 4
            || self
                .demand(gauge)
                .is_some_and(|demand| demand.bytes > slack / 4)
    }

    /// The proxy needs room now.
    pub fn choose<C: Contents<Key = K>>(&mut self, contents: &C, now: Instant) -> Choice<K> {
        self.catch_up(contents, now);
        let gauge = contents.gauge();
        if let Some(key) = self.take_victim(contents, now) {
            Choice::Victim(key)
        } else if !self.is_governing() {
            Choice::Lru
        } else if !self.is_overdue && !self.has_waited_over_limit {
            self.has_waited_over_limit = gauge.used > gauge.wait_limit;
            Choice::Later
        } else {
            if self.is_overdue && self.may_complain(now) {
                contents.warn(&format!(
                    "evictd names no usable victims; {} evicts by LRU until it does",
                    C::HOST
                ));
            }
            Choice::Lru
        }
    }

    /// A victim to delete unasked, while the cache is over its target. Call it right after a tick.
    pub fn surplus(&mut self, contents: &impl Contents<Key = K>, now: Instant) -> Option<K> {
        (self.margin.excess(contents.gauge()) > 0).then(|| self.take_victim(contents, now))?
    }

    /// A victim could not be deleted after all.
    pub fn keep(&mut self, key: K) {
        self.victims.keep(key);
    }

    /// Tells of an object that the proxy has turned out to hold, which is not a store.
    pub fn adopt(&mut self, key: K, size: u64, lifetime: Option<Lifetime>) {
        let Some(session) = &self.session else {
            return;
        };
        // `HAVE` needs an open resync, and one that is never closed drops nothing.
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

    /// Whether the link has yet to say how its first attempt went.
    pub fn is_starting(&self) -> bool {
        self.session.is_none() && self.last_failure.is_empty()
    }

    /// Whether the daemon has been sent the contents.
    pub fn is_synced(&self) -> bool {
        self.phase() == Some(Phase::Synced)
    }

    /// The operator's choice, as last read. But it is `Watch` in place of `Govern` while the plugin is
    /// suspended, or the daemon leaves eviction to the proxy.
    pub fn mode(&self) -> Mode {
        let defers = self.session.as_ref().is_some_and(|session| session.defers);
        match self.mode {
            Mode::Govern if defers || !self.suspension.is_empty() => Mode::Watch,
            mode => mode,
        }
    }

    /// Leaves eviction to the proxy while the plugin's view of it does not add up, and has the log and
    /// `evictd status` say why. `None` resumes. Each new reason is logged, so it should hold no counter.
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

    /// The proxy has evicted an object of its own choice.
    pub fn count_fallback(&mut self) {
        self.fallbacks += u64::from(self.mode() == Mode::Govern);
    }

    /// The proxy has dropped an object of `bytes` from an overflowing cache, without asking for a victim.
    pub fn note_overflow(&mut self, bytes: u64, gauge: Gauge) {
        if self.is_in_charge() {
            self.margin.widen(bytes, gauge);
        }
    }

    /// Whether victims can be expected from the daemon.
    pub fn is_in_charge(&self) -> bool {
        self.is_governing() && !self.is_overdue
    }

    fn take_victim(&mut self, contents: &impl Contents<Key = K>, now: Instant) -> Option<K> {
        let gauge = contents.gauge();
        let settled_by = (gauge.used <= gauge.wait_limit).then_some(now);
        self.victims.take(settled_by, |key| contents.standing(key))
    }

    fn may_complain(&mut self, now: Instant) -> bool {
        let is_due = self.complained_at.is_none_or(|at| now - at > RESPITE);
        if is_due {
            self.complained_at = Some(now);
        }
        is_due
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
        // A long listing is no sign of a useless daemon, as long as its batches come back.
        let is_wanting = self.demand(gauge).is_some() && self.phase() != Some(Phase::Listing);
        self.wanting_since = is_wanting.then(|| self.wanting_since.unwrap_or(now));
        let away_since = self
            .session
            .as_ref()
            .filter(|s| s.batch.is_none())
            .map(|s| s.sent_at);
        let mut waits = self.wanting_since.into_iter().chain(away_since);
        self.is_overdue = waits.any(|since| now - since > PATIENCE);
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
                Ok(Notice::Down(mode, why)) => self.disconnected(mode, why, contents),
                Err(TryRecvError::Empty) => return,
                Err(TryRecvError::Disconnected) => {
                    return self.disconnected(
                        Mode::Off,
                        "the plugin's thread has ended".into(),
                        contents,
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
        });
        self.wanting_since = None;
        self.resync();
    }

    fn defer<C: Contents<Key = K>>(&mut self, defers: bool, contents: &C) {
        if let Some(session) = &mut self.session
            && std::mem::replace(&mut session.defers, defers) != defers
        {
            contents.log(&match defers {
                true => format!(
                    "{} does better by itself for now; evictd only watches",
                    C::HOST
                ),
                false => "evictd chooses the victims again".into(),
            });
        }
    }

    fn disconnected<C: Contents<Key = K>>(&mut self, mode: Mode, why: String, contents: &C) {
        if why != self.last_failure {
            contents.log(&format!("{why}; {} evicts by LRU", C::HOST));
            self.last_failure = why;
        }
        self.mode = mode;
        self.session = None;
        self.resync();
    }

    fn answered(&mut self, mut batch: Batch<K>, contents: &impl Contents<Key = K>, now: Instant) {
        if let Some(warning) = batch.warning.take()
            && self.may_complain(now)
        {
            contents.warn(&format!("evictd says: {warning}"));
        }
        let Some(session) = &mut self.session else {
            return;
        };
        self.fallbacks -= batch.fallbacks;
        let mut was_useful = false;
        for key in batch.victims.drain(..) {
            let (standing, settles_at) = (contents.standing(&key), self.arrivals.settles_at(&key));
            was_useful |= self.victims.add(key, standing, settles_at, now);
        }
        self.revised = 0;
        // A daemon that keeps naming nothing, or what the proxy does not have, has lost track.
        let is_lost = batch.demand.is_some()
            && !was_useful
            && self.is_overdue
            && now - session.synced_at > RESPITE;
        let has_drifted = (batch.count.take())
            .is_some_and(|count| self.audit.finish(count, now - session.synced_at));
        session.batch = Some(batch);
        if was_useful {
            self.wanting_since = None;
        }
        // Without the events since the question, the answer cannot be trusted.
        if is_lost || has_drifted || session.phase == Phase::Unsynced {
            self.resync();
        }
    }

    /// Has the contents listed anew.
    pub fn resync(&mut self) {
        self.outbox.close();
        self.revised = 0;
        self.victims.give_back_all();
        if let Some(session) = &mut self.session {
            session.phase = Phase::Unsynced;
        }
    }
}
