use std::collections::BTreeMap;
use std::sync::mpsc::{SyncSender, sync_channel};

use super::*;

const TARGET: u64 = 1000;

/// Objects of 100 bytes, each with whether it is locked.
#[derive(Default)]
struct Model {
    objects: BTreeMap<u8, bool>,
    is_loading: bool,
}

impl Contents for Model {
    fn gauge(&self) -> Gauge {
        Gauge {
            used: 100 * self.objects.len() as u64,
            target: TARGET,
            capacity: 2000,
            wait_limit: 1500,
        }
    }

    fn standing(&self, key: Key) -> Standing {
        match self.objects.get(&key.0[0]) {
            None => Standing::Absent,
            Some(true) => Standing::Locked,
            Some(false) => Standing::Idle { bytes: 100 },
        }
    }

    fn start_listing(&mut self) -> bool {
        !self.is_loading
    }

    fn list(&mut self, _: usize, events: &mut Vec<Event>) -> bool {
        events.extend(self.objects.keys().map(|&id| Event::Have {
            key: key(id),
            size: 100,
            refs: 1,
        }));
        true
    }

    fn log(&self, _: &str) {}
}

fn key(id: u8) -> Key {
    Key([id; 16])
}

/// A governor whose link is played by the test.
struct Bench {
    governor: Governor,
    model: Model,
    notices: SyncSender<Notice>,
    batches: Receiver<Batch>,
    now: Instant,
}

impl Bench {
    fn connected(objects: u8, mode: Mode) -> Self {
        let (notices, receiver) = sync_channel(16);
        let (port, batches) = Port::new();
        notices.send(Notice::Up(mode, port)).unwrap();
        let model = Model {
            objects: (0..objects).map(|id| (id, false)).collect(),
            is_loading: false,
        };
        Self {
            governor: Governor::new(receiver),
            model,
            notices,
            batches,
            now: Instant::now(),
        }
    }

    fn tick(&mut self) -> Option<Batch> {
        self.governor.tick(&mut self.model, self.now);
        self.batches.try_recv().ok()
    }

