//! The mind of `auto`: runs the candidates as shadows and says which should lead.
//!
//! The first candidate's shadow costs as much as the cache itself. So it sleeps while that candidate
//! leads clearly, and the cache's own misses are its score.

use super::guard::Guard;
use super::report::Leader;
use super::request::Request;
use super::shadow::{Conditions, Shadow};
use crate::cache::records::TunerRecord;
use crate::cache::store::Store;
use crate::policy::{Cost, Goal, Id, Object, Spec, auto};

/// Sampled requests between elections.
const TERM: u64 = 512;
/// Sampled requests between checks for a loss, which calls an election at once.
const LOSS_CHECK: u64 = 64;

/// Scores fade over this many sampled requests for each object that the leader holds, and over no
/// fewer than the least, as a tiny cache's luck would otherwise decide.
const MEMORY_PER_OBJECT: f64 = 4.0;
const LEAST_MEMORY: f64 = 50_000.0;

/// The least for what an outage would cost, which follows the contents of the moment.
const LEAST_OUTAGE_MEMORY: f64 = 4096.0;

/// A challenger must miss less than the leader by this share.
const MARGIN: f64 = 0.001;

/// A switch gives up what the leader holds, and does not bring the cache what the challenger holds.
/// So the challenger's lead must also pay for this share of fetching what the cache lacks.
const SWITCH_TOLL: f64 = 0.1;

/// The first candidate leads clearly while it misses less than the others by this share.
const CLEAR_LEAD: f64 = 0.05;

struct Candidate {
    shadow: Shadow,
    /// The cost of its recent misses.
    missed: f64,
}

impl Candidate {
    fn spec(&self) -> &Spec {
        self.shadow.store.spec()
    }
}

pub struct Tuner {
    goal: Goal,
    candidates: Vec<Candidate>,
    leader: usize,
    changes: u64,
    requests: u64,
    /// The cost of recent requests, faded as the misses are.
    requested: f64,
    pub guard: Guard,
}

impl Tuner {
    pub fn new(goal: Goal) -> Self {
        let mut candidates: Vec<_> = auto::candidates(goal)
            .iter()
            .map(|spec| Candidate {
                shadow: Shadow::candidate(spec),
                missed: 0.0,
            })
            .collect();
        candidates[0].shadow.is_paused = true;
        Self {
            goal,
            candidates,
            leader: 0,
            changes: 0,
            requests: 0,
            requested: 0.0,
            guard: Guard::default(),
        }
    }

    pub fn shadows(&mut self) -> impl Iterator<Item = &mut Shadow> {
        self.candidates
            .iter_mut()
            .map(|candidate| &mut candidate.shadow)
    }

    pub fn baseline_bytes(&self) -> u64 {
        u64::try_from(self.candidates[1].shadow.load).unwrap_or(u64::MAX)
    }

    pub fn is_baseline_leading(&self) -> bool {
        self.leader != 0
    }

    /// Scores a sampled request, and turns `store` to the leader when that changes. `served` is what
    /// the request cost that store, and the object as it has it. `is_stock` says that the proxy has
    /// chosen all that store's victims.
    pub fn observe(
        &mut self,
        request: &Request,
        served: (Cost, Object),
        is_stock: bool,
        store: &mut Store,
        conditions: Conditions,
    ) {
        let (advised, object) = served;
        let weight = conditions.sampler.weight(request.object.size);
        let score = |cost| {
            weight
                * self
                    .goal
                    .cost(cost, request.object.latency, conditions.traffic)
        };
        self.requested += score(request.cost_if_absent());
        let mut costs = [advised; 2];
        for (Candidate { shadow, missed }, cost) in self.candidates.iter_mut().zip(&mut costs) {
            if !shadow.is_paused {
                let own = shadow.request(request, Some(object), conditions);
                if !(is_stock && shadow.stock_limits(conditions).is_some()) {
                    *cost = own;
                }
            }
            *missed += score(*cost);
        }
        self.guard.add(costs[0], costs[1], weight);
        self.requests = self.requests.wrapping_add(1);
        if self.requests.is_multiple_of(TERM) {
            self.fade();
            let weights = self.guard.weights(self.goal);
            store.set_weights(weights);
            self.candidates[0].shadow.store.set_weights(weights);
        } else if !self.requests.is_multiple_of(LOSS_CHECK) || self.loss().is_none() {
            return;
        }
        if !store.is_swapping() {
            self.elect(store, conditions);
            let leader = self.candidates[self.leader].spec();
            if leader != store.spec() {
                self.changes = self.changes.saturating_add(1);
                store.begin_swap(leader, true, conditions.traffic);
            }
        }
    }

    fn fade(&mut self) {
        let objects = self
            .shadows()
            .map(|shadow| shadow.store.table().len())
            .max()
            .unwrap_or(0);
        let kept_with = |least| 1.0 - TERM as f64 / (objects as f64 * MEMORY_PER_OBJECT).max(least);
        let kept = kept_with(LEAST_MEMORY);
        self.guard.fade(kept, kept_with(LEAST_OUTAGE_MEMORY));
        self.requested *= kept;
        self.candidates
            .iter_mut()
            .for_each(|candidate| candidate.missed *= kept);
    }

