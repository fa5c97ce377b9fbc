//! The decisions of `auto`: which of `forecast` and LRU leads, and the weights that `forecast` ranks by.
//!
//! Each policy's score is the decaying cost of its misses on the sampled requests. LRU always runs as a
//! shadow. The shadow of `forecast` is paused while `forecast` leads clearly, and the misses of the
//! cache itself are then its score.

use evictd_protocol::Limits;

use super::guard::Guard;
use super::report::Leader;
use super::request::Request;
use super::shadow::{Conditions, Shadow};
use crate::cache::params::*;
use crate::cache::records::TunerRecord;
use crate::cache::store::Store;
use crate::policy::{Cost, Goal, Id, Object, Spec, Traffic, Weights, auto};

struct Candidate {
    shadow: Shadow,
    /// The decaying cost of its misses.
    missed: f64,
}

impl Candidate {
    fn new(spec: &Spec) -> Self {
        Self {
            shadow: Shadow::candidate(spec),
            missed: 0.0,
        }
    }

    fn spec(&self) -> &Spec {
        self.shadow.store.spec()
    }
}

/// Whether the stock proxy keeps most of a loop, as one that seldom evicts does, and the origin sees
/// its misses. Such a proxy starts with the lead: an untrained model would evict a loop's first
/// objects, and handing eviction back would not restore them.
fn keeps_loops(limits: &Limits) -> bool {
    limits.evictions_per_second.is_some() && !limits.front
}

/// What the tuner wants changed in the store that runs `auto`.
#[must_use]
#[derive(Default)]
pub struct Advice {
    weights: Option<Weights>,
    new_leader: Option<Spec>,
}

impl Advice {
    #[inline]
    pub fn apply(self, store: &mut Store, traffic: &Traffic) {
        if let Some(weights) = self.weights {
            store.set_weights(weights);
        }
        if let Some(leader) = self.new_leader {
            store.begin_swap(&leader, true, traffic);
        }
    }
}

pub struct Tuner {
    goal: Goal,
    forecast: Candidate,
    baseline: Candidate,
    is_baseline_leading: bool,
    /// How often the leader has changed.
    changes: u64,
    /// Sampled requests so far.
    requests: u64,
    /// What recent requests would have cost with no cache. It decays as the scores do.
    requested: f64,
    pub guard: Guard,
}

impl Tuner {
    pub fn new(goal: Goal) -> Self {
        let mut forecast = Candidate::new(&auto::forecast(goal));
        forecast.shadow.is_paused = true;
        Self {
            goal,
            forecast,
            baseline: Candidate::new(&auto::baseline()),
            is_baseline_leading: false,
            changes: 0,
            requests: 0,
            requested: 0.0,
            guard: Guard::default(),
        }
    }

    /// In the order that snapshots hold them.
    pub fn shadows(&mut self) -> impl Iterator<Item = &mut Shadow> {
        [&mut self.forecast.shadow, &mut self.baseline.shadow].into_iter()
    }

    pub fn baseline_bytes(&self) -> u64 {
        u64::try_from(self.baseline.shadow.load).unwrap_or(u64::MAX)
    }

    pub fn is_baseline_leading(&self) -> bool {
        self.is_baseline_leading
    }

    fn leader_and_other(&self) -> (&Candidate, &Candidate) {
        match self.is_baseline_leading {
            true => (&self.baseline, &self.forecast),
            false => (&self.forecast, &self.baseline),
        }
    }

    /// Scores a sampled request. `store` is the one that runs `auto`; the request cost it `cost`, and
    /// left it with `object`. `is_stock` says that the proxy has chosen all victims of that store.
    pub fn observe(
        &mut self,
        request: &Request,
        (cost, object): (Cost, Object),
        is_stock: bool,
        store: &Store,
        conditions: Conditions,
    ) -> Advice {
        let weight = conditions.sampler.weight(request.object.size);
        let score =
            |cost| weight * (self.goal).cost(cost, request.object.latency, conditions.traffic);
        self.requested += score(request.cost_if_absent());
        let [own, baseline] = [&mut self.forecast, &mut self.baseline].map(|candidate| {
            let shadow = &mut candidate.shadow;
            // A store that the proxy has evicted from alone is the stock cache, and needs no estimate.
            let is_store = is_stock && shadow.stock_limits(conditions).is_some();
            let cost = (!shadow.is_paused)
                .then(|| shadow.request(request, Some(object), conditions))
                .filter(|_| !is_store)
                .unwrap_or(cost);
            candidate.missed += score(cost);
            cost
        });
        self.guard.add(own, baseline, weight);
        self.requests = self.requests.wrapping_add(1);

        let mut advice = Advice::default();
        if self.changes == 0 && is_stock && conditions.limits.is_some_and(keeps_loops) {
            self.resume_forecast(store, conditions);
            self.is_baseline_leading = true;
        } else if self.requests.is_multiple_of(ELECTION_PERIOD) {
            self.decay();
            let weights = self.guard.weights(self.goal);
            self.forecast.shadow.store.set_weights(weights);
            advice.weights = Some(weights);
        } else if !self.requests.is_multiple_of(GUARD_PERIOD) || self.loss().is_none() {
            return advice;
        }
        if !store.is_swapping() {
            self.elect(store, conditions);
            let leader = self.leader_and_other().0.spec();
            if leader != store.spec() {
                advice.new_leader = Some(leader.clone());
                self.changes = self.changes.saturating_add(1);
            }
        }
        advice
    }