    fn answer(&self, batch: Batch, victims: &[u8]) {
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

    fn choose(&mut self) -> Choice {
        self.governor.choose(&self.model, self.now)
    }
}

#[test]
fn victims_are_asked_for_only_under_pressure_and_only_for_the_excess() {
    let mut bench = Bench::connected(10, Mode::Govern);
    bench.exchange(&[]);
    assert!(bench.tick().is_none());
    bench.model.objects.extend([(10, false), (11, false)]);
    let batch = bench.tick().unwrap();
    assert_eq!(batch.demand.unwrap().bytes, 200);
    bench.answer(batch, &[4]);
    assert_eq!(bench.tick().unwrap().demand.unwrap().bytes, 100);
}

#[test]
fn a_victim_hit_while_the_daemon_was_naming_it_is_given_back() {
    let mut bench = Bench::connected(12, Mode::Govern);
    let batch = bench.tick().unwrap();
    bench.governor.outbox.push(Event::Hit(key(3)));
    bench.answer(batch, &[3, 4]);
    assert_eq!(bench.choose(), Choice::Victim(key(4)));
    let batch = bench.tick().unwrap();
    assert_eq!(
        (batch.keeps, batch.events),
        (vec![key(3)], vec![Event::Hit(key(3))])
    );
}

#[test]
fn a_new_version_does_not_go_in_place_of_the_one_that_was_named() {
    let mut bench = Bench::connected(11, Mode::Govern);
    bench.exchange(&[3]);
    bench.governor.outbox.push(Event::Admit {
        key: key(3),
        size: 100,
        latency_ms: None,
    });
    assert_eq!(bench.choose(), Choice::Later);
    assert!(bench.tick().unwrap().keeps.is_empty());
}

#[test]
fn locked_absent_and_repeated_victims_are_passed_over() {
    let mut bench = Bench::connected(14, Mode::Govern);
    bench.exchange(&[1, 2, 99, 3, 3]);
    bench.exchange(&[]);
    bench.model.objects.insert(1, true);
    bench.model.objects.remove(&2);
    assert_eq!(bench.choose(), Choice::Victim(key(3)));
    assert_eq!(bench.choose(), Choice::Later);
    bench.model.objects.insert(1, false);
    assert_eq!(bench.choose(), Choice::Victim(key(1)));
}

#[test]
fn a_victim_that_was_not_needed_in_time_is_given_back() {
    let mut bench = Bench::connected(11, Mode::Govern);
    bench.exchange(&[3]);
    assert!(bench.tick().is_none());
    bench.now += Duration::from_secs(6);
    assert_eq!(bench.tick().unwrap().keeps, [key(3)]);
}

#[test]
fn lru_takes_over_from_a_silent_daemon() {
    let mut bench = Bench::connected(11, Mode::Govern);
    bench.tick().unwrap();
    assert_eq!(bench.choose(), Choice::Later);
    bench.now += PATIENCE * 2;
    assert_eq!(bench.choose(), Choice::Lru);
    assert_eq!(bench.governor.haste(bench.model.gauge()), None);
}

#[test]
fn a_nearly_full_cache_waits_only_once() {
    let mut bench = Bench::connected(16, Mode::Govern);
    assert_eq!(bench.choose(), Choice::Later);
    assert_eq!(bench.choose(), Choice::Lru);
    bench.model.objects.remove(&0);
    assert_eq!(bench.choose(), Choice::Later);
}

#[test]
fn a_daemon_that_names_only_strangers_is_overruled_and_then_resynced() {
    let mut bench = Bench::connected(11, Mode::Govern);
    bench.exchange(&[99]);
    bench.now += RESPITE * 2;
    assert_eq!(bench.choose(), Choice::Lru);
    bench.exchange(&[99]);
    assert_eq!(bench.tick().unwrap().events[0], Event::Resync);
}

#[test]
fn an_overflow_voids_the_victims_and_starts_a_resync() {
    let mut bench = Bench::connected(11, Mode::Govern);
    let batch = bench.tick().unwrap();
    (0..=Outbox::LIMIT).for_each(|_| bench.governor.outbox.push(Event::Hit(key(0))));
    bench.answer(batch, &[3]);
    assert_eq!(bench.choose(), Choice::Later);
    let batch = bench.tick().unwrap();
    assert_eq!(
        (batch.keeps, batch.events[0], batch.events.len()),
        (vec![key(3)], Event::Resync, 13)
    );
}

#[test]
fn a_cache_that_is_still_loading_is_not_listed() {
    let mut bench = Bench::connected(11, Mode::Govern);
    bench.model.is_loading = true;
    assert!(bench.tick().is_none());
    bench.model.is_loading = false;
    assert_eq!(bench.tick().unwrap().events.last(), Some(&Event::Resynced));
}

#[test]
fn fallbacks_are_reported_until_a_batch_with_them_has_got_through() {
    let mut bench = Bench::connected(1, Mode::Govern);
    bench.governor.count_fallback();
    assert_eq!(bench.tick().unwrap().fallbacks, 1);
    let (port, batches) = Port::new();
    bench.batches = batches;
    bench
        .notices
        .send(Notice::Down(Mode::Govern, "lost".into()))
        .unwrap();
    bench.notices.send(Notice::Up(Mode::Govern, port)).unwrap();
    let batch = bench.tick().unwrap();
    assert_eq!(batch.fallbacks, 1);
    bench.answer(batch, &[]);
    assert!(bench.tick().is_none());
}

#[test]
fn watching_asks_for_nothing_and_counts_no_fallbacks() {
    let mut bench = Bench::connected(11, Mode::Watch);
    assert_eq!(bench.choose(), Choice::Lru);
    bench.governor.count_fallback();
    let batch = bench.tick().unwrap();
    assert_eq!((batch.demand, batch.fallbacks), (None, 0));
}

#[test]
fn a_cache_that_overflowed_is_trimmed_further_for_a_while() {
    let mut bench = Bench::connected(10, Mode::Govern);
    bench.exchange(&[]);
    bench.governor.note_overflow(900, bench.model.gauge());
    let batch = bench.tick().unwrap();
    assert_eq!(batch.demand.unwrap().bytes, TARGET / 4);
    bench.answer(batch, &[]);
    bench.model.objects.remove(&0);
    for _ in 0..10 {
        bench.now += Duration::from_secs(5);
        if let Some(batch) = bench.tick() {
            bench.answer(batch, &[]);
        }
    }
    assert!(bench.tick().is_none());
}