    fn loss(&self) -> Option<&'static str> {
        self.guard.loss(self.goal, !self.is_baseline_leading())
    }

    fn best(&self) -> usize {
        let missed = |at: &usize| self.candidates[*at].missed;
        (0..self.candidates.len())
            .min_by(|a, b| missed(a).total_cmp(&missed(b)))
            .unwrap_or(0)
    }

    fn elect(&mut self, store: &Store, conditions: Conditions) {
        if self.loss().is_some() {
            self.wake_first(store, conditions);
            self.leader = 1;
            return;
        }
        let best = self.best();
        let [first, second] = [0, 1].map(|at| self.candidates[at].missed);
        if self.leader == 0 && first < second * (1.0 - CLEAR_LEAD) {
            return self.rest_first();
        }
        let lead = self.candidates[self.leader].missed - self.candidates[best].missed;
        let may_be_chance = self.leader == 0 && !self.guard.confirms_worse_score();
        if may_be_chance || lead <= self.candidates[self.leader].missed * MARGIN {
            return;
        }
        let table = self.candidates[best].shadow.store.table();
        let is_lacking = |id: &Id| {
            store
                .table()
                .find_fingerprint(table.fingerprint(*id))
                .is_none()
        };
        let at_stake: f64 = (table.ids().filter(is_lacking).map(|id| table.get(id)))
            .map(|object| {
                conditions.sampler.weight(object.size)
                    * self.goal.worth(&object, conditions.traffic)
            })
            .sum();
        if lead > at_stake * SWITCH_TOLL {
            self.wake_first(store, conditions);
            self.leader = best;
        }
    }

    fn rest_first(&mut self) {
        let first = &mut self.candidates[0].shadow;
        if !first.is_paused {
            *first = Shadow::candidate(first.store.spec());
            first.is_paused = true;
        }
    }

    /// It starts with the sampled objects of the other, as a walk over `store` could take long.
    fn wake_first(&mut self, store: &Store, conditions: Conditions) {
        if let [first, second] = &mut self.candidates[..]
            && std::mem::take(&mut first.shadow.is_paused)
        {
            let (table, advised) = (second.shadow.store.table(), store.table());
            for id in table.ids() {
                let fingerprint = table.fingerprint(id);
                let resident = advised
                    .find_fingerprint(fingerprint)
                    .map(|id| advised.get(id));
                let size = table.get(id).size;
                let object = resident
                    .filter(|object| object.size == size)
                    .unwrap_or(table.get(id));
                first.shadow.mirror(fingerprint, &object, conditions);
            }
        }
    }

    pub fn report(&self) -> Leader {
        let leader = &self.candidates[self.leader];
        let others = || {
            self.candidates
                .iter()
                .filter(|other| other.spec() != leader.spec())
        };
        let saved =
            |candidate: &Candidate| 100.0 * (1.0 - candidate.missed / self.requested).max(0.0);
        let differ = others().any(|other| saved(other) != saved(leader));
        let reason = match others().min_by(|a, b| a.missed.total_cmp(&b.missed)) {
            Some(other) if self.is_baseline_leading() && self.loss().is_some() => {
                format!(
                    "{} would lately {}",
                    other.spec(),
                    self.loss().unwrap_or_default()
                )
            }
            Some(other) if differ => format!(
                "it lately saved {:.2}% of the miss cost (goal={}); the best other, {}, saved {:.2}%",
                saved(leader),
                self.goal.name(),
                other.spec(),
                saved(other),
            ),
            _ => "no candidate has done better or worse than another yet".into(),
        };
        Leader {
            policy: leader.spec().to_string(),
            reason,
            changes: self.changes,
        }
    }

    pub fn to_record(&self) -> TunerRecord {
        TunerRecord {
            scale: 0,
            leader: self.leader as u8,
            changes: self.changes,
            requests: self.requests,
            requested: self.requested,
            candidates: self
                .candidates
                .iter()
                .map(|candidate| (candidate.spec().to_string(), candidate.missed))
                .collect(),
        }
    }

    /// Its shadows are empty as yet. The race starts over if it was among other candidates.
    pub fn from_record(goal: Goal, record: Option<&TunerRecord>) -> Self {
        let mut tuner = Self::new(goal);
        tuner.changes = record.map_or(0, |record| record.changes);
        let specs = || tuner.candidates.iter().map(|it| it.spec().to_string());
        let is_same_race = |record: &&TunerRecord| {
            record
                .candidates
                .iter()
                .map(|(spec, _)| spec.clone())
                .eq(specs())
                && usize::from(record.leader) < record.candidates.len()
        };
        if let Some(record) = record.filter(is_same_race) {
            for (candidate, (_, missed)) in tuner.candidates.iter_mut().zip(&record.candidates) {
                candidate.missed = *missed;
            }
            tuner.leader = record.leader.into();
            tuner.candidates[0].shadow.is_paused = tuner.leader == 0;
            (tuner.requests, tuner.requested) = (record.requests, record.requested);
        }
        tuner
    }
}
