//! Shadows: simulated caches that hold no data, and show what another policy or capacity would have
//! done. The candidates of `auto` and the operator's shadows all see one sample of the live traffic.

mod capacity;
mod comparison;
mod guard;
mod origins;
mod report;
mod request;
mod sampler;
mod shadow;
pub mod sizing;
mod tally;
mod tuner;

pub use guard::Guard;
pub use report::{Estimate, Leader, ShadowStats};
pub use request::{Outcome, Request};
pub use tally::Counted;

use capacity::Capacity;
use comparison::{Comparison, Scaled};
use origins::KnownOrigins;
use sampler::Sampler;
use shadow::{Conditions, Shadow};
use tuner::{Advice, Tuner};

use super::records::{Damaged, Head, TunerRecord};
use super::store::{Store, Table, ghosts_per_resident};
use crate::policy::{Expiry, Id, Moment, Object, Spec, Traffic};

/// Ticks between checks that the sample and the candidates still suit the cache.
const REVIEW_PERIOD: u64 = 256;

/// The most comparisons: the operator's list, the cache's own policy in watch-only mode, and those at
/// other capacities.
const MAX_COMPARISONS: usize = super::MAX_SHADOWS + 1 + sizing::SHADOWS;

#[derive(Default)]
pub struct ShadowSet {
    pub capacity: Capacity,
    sampler: Sampler,
    /// Present where the live policy is `auto`.
    tuner: Option<Tuner>,
    comparisons: Vec<Comparison>,
    /// The next id of the live table to copy into new shadows, while any are being filled.
    seeding: Option<Id>,
    /// Present while a shadow uses origins.
    origins: Option<KnownOrigins>,
}

impl ShadowSet {
    pub fn is_active(&self) -> bool {
        self.tuner.is_some() || !self.comparisons.is_empty()
    }

    /// Whether the live policy is `auto`.
    pub fn is_tuning(&self) -> bool {
        self.tuner.is_some()
    }

    /// Runs a new tuner if `spec` is `auto`, else none.
    pub fn set_live_policy(&mut self, spec: &Spec, live: &Table) {
        self.tuner = None;
        if let Some(goal) = spec.auto_goal() {
            let mut tuner = Tuner::new(goal);
            self.prepare(tuner.shadows(), live);
            self.tuner = Some(tuner);
        }
    }

    /// Policies that were in the list before keep their figures.
    pub fn set_comparisons(&mut self, specs: &[Scaled], live: &Table) {
        let mut comparisons = Vec::new();
        for spec in specs {
            comparisons.push(
                match self
                    .comparisons
                    .iter()
                    .position(|comparison| comparison.runs(spec))
                {
                    Some(at) => self.comparisons.swap_remove(at),
                    None => {
                        let mut comparison = Comparison::new(spec);
                        self.prepare(comparison.shadows(), live);
                        comparison
                    }
                },
            );
        }
        self.comparisons = comparisons;
        let uses_origins = specs.iter().any(|(spec, _)| spec.uses_origins());
        self.origins = uses_origins.then(|| self.origins.take().unwrap_or_else(KnownOrigins::new));
    }

