//! Jobs that visit all objects. A call only starts one, and [`Cache::work`] then does it in slices, so
//! that the cache can answer queries in between.

use super::shadows::sizing;
use super::{Cache, MAX_SHADOWS, Resync};
use crate::policy::{Spec, auto};

/// Objects handled in one slice of work: about a millisecond.
const SLICE: u32 = 2048;

/// Objects in one slice of a job that removes them from the middle of a large heap, which is slower.
const SLOW_SLICE: u32 = SLICE / 8;

impl Cache {
    pub fn begin_resync(&mut self) -> Resync {
        self.resync.begin()
    }

    /// Starts to drop what was neither listed nor used since the resync began. Returns false, and
    /// drops nothing, if another resync has begun since.
    pub fn finish_resync(&mut self, resync: Resync) -> bool {
        self.resync.finish(resync)
    }

    pub fn abandon_resync(&mut self, resync: Resync) {
        self.resync.abandon(resync);
    }

    /// The time of the events that follow.
    pub fn set_time(&mut self, unix_ms: u64) {
        if unix_ms > self.traffic.unix_ms {
            // Events that came before any time was set are taken to be of this moment.
            let time_so_far = if self.traffic.unix_ms == 0 {
                unix_ms
            } else {
                self.traffic.unix_ms
            };
            self.clock_by_time.record(time_so_far, self.traffic.clock);
            self.traffic.unix_ms = unix_ms;
            self.update_host();
        }
    }

    /// Starts a swap. The old policy names the victims until [`Cache::work`] has ranked every object.
    pub fn swap(&mut self, spec: &Spec) {
        if *spec != self.spec {
            self.store
                .begin_swap(&auto::starting_policy(spec), false, &self.traffic);
            self.shadow_set.set_live_policy(spec, self.store.table());
        }
        self.spec = spec.clone();
        self.list_comparisons();
    }

    /// Takes the first [`MAX_SHADOWS`] different policies.
    pub fn set_shadows(&mut self, specs: &[Spec]) {
        self.shadow_list.clear();
        for spec in specs {
            if !self.shadow_list.contains(spec) && self.shadow_list.len() < MAX_SHADOWS {
                self.shadow_list.push(spec.clone());
            }
        }
        self.list_comparisons();
    }

    /// Sets watch mode, in which the proxy chooses its own victims. The cache's policy is then
    /// simulated as one more shadow, to show what it would gain.
    pub fn set_watch_only(&mut self, watch_only: bool) {
        self.watch_only = watch_only;
        self.list_comparisons();
    }

    /// Does one slice of whatever was started, and returns whether to call again.
    pub fn work(&mut self) -> bool {
        self.start_or_stop_learner();
        self.store.build(SLICE, &self.traffic)
            || self.sweep_absent()
            || self
                .shadow_set
                .seed(SLICE as usize, self.store.table(), &self.traffic)
            || self.demote(SLOW_SLICE as usize)
    }

    /// The structures that a swap made obsolete, for the caller to drop on another thread.
    pub fn take_garbage(&mut self) -> Option<Box<dyn Send>> {
        self.store.take_garbage()
    }

    pub(super) fn list_comparisons(&mut self) {
        let own =
            Some(&self.spec).filter(|&spec| self.watch_only && !self.shadow_list.contains(spec));
        let listed = self.shadow_list.iter().chain(own);
        let mut specs: Vec<_> = listed.map(|spec| (spec.clone(), 0)).collect();
        // The shadows at other capacities start with the first event, so that an unused cache takes
        // almost no memory.
        if self.traffic.clock > 0 {
            specs.extend(sizing::shadows(&self.spec, &self.shadow_list));
        }
        self.paces_aging = self.spec.paces_aging();
        self.uses_origins =
            self.spec.uses_origins() || self.shadow_list.iter().any(Spec::uses_origins);
        self.shadow_set.set_comparisons(&specs, self.store.table());
        self.start_or_stop_learner();
    }

    fn sweep_absent(&mut self) -> bool {
        let Some(absent) = self.resync.next_absent(SLOW_SLICE, self.store.table()) else {
            return false;
        };
        for id in absent {
            let table = self.store.table();
            let size = Some(table.get(id).size);
            (self.shadow_set).forget(table.fingerprint(id), size, None, &self.traffic);
            self.store.remove(id, &self.traffic);
        }
        true
    }
}
