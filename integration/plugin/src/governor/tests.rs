use std::collections::BTreeMap;
use std::sync::mpsc::{Receiver, SyncSender};

use super::*;
use crate::host::EntryState;
use crate::key::Digest;

const TARGET: u64 = 1000;

/// Objects of 100 bytes, each with whether it is locked.
struct Model {
    objects: BTreeMap<u8, bool>,
    /// Whether a locked object is reported as `Busy` instead of `Locked`.
    locks_are_short: bool,
    is_loading: bool,
    deletable: u32,
}

impl Contents for Model {
    type Key = Digest;
    const HOST: &str = "the model";
    const SETTLING: Duration = Duration::from_secs(1);

    fn gauge(&self) -> Gauge {
        Gauge {
            used: 100 * self.objects.len() as u64,
            target: TARGET,
            capacity: 2000,
            wait_limit: 1500,
            deletable: self.deletable,
        }
    }

    fn entry_state(&self, key: &Digest) -> EntryState {
        match self.objects.get(&key.0[0]) {
            None => EntryState::Absent,
            Some(true) if self.locks_are_short => EntryState::Busy { bytes: 100 },
            Some(true) => EntryState::Locked,
            Some(false) => EntryState::Idle { bytes: 100 },
        }
    }

    fn start_listing(&mut self) -> bool {
        !self.is_loading
    }

    fn list(&mut self, _: usize, events: &mut Vec<Event<Digest>>) -> bool {
        events.extend(self.objects.keys().map(|&id| Event::Have {
            key: key(id),
            size: 100,
            refs: 1,
            lifetime: None,
        }));
        true
    }

    fn log(&self, _: &str) {}
}

fn key(id: u8) -> Digest {
    Digest([id; 16])
}

fn hit(id: u8) -> Event<Digest> {
    Event::hit(key(id), None)
}

fn admit(id: u8) -> Event<Digest> {
    Event::Admit {
        key: key(id),
        size: 100,
        latency_ms: None,
        origin: None,
        fetch: Default::default(),
    }
}

fn up(mode: Mode, port: Port<Digest>) -> Notice<Digest> {
    Notice::Up {
        mode,
        port,
        renamed: None,
    }
}

/// A governor whose link is simulated by the test.
struct Rig {
    governor: Governor<Digest>,
    model: Model,
    notices: SyncSender<Notice<Digest>>,
    batches: Receiver<Batch<Digest>>,
    now: Instant,
}

impl Rig {
    fn connected(objects: u8, mode: Mode) -> Self {
        let (notices, receiver) = Notices::new();
        let (port, batches) = Port::new();
        notices.send(up(mode, port)).unwrap();
        let model = Model {
            objects: (0..objects).map(|id| (id, false)).collect(),
            locks_are_short: false,
            is_loading: false,
            deletable: u32::MAX,
        };
        Self {
            governor: Governor::new(receiver),
            model,
            notices,
            batches,
            now: Instant::now(),
        }
    }

    fn tick(&mut self) -> Option<Batch<Digest>> {
        self.governor.tick(&mut self.model, self.now);
        self.batches.try_recv().ok()
    }

    fn answer(&self, batch: Batch<Digest>, victims: &[u8]) {
        let victims = victims.iter().map(|&id| key(id)).collect();
        let done = Batch {
            victims,
            keeps: Vec::new(),
            events: Vec::new(),
            ..batch
        };
        self.notices.send(Notice::Done(done)).unwrap();
    }

    fn exchange(&mut self, victims: &[u8]) {
        let batch = self.tick().unwrap();
        self.answer(batch, victims);
    }

    fn choose(&mut self) -> Choice<Digest> {
        self.governor.choose(&self.model, self.now)
    }
}

#[test]
fn victims_are_asked_for_only_under_pressure_and_only_for_the_excess() {
    let mut rig = Rig::connected(10, Mode::Govern);
    rig.exchange(&[]);
    assert!(rig.tick().is_none());
    rig.model.objects.extend([(10, false), (11, false)]);
    let batch = rig.tick().unwrap();
    assert_eq!(batch.demand.unwrap().bytes, 200);
    rig.answer(batch, &[4]);
    assert_eq!(rig.tick().unwrap().demand.unwrap().bytes, 100);
}