    fn decay(&mut self) {
        let objects = self.shadows().map(|it| it.store.table().len()).max();
        let outage_window = objects.unwrap_or(0) as f64 * OUTAGE_WINDOW_PER_OBJECT;
        let kept_in = |window| 1.0 - ELECTION_PERIOD as f64 / window;
        let kept = kept_in(SCORE_WINDOW);
        (self.guard).decay(kept, kept_in(outage_window.max(MIN_OUTAGE_WINDOW)));
        self.requested *= kept;
        self.forecast.missed *= kept;
        self.baseline.missed *= kept;
    }

    fn loss(&self) -> Option<&'static str> {
        self.guard.loss(self.goal, !self.is_baseline_leading)
    }

    fn elect(&mut self, store: &Store, conditions: Conditions) {
        let (leader, other) = self.leader_and_other();
        let is_baseline_next = if self.loss().is_some() {
            true
        } else if !self.is_baseline_leading && leader.missed < other.missed * (1.0 - CLEAR_LEAD) {
            return self.pause_forecast();
        } else if self.is_switch_worthwhile(store, conditions) {
            !self.is_baseline_leading
        } else {
            return;
        };
        self.resume_forecast(store, conditions);
        self.is_baseline_leading = is_baseline_next;
    }

    fn is_switch_worthwhile(&self, store: &Store, conditions: Conditions) -> bool {
        let (leader, other) = self.leader_and_other();
        let saving = leader.missed - other.missed;
        let may_be_chance =
            !self.is_baseline_leading && !self.guard.confirms_worse_score(self.goal);
        if may_be_chance || saving <= leader.missed * SWITCH_MARGIN {
            return false;
        }
        let table = other.shadow.store.table();
        let is_absent =
            |id: &Id| (store.table().find_fingerprint(table.fingerprint(*id))).is_none();
        let refill: f64 = (table.ids().filter(is_absent).map(|id| table.get(id)))
            .map(|it| conditions.sampler.weight(it.size) * self.goal.worth(&it, conditions.traffic))
            .sum();
        match self.is_baseline_leading {
            true => saving > refill * RETURN_COST_SHARE,
            false => saving > refill,
        }
    }

    fn pause_forecast(&mut self) {
        let shadow = &mut self.forecast.shadow;
        if !shadow.is_paused {
            *shadow = Shadow::candidate(shadow.store.spec());
            shadow.is_paused = true;
        }
    }

    /// The shadow starts with the baseline's objects, as finding the sampled ones in `store` would take
    /// a walk over all of it.
    fn resume_forecast(&mut self, store: &Store, conditions: Conditions) {
        if !std::mem::take(&mut self.forecast.shadow.is_paused) {
            return;
        }
        let (table, live) = (self.baseline.shadow.store.table(), store.table());
        for id in table.ids() {
            let (fingerprint, object) = (table.fingerprint(id), table.get(id));
            let resident = live.find_fingerprint(fingerprint).map(|id| live.get(id));
            let object = resident
                .filter(|it| it.size == object.size)
                .unwrap_or(object);
            (self.forecast.shadow).mirror(fingerprint, &object, conditions);
        }
    }

    pub fn report(&self) -> Leader {
        let (leader, other) = self.leader_and_other();
        let saved = |it: &Candidate| 100.0 * (1.0 - it.missed / self.requested).max(0.0);
        let reason = match self.loss() {
            Some(loss) if self.is_baseline_leading => {
                format!("{} would lately {loss}", other.spec())
            }
            _ if saved(leader) != saved(other) => format!(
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
            leader: self.is_baseline_leading.into(),
            changes: self.changes,
            requests: self.requests,
            requested: self.requested,
            candidates: [&self.forecast, &self.baseline]
                .map(|it| (it.spec().to_string(), it.missed))
                .into(),
        }
    }

    /// The shadows are empty, for the caller to fill. Scores that were saved for other candidates are dropped.
    pub fn from_record(goal: Goal, record: Option<&TunerRecord>) -> Self {
        let mut tuner = Self::new(goal);
        let Some(record) = record else {
            return tuner;
        };
        tuner.changes = record.changes;
        if let [(first, forecast), (second, baseline)] = &record.candidates[..]
            && *first == tuner.forecast.spec().to_string()
            && *second == tuner.baseline.spec().to_string()
            && record.leader < 2
        {
            (tuner.forecast.missed, tuner.baseline.missed) = (*forecast, *baseline);
            tuner.is_baseline_leading = record.leader == 1;
            tuner.forecast.shadow.is_paused = !tuner.is_baseline_leading;
            (tuner.requests, tuner.requested) = (record.requests, record.requested);
        }
        tuner
    }
}
