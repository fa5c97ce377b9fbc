//! Converts a cache to the parts of a snapshot, and back.
//!
//! The cache goes on serving between parts. If nothing happens meanwhile, the snapshot is exact.
//! Otherwise each object is as it was when its part was taken, and the proxy's resync adds what was
//! missed.

use std::collections::BTreeMap;

use evictd_forecast::{Learner, LearnerRecord, Samples};
use lru::LruCache;

use super::records::{Costs, Damaged, Head, ObjectRecord, Part, StorePart};
use super::shadows::{Guard, ShadowSet};
use super::store::{StoreCursor, StoreRestorer, Victim};
use super::{Cache, Counters, MAX_SHADOWS};
use crate::policy::{Host, Spec, Timeline, Traffic};

/// The most shadow stores that a snapshot may have. The longest list of shadows needs far fewer.
const MAX_SAVED_SHADOWS: u16 = 512;

pub enum SnapshotCursor {
    Live(StoreCursor),
    Shadow(u16, StoreCursor),
    /// The training samples of this bucket are next.
    Learner(usize),
    Costs,
    Head,
}

impl Cache {
    /// Starts a snapshot; one that was under way is dropped.
    pub fn begin_snapshot(&mut self) {
        self.snapshot = Some(SnapshotCursor::Live(StoreCursor::default()));
    }

    /// The next part of the snapshot, or `None` after the last.
    pub fn snapshot_slice(&mut self) -> Option<Part> {
        match self.snapshot.as_mut()? {
            SnapshotCursor::Live(cursor) => {
                let part = cursor.next(&mut self.store, &self.traffic);
                if matches!(part, StorePart::End(_)) {
                    self.snapshot = Some(SnapshotCursor::Shadow(0, StoreCursor::default()));
                }
                Some(Part::Live(part))
            }
            SnapshotCursor::Shadow(number, cursor) => {
                let number = *number;
                let Some(store) = self.shadow_set.stores().nth(number.into()) else {
                    self.snapshot = Some(SnapshotCursor::Learner(0));
                    return Some(self.victims_part());
                };
                let part = cursor.next(store, &self.traffic);
                if matches!(part, StorePart::End(_)) {
                    self.snapshot =
                        Some(SnapshotCursor::Shadow(number + 1, StoreCursor::default()));
                }
                Some(Part::Shadow(number, part))
            }
            SnapshotCursor::Learner(bucket) => {
                let learning = self.learner.as_mut().zip(self.traffic.model.as_mut());
                if let Some(samples) = learning
                    .as_ref()
                    .and_then(|(learner, _)| learner.samples(*bucket))
                {
                    *bucket += 1;
                    return Some(Part::Samples(samples.clone()));
                }
                let part = learning.map(|(learner, model)| Part::Learner(learner.to_record(model)));
                self.snapshot = Some(SnapshotCursor::Costs);
                part.or_else(|| self.snapshot_slice())
            }
            SnapshotCursor::Costs => {
                self.snapshot = Some(SnapshotCursor::Head);
                Some(Part::Costs(Costs {
                    unchanged: self.traffic.unchanged,
                    refreshes_in_background: self.traffic.refreshes_in_background,
                    guards: self.shadow_set.guards().map(|it| it.to_words()).collect(),
                }))
            }
            SnapshotCursor::Head => {
                self.snapshot = None;
                Some(Part::Head(Box::new(self.head())))
            }
        }
    }

    fn victims_part(&self) -> Part {
        let oldest_first = self.victims.iter().flat_map(|victims| victims.iter().rev());
        let saved = |victim: &Victim| {
            (
                victim.fingerprint,
                victim.generation,
                ObjectRecord::new(victim.object, victim.mark),
            )
        };
        Part::Victims(oldest_first.map(|(_, victim)| saved(victim)).collect())
    }

    fn head(&self) -> Head {
        let mut counters = self.counters;
        let mut head = Head {
            spec: self.spec.to_string(),
            watch_only: self.watch_only,
            clock: self.traffic.clock,
            requested_size: self.traffic.requested_size,
            latency_ms: self.traffic.latency_ms,
            unix_ms: self.traffic.unix_ms,
            newest_size: self.newest_size,
            clock_by_time: self.clock_by_time.to_words(),
            counters: counters
                .by_name()
                .map(|(name, value)| (name.to_owned(), *value))
                .into(),
            shadow_list: self.shadow_list.iter().map(Spec::to_string).collect(),
            ..Head::default()
        };
        self.shadow_set.save(&mut head);
        head
    }
}

