//! Trains the model of `forecast` for as long as the cache or a shadow uses it.
//!
//! One model serves them all, as it depends on neither the capacity nor the goal. It learns from a
//! store with a history of evicted objects, because the features that it predicts from include that
//! history.

use evictd_forecast::LabelSource;
use evictd_forecast::params::SAMPLE_SHARE_BY_BYTES;

use super::Cache;
use super::store::Store;
use crate::policy::{Object, Spec};

/// A store that may be a shadow, and the number of objects in the live cache.
struct StoreLabels<'a> {
    store: &'a Store,
    objects: usize,
}

impl LabelSource for StoreLabels<'_> {
    fn objects(&self) -> usize {
        self.objects
    }

    fn is_idle_since(&self, fingerprint: u64, tick: u64) -> bool {
        self.store.is_idle_since(fingerprint, tick)
    }

    fn prefetch(&self, fingerprints: [Option<u64>; 2]) {
        self.store.prefetch_pipelined(fingerprints);
    }
}

impl Cache {
    /// Call when a policy has been added or removed.
    pub(super) fn start_or_stop_learner(&mut self) {
        let specs = [&self.spec, self.store.spec()]
            .into_iter()
            .chain(&self.shadow_list);
        if specs.into_iter().any(Spec::needs_model) {
            self.learner.get_or_insert_default();
            self.traffic.model.get_or_insert_default();
        } else {
            (self.learner, self.traffic.model) = (None, None);
        }
    }

    /// Call for each request, before its event takes effect.
    #[inline]
    pub(super) fn train(&mut self) {
        let (Some(learner), Some(model)) = (&mut self.learner, &mut self.traffic.model) else {
            return;
        };
        let store = match self.store.has_history() {
            true => &self.store,
            false => self.shadow_set.forecasting_store().unwrap_or(&self.store),
        };
        let objects = self.store.table().len();
        learner.tick(
            model,
            self.traffic.clock - 1,
            &StoreLabels { store, objects },
        );
    }

    /// `live` is the object just referenced, and `shadowed` the same in a shadow that forecasts.
    #[inline]
    pub(super) fn learn_from(&mut self, fingerprint: u64, live: Object, shadowed: Option<Object>) {
        let object = if self.store.has_history() {
            Some(live)
        } else {
            shadowed
        };
        if let (Some(learner), Some(model), Some(object)) =
            (&mut self.learner, &mut self.traffic.model, object)
        {
            let mean = self.traffic.requested_size.get().unwrap_or(0.0).max(1.0);
            let weight = 1.0 - SAMPLE_SHARE_BY_BYTES
                + SAMPLE_SHARE_BY_BYTES * object.read_bytes() as f32 / mean as f32;
            let has_been_full = self.counters.evictions > 0 || self.counters.evicted_by_proxy > 0;
            let weight = weight / learner.slowdown(self.store.table().len(), has_been_full);
            learner.observe(model, fingerprint, weight, object.features());
        }
    }
}