    /// Marks new shadows to be filled from the live contents, so that each starts as its policy would
    /// after a swap.
    fn prepare<'a>(&mut self, shadows: impl Iterator<Item = &'a mut Shadow>, live: &Table) {
        if live.len() == 0 {
            return;
        }
        shadows.for_each(|shadow| shadow.is_seeding = true);
        self.seeding = Some(0);
        if !self.is_active() {
            self.sampler = Sampler::for_cache(live.bytes(), live.len());
        }
    }

    /// Does a slice of the filling of new shadows, and returns whether there was any to do.
    pub fn seed(&mut self, mut budget: usize, live: &Table, traffic: &Traffic) -> bool {
        let Some(mut cursor) = self.seeding else {
            return false;
        };
        let conditions = self.conditions(traffic);
        while budget > 0 && cursor < live.id_limit() {
            let mut spent = 1;
            for id in live.scan(&mut cursor, 1) {
                let (fingerprint, object) = (live.fingerprint(id), live.get(id));
                if conditions.sampler.takes(fingerprint, object.size) {
                    let seeding = self.shadows().filter(|shadow| shadow.is_seeding);
                    spent += seeding
                        .map(|shadow| shadow.mirror(fingerprint, &object, conditions))
                        .count();
                }
            }
            budget = budget.saturating_sub(spent);
        }
        self.seeding = (cursor < live.id_limit()).then_some(cursor);
        if self.seeding.is_none() {
            self.shadows().for_each(|shadow| shadow.is_seeding = false);
        }
        true
    }

    /// Counts any request, sampled or not.
    #[inline]
    pub fn count(&mut self, counted: Counted) {
        (self.comparisons.iter_mut()).for_each(|comparison| comparison.count(&counted));
    }

    /// Follows a request that the live store has just served. `is_stock` says that evictd has never named
    /// a victim. Returns the tuner's advice for the live store, and the object as the
    /// [forecasting store](Self::forecasting_store) has it, if that has seen the request.
    #[inline]
    pub fn observe(
        &mut self,
        request: &Request,
        is_stock: bool,
        live: &Store,
        traffic: &Traffic,
    ) -> (Advice, Option<Object>) {
        if !self.sampler.takes(request.fingerprint, request.object.size) {
            return Default::default();
        }
        let conditions = self.conditions(traffic);
        let request = match &mut self.origins {
            Some(origins) => &origins.complete(request),
            None => request,
        };
        for comparison in &mut self.comparisons {
            comparison.observe(request, is_stock, conditions);
        }
        let served = (request.live, request.object);
        let advice = (self.tuner.as_mut())
            .map(|tuner| tuner.observe(request, served, is_stock, live, conditions));
        (
            advice.unwrap_or_default(),
            self.forecasting().and_then(|it| it.referenced),
        )
    }

    /// The size of an object that some shadow holds.
    pub fn size_of(&mut self, fingerprint: u64) -> Option<u64> {
        self.shadows()
            .find_map(|shadow| shadow.size_of(fingerprint))
    }

    /// What the stock proxy would hold, where the live policy is `auto`.
    pub fn baseline_bytes(&self) -> Option<u64> {
        self.tuner.as_ref().map(Tuner::baseline_bytes)
    }

    pub fn is_baseline_leading(&self) -> bool {
        self.tuner.as_ref().is_some_and(Tuner::is_baseline_leading)
    }

    /// The guard of every tuner, in the order that snapshots hold them.
    pub fn guards(&mut self) -> impl Iterator<Item = &mut Guard> {
        let others = self.comparisons.iter_mut().flat_map(|it| &mut it.tuner);
        (self.tuner.iter_mut().chain(others)).map(|tuner| &mut tuner.guard)
    }

    /// The first of the operator's shadows that uses the model.
    pub fn forecasting_store(&self) -> Option<&Store> {
        self.forecasting().map(|shadow| &shadow.store)
    }

    fn forecasting(&self) -> Option<&Shadow> {
        let comparison = self
            .comparisons
            .iter()
            .find(|it| it.doublings == 0 && it.spec.needs_model());
        comparison.map(|comparison| &comparison.shadow)
    }

    /// Follows an object that the live store gained, or that changed from `size_before`, without a request.
    pub fn mirror(
        &mut self,
        fingerprint: u64,
        object: &Object,
        size_before: Option<u64>,
        traffic: &Traffic,
    ) {
        let conditions = self.conditions(traffic);
        let was_sampled = size_before.is_some_and(|size| self.sampler.takes(fingerprint, size));
        match (was_sampled, self.sampler.takes(fingerprint, object.size)) {
            (true, true) => self
                .shadows()
                .for_each(|shadow| shadow.correct(fingerprint, object, conditions)),
            (false, true) => self
                .shadows()
                .for_each(|shadow| shadow.mirror(fingerprint, object, conditions)),
            (true, false) => self.forget(fingerprint, size_before, None, traffic),
            (false, false) => (),
        }
    }

    /// Drops from the shadows an object that the proxy would have dropped under any policy. With
    /// `only`, it is dropped only where the copy has that expiry.
    pub fn forget(
        &mut self,
        fingerprint: u64,
        size: Option<u64>,
        only: Option<Expiry>,
        traffic: &Traffic,
    ) {
        let conditions = self.conditions(traffic);
        if size.is_none_or(|size| self.sampler.takes(fingerprint, size)) {
            self.shadows()
                .for_each(|shadow| shadow.forget(fingerprint, only, conditions));
        }
    }

    /// Call once for each tick of the clock.
    pub fn tick(&mut self, live: &Table, traffic: &Traffic) {
        if traffic.clock.is_multiple_of(REVIEW_PERIOD) && self.is_active() {
            self.review(live, traffic);
        }
    }

    #[cold]
    fn review(&mut self, live: &Table, traffic: &Traffic) {
        let capacity = self.capacity.estimate;
        let (mut largest, mut are_full) = (0, true);
        for shadow in self.shadows() {
            shadow.store.ghosts_per_resident = Some(ghosts_per_resident(live.len()));
        }
        // The sampling rate is fitted to the shadows of the live capacity. The others scale with them.
        let comparisons = self
            .comparisons
            .iter_mut()
            .filter(|comparison| comparison.doublings == 0);
        let candidates = self.tuner.iter_mut().flat_map(Tuner::shadows);
        for shadow in candidates
            .chain(comparisons.flat_map(Comparison::shadows))
            .filter(|it| !it.is_paused)
        {
            largest = largest.max(shadow.store.table().len());
            are_full &= capacity.is_some_and(|bytes| shadow.load >= u128::from(bytes - bytes / 8));
        }
        let is_front = traffic.limits.is_some_and(|limits| limits.front);
        let bytes = capacity.unwrap_or(live.bytes());
        let sampler = self.sampler.fitted(bytes, largest, are_full, is_front);
        if std::mem::replace(&mut self.sampler, sampler).selects_other_keys_than(sampler) {
            self.shadows()
                .for_each(|shadow| shadow.resample(sampler, traffic));
        }
    }

    pub fn begin_aging(&mut self, now: &Moment) {
        self.shadows()
            .for_each(|shadow| _ = shadow.store.begin_aging(now));
    }

    /// Takes one step of some shadow's aging pass, and returns whether there was any to take.
    pub fn demote_one(&mut self, traffic: &Traffic) -> bool {
        self.shadows()
            .any(|shadow| shadow.store.demote_one(traffic).is_some())
    }

    pub fn leader(&self) -> Option<Leader> {
        self.tuner.as_ref().map(Tuner::report)
    }

    pub fn comparisons(&self, traffic: &Traffic) -> Vec<ShadowStats> {
        self.comparisons
            .iter()
            .filter(|comparison| comparison.doublings == 0)
            .map(|comparison| comparison.report(traffic))
            .collect()
    }

    pub fn comparison(&self, wanted: &Scaled, traffic: &Traffic) -> Option<ShadowStats> {
        let comparison = self
            .comparisons
            .iter()
            .find(|comparison| comparison.runs(wanted));
        comparison.map(|comparison| comparison.report(traffic))
    }

    /// The inverse of the sampling rate for small objects.
    pub fn sampling(&self) -> u64 {
        1 << self.sampler.shift
    }

    fn conditions<'a>(&self, traffic: &'a Traffic) -> Conditions<'a> {
        Conditions {
            sampler: self.sampler,
            capacity: self.capacity.estimate,
            limits: traffic.limits.as_ref(),
            scale: 1.0,
            traffic,
        }
    }

    fn shadows(&mut self) -> impl Iterator<Item = &mut Shadow> {
        (self.tuner.iter_mut().flat_map(Tuner::shadows))
            .chain(self.comparisons.iter_mut().flat_map(Comparison::shadows))
    }

    /// The shadows' stores, in the order that snapshots number them.
    pub fn stores(&mut self) -> impl Iterator<Item = &mut Store> {
        self.shadows().map(|shadow| &mut shadow.store)
    }

    pub fn save(&self, head: &mut Head) {
        head.capacity = (self.capacity.estimate, self.capacity.awaiting_admission);
        head.sampler = (self.sampler.shift, self.sampler.whole_bits);
        head.tuner = self.tuner.as_ref().map(Tuner::to_record);
        head.comparisons = self.comparisons.iter().map(Comparison::to_record).collect();
    }

    /// `saved` gives the store with a number, where the snapshot has one. A shadow without one is
    /// filled from the live cache.
    pub fn restore(
        head: &Head,
        spec: &Spec,
        mut saved: impl FnMut(usize) -> Option<Store>,
        traffic: &Traffic,
    ) -> Result<Self, Damaged> {
        if head.comparisons.len() > MAX_COMPARISONS {
            return Err(Damaged::because("there are too many shadows"));
        }
        let sampler = Sampler::new(head.sampler.0, head.sampler.1);
        let mut shadow_set = Self {
            capacity: Capacity {
                estimate: head.capacity.0,
                is_stated: false,
                awaiting_admission: head.capacity.1,
            },
            sampler,
            tuner: (spec.auto_goal()).map(|goal| Tuner::from_record(goal, head.tuner.as_ref())),
            comparisons: head
                .comparisons
                .iter()
                .map(Comparison::from_record)
                .collect::<Result<_, _>>()?,
            seeding: None,
            origins: None,
        };
        // The snapshot's tuners may have had other candidates, and so more stores or fewer.
        let stores_of =
            |tuner: &Option<TunerRecord>| tuner.as_ref().map_or(0, |it| it.candidates.len());
        let counts = head
            .comparisons
            .iter()
            .map(|comparison| 1 + stores_of(&comparison.tuner));
        let mut groups = vec![
            shadow_set
                .tuner
                .iter_mut()
                .flat_map(Tuner::shadows)
                .collect(),
        ];
        groups.extend(
            shadow_set
                .comparisons
                .iter_mut()
                .map(|it| it.shadows().collect::<Vec<_>>()),
        );
        let mut first = 0;
        for (shadows, count) in groups
            .into_iter()
            .zip([stores_of(&head.tuner)].into_iter().chain(counts))
        {
            for (at, shadow) in shadows.into_iter().enumerate() {
                let store = (at < count).then(|| saved(first + at)).flatten();
                shadow.is_seeding = !store.is_some_and(|it| shadow.restore(it, sampler, traffic));
            }
            first += count;
        }
        let needs_seeding = shadow_set.shadows().any(|shadow| shadow.is_seeding);
        shadow_set.seeding = needs_seeding.then_some(0);
        Ok(shadow_set)
    }
}