/// Makes a cache of the parts of one snapshot, pushed in order.
pub struct Restorer {
    live: StoreRestorer,
    shadows: BTreeMap<usize, StoreRestorer>,
    victims: Vec<(u64, u32, ObjectRecord)>,
    samples: Vec<Samples>,
    learner: Option<LearnerRecord>,
    costs: Costs,
    head: Option<Box<Head>>,
}

impl Default for Restorer {
    fn default() -> Self {
        Self {
            live: StoreRestorer::new(true),
            shadows: BTreeMap::new(),
            victims: Vec::new(),
            samples: Vec::new(),
            learner: None,
            costs: Costs::default(),
            head: None,
        }
    }
}

impl Restorer {
    pub fn push(&mut self, part: Part) -> Result<(), Damaged> {
        match part {
            Part::Live(part) => self.live.push(part)?,
            Part::Shadow(MAX_SAVED_SHADOWS.., _) => {
                return Err(Damaged::because("there are too many shadows"));
            }
            Part::Shadow(number, part) => {
                self.shadows
                    .entry(number.into())
                    .or_insert_with(|| StoreRestorer::new(false))
                    .push(part)?;
            }
            Part::Victims(victims) => self.victims = victims,
            Part::Samples(samples) => self.samples.push(samples),
            Part::Learner(record) => self.learner = Some(record),
            Part::Costs(costs) => self.costs = costs,
            Part::Head(head) => self.head = Some(head),
        }
        Ok(())
    }

    /// The cache has every object that was saved; [`Cache::set_max_objects`] gives it a limit.
    pub fn finish(mut self) -> Result<Cache, Damaged> {
        let head = self.head.ok_or(Damaged::because("it has no head"))?;
        if head.clock > Traffic::MAX_SAVED_CLOCK || head.shadow_list.len() > MAX_SHADOWS {
            return Err(Damaged::because("its head is out of range"));
        }
        let parse = |spec: &String| spec.parse::<Spec>().map_err(Damaged::because);
        let spec = parse(&head.spec)?;
        let learning = self.learner.map(|record| {
            Learner::from_record(record, self.samples)
                .ok_or(Damaged::because("its model is unsound"))
        });
        let (learner, model) = learning.transpose()?.unzip();
        let traffic = Traffic {
            model: model.map(Box::new),
            clock: head.clock,
            requested_size: head.requested_size,
            latency_ms: head.latency_ms,
            unix_ms: head.unix_ms,
            unchanged: self.costs.unchanged,
            refreshes_in_background: self.costs.refreshes_in_background,
            limits: None,
            in_transit: 0,
            host: Host::default(),
        };
        // A shadow that was dropped halfway through the snapshot has no end; it starts empty.
        let shadow = |number| self.shadows.remove(&number)?.finish(&traffic).ok();
        let live = self.live.finish(&traffic)?;
        let mut cache = Cache {
            shadow_set: ShadowSet::restore(&head, &spec, shadow, &traffic)?,
            learner: learner.map(Box::new),
            traffic,
            counters: counters(&head.counters),
            victims: Some(LruCache::unbounded()),
            newest_size: head.newest_size,
            clock_by_time: Timeline::from_words(&head.clock_by_time),
            shadow_list: head
                .shadow_list
                .iter()
                .map(parse)
                .collect::<Result<_, _>>()?,
            watch_only: head.watch_only,
            ..Cache::over(live, &spec)
        };
        for (guard, words) in cache.shadow_set.guards().zip(&self.costs.guards) {
            *guard = Guard::from_words(words);
        }
        // The policy may have been swapped after the objects were taken.
        if spec.auto_goal().is_none() {
            cache.store.begin_swap(&spec, false, &cache.traffic);
            cache.store.advance_swap(u32::MAX, &cache.traffic);
        }
        cache.list_comparisons();
        while cache.work() {}
        for (fingerprint, generation, record) in self.victims {
            let object = record
                .object()
                .filter(|object| object.last_used <= head.clock);
            let object =
                object.ok_or(Damaged::because("a victim's facts contradict each other"))?;
            cache.remember_victim(Victim {
                fingerprint,
                object,
                mark: record.mark,
                generation,
            });
        }
        Ok(cache)
    }
}

fn counters(saved: &[(String, u64)]) -> Counters {
    let mut counters = Counters::default();
    let find = |name: &str| {
        saved
            .iter()
            .find(|(it, _)| it == name)
            .map(|&(_, value)| value)
    };
    for (name, counter) in counters.by_name() {
        // Before version 3, every miss was stored and cost its size.
        let is_new = matches!(name, "missed_bytes" | "origin_bytes");
        let before = || find("admitted_bytes").filter(|_| is_new);
        *counter = find(name).or_else(before).unwrap_or(0);
    }
    counters
}