#[test]
fn events_are_gathered_for_a_while_unless_the_excess_is_a_share_of_the_cache() {
    let mut rig = Rig::connected(10, Mode::Govern);
    rig.exchange(&[]);
    rig.governor.outbox.push(hit(1));
    assert!(rig.tick().is_none());
    rig.governor.outbox.push(hit(2));
    rig.now += BATCH_DELAY;
    let batch = rig.tick().unwrap();
    assert_eq!(batch.events, [hit(1), hit(2)]);
    rig.answer(batch, &[]);

    rig.model.objects.insert(10, false);
    rig.governor.outbox.push(admit(10));
    assert_eq!(rig.tick().unwrap().events, [admit(10)]);
}

#[test]
fn a_victim_hit_while_the_daemon_was_naming_it_is_given_back() {
    let mut rig = Rig::connected(12, Mode::Govern);
    let batch = rig.tick().unwrap();
    rig.governor.outbox.push(hit(3));
    rig.answer(batch, &[3, 4]);
    assert_eq!(rig.choose(), Choice::Victim(key(4)));
    let batch = rig.tick().unwrap();
    assert_eq!((batch.keeps, batch.events), (vec![key(3)], vec![hit(3)]));
}

#[test]
fn a_new_version_does_not_go_in_place_of_the_one_that_was_named() {
    let mut rig = Rig::connected(11, Mode::Govern);
    rig.exchange(&[3]);
    rig.governor.outbox.push(admit(3));
    assert_eq!(rig.choose(), Choice::Later);
    assert!(rig.tick().unwrap().keeps.is_empty());
}

#[test]
fn locked_absent_and_repeated_victims_are_passed_over() {
    let mut rig = Rig::connected(14, Mode::Govern);
    rig.exchange(&[1, 2, 99, 3, 3]);
    rig.exchange(&[]);
    rig.model.objects.insert(1, true);
    rig.model.objects.remove(&2);
    assert_eq!(rig.choose(), Choice::Victim(key(3)));
    assert_eq!(rig.choose(), Choice::Later);
    rig.model.objects.insert(1, false);
    assert_eq!(rig.choose(), Choice::Victim(key(1)));
}

#[test]
fn a_victim_that_was_not_needed_in_time_is_given_back() {
    let mut rig = Rig::connected(11, Mode::Govern);
    rig.exchange(&[3]);
    assert!(rig.tick().is_none());
    rig.now += Duration::from_secs(6);
    assert_eq!(rig.tick().unwrap().keeps, [key(3)]);
}

#[test]
fn lru_takes_over_from_a_silent_daemon() {
    let mut rig = Rig::connected(11, Mode::Govern);
    rig.tick().unwrap();
    assert_eq!(rig.choose(), Choice::Later);
    rig.now += VICTIM_TIMEOUT * 2;
    assert_eq!(rig.choose(), Choice::Lru);
    assert_eq!(rig.governor.next_tick_delay(rig.model.gauge()), None);
}

#[test]
fn a_nearly_full_cache_waits_only_once() {
    let mut rig = Rig::connected(16, Mode::Govern);
    assert_eq!(rig.choose(), Choice::Later);
    assert_eq!(rig.choose(), Choice::Lru);
    rig.model.objects.remove(&0);
    assert_eq!(rig.choose(), Choice::Later);
}

#[test]
fn a_daemon_that_names_only_absent_keys_is_bypassed_and_then_resynced() {
    let mut rig = Rig::connected(11, Mode::Govern);
    rig.exchange(&[99]);
    rig.now += RETRY_INTERVAL * 2;
    assert_eq!(rig.choose(), Choice::Lru);
    rig.exchange(&[99]);
    assert_eq!(rig.tick().unwrap().events[0], Event::Resync);
}

#[test]
fn an_overflow_voids_the_victims_and_starts_a_resync() {
    let mut rig = Rig::connected(11, Mode::Govern);
    let batch = rig.tick().unwrap();
    (0..=Outbox::<Digest>::LIMIT).for_each(|_| rig.governor.outbox.push(hit(0)));
    rig.answer(batch, &[3]);
    assert_eq!(rig.choose(), Choice::Later);
    let batch = rig.tick().unwrap();
    assert_eq!(
        (batch.keeps, batch.events[0], batch.events.len()),
        (vec![key(3)], Event::Resync, 13)
    );
}

#[test]
fn a_cache_that_is_still_loading_is_not_listed() {
    let mut rig = Rig::connected(11, Mode::Govern);
    rig.model.is_loading = true;
    let mut first = rig.tick().unwrap();
    assert!(first.events.is_empty() && first.limits.take().is_some());
    rig.notices.send(Notice::Done(first)).unwrap();
    assert!(rig.tick().is_none());
    rig.model.is_loading = false;
    assert_eq!(rig.tick().unwrap().events.last(), Some(&Event::Resynced));
}

#[test]
fn fallbacks_are_reported_until_a_batch_with_them_has_got_through() {
    let mut rig = Rig::connected(1, Mode::Govern);
    rig.governor.count_fallback();
    assert_eq!(rig.tick().unwrap().fallbacks, 1);
    let (port, batches) = Port::new();
    rig.batches = batches;
    rig.notices
        .send(Notice::Down(Mode::Govern, "lost".into()))
        .unwrap();
    rig.notices.send(up(Mode::Govern, port)).unwrap();
    let batch = rig.tick().unwrap();
    assert_eq!(batch.fallbacks, 1);
    rig.answer(batch, &[]);
    assert!(rig.tick().is_none());
}

#[test]
fn watching_asks_for_nothing_and_counts_no_fallbacks() {
    let mut rig = Rig::connected(11, Mode::Watch);
    assert_eq!(rig.choose(), Choice::Lru);
    rig.governor.count_fallback();
    let batch = rig.tick().unwrap();
    assert_eq!((batch.demand, batch.fallbacks), (None, 0));
}

#[test]
fn a_cache_that_overflowed_is_trimmed_further_for_a_while() {
    let mut rig = Rig::connected(10, Mode::Govern);
    rig.exchange(&[]);
    rig.governor.note_overflow(900, rig.model.gauge());
    let batch = rig.tick().unwrap();
    assert_eq!(batch.demand.unwrap().bytes, TARGET / 4);
    rig.answer(batch, &[]);
    rig.model.objects.remove(&0);
    for _ in 0..10 {
        rig.now += Duration::from_secs(5);
        if let Some(batch) = rig.tick() {
            rig.answer(batch, &[]);
        }
    }
    assert!(rig.tick().is_none());
}

#[test]
fn no_more_victims_are_held_than_the_proxy_can_delete() {
    let mut rig = Rig::connected(15, Mode::Govern);
    rig.model.deletable = 2;
    let batch = rig.tick().unwrap();
    assert_eq!(batch.demand, Some(Demand { bytes: 500, max: 2 }));
    rig.answer(batch, &[1, 2]);
    assert!(rig.tick().is_none());
    assert_eq!(rig.choose(), Choice::Victim(key(1)));
    assert_eq!(rig.tick().unwrap().demand.unwrap().max, 1);
}

/// The daemon has just named the object that was stored last.
fn with_a_fresh_victim() -> Rig {
    let mut rig = Rig::connected(10, Mode::Govern);
    rig.exchange(&[]);
    rig.model.objects.insert(10, false);
    rig.governor.outbox.push(admit(10));
    rig.exchange(&[10]);
    rig
}

#[test]
fn a_victim_that_was_just_stored_settles_first_and_no_other_goes_in_its_place() {
    let mut rig = with_a_fresh_victim();
    assert_eq!(rig.choose(), Choice::Later);
    assert_eq!(rig.governor.take_excess_victim(&rig.model, rig.now), None);
    assert!(rig.tick().is_none());
    rig.now += Model::SETTLING;
    assert_eq!(rig.choose(), Choice::Victim(key(10)));
}

#[test]
fn no_victim_is_deleted_for_an_excess_that_a_settling_one_covers() {
    let mut rig = Rig::connected(11, Mode::Govern);
    rig.exchange(&[]);
    rig.model.objects.insert(11, false);
    rig.governor.outbox.push(admit(11));
    rig.exchange(&[11, 1, 2]);
    rig.tick();
    let mut take = || {
        let victim = rig.governor.take_excess_victim(&rig.model, rig.now)?;
        rig.model.objects.remove(&victim.0[0]).and(Some(victim))
    };
    assert_eq!([take(), take()], [Some(key(1)), None]);
}

#[test]
fn an_overfull_cache_waits_for_nothing_to_settle() {
    let mut rig = with_a_fresh_victim();
    rig.model.objects.extend((11..16).map(|id| (id, false)));
    assert_eq!(rig.choose(), Choice::Victim(key(10)));
}

#[test]
fn no_victim_is_sought_in_place_of_a_busy_one_until_a_second_has_passed() {
    let mut rig = Rig::connected(11, Mode::Govern);
    rig.model.locks_are_short = true;
    rig.model.objects.insert(4, true);
    rig.exchange(&[4]);
    assert_eq!(rig.choose(), Choice::Later);
    assert!(rig.tick().is_none());
    rig.now += Duration::from_secs(1);
    assert_eq!(rig.choose(), Choice::Later);
    assert_eq!(rig.tick().unwrap().demand.unwrap().bytes, 100);
}
