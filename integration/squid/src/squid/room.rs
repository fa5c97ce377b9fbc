//! How full a cache is, and the limits that stock Squid would enforce on it.

use evictd_plugin::{Gauge, Limits};

use super::abi::PAGE_BYTES;
use super::store::{MAX_SLACK_BYTES, Store};
use super::transit::Transit;
use crate::overhead::Overhead;
use crate::quota::{MeanExcess, Quota};

/// The usual loan is `cache_mem / LOAN_SHARE` bytes. It holds what arrives while victims are
/// chosen.
const LOAN_SHARE: u64 = 4;
/// A drifting limit is reported again once it has moved by `limit / RESTATED_SHARE`.
const RESTATED_SHARE: u64 = 64;
/// The per-object overhead is reported again once it has moved by more than this, in bytes.
const OVERHEAD_STEP: u64 = 1024;

enum Kind {
    Memory {
        overhead: Box<Overhead>,
        transit: Option<Transit>,
    },
    Disk {
        quota: Quota,
        mean_excess: MeanExcess,
    },
}

pub struct Room {
    store: Store,
    kind: Kind,
    limits: Limits,
    /// The gauge's target when the limits were last reported.
    configured: u64,
}

impl Room {
    pub fn new(store: Store, transit: Option<Transit>) -> Self {
        let kind = match store.is_memory() {
            true => Kind::Memory {
                overhead: Box::new(Overhead::new(0)),
                transit,
            },
            false => Kind::Disk {
                quota: Quota::default(),
                mean_excess: MeanExcess::default(),
            },
        };
        let mut room = Self {
            store,
            kind,
            limits: Limits::default(),
            configured: 0,
        };
        room.beat();
        room
    }

    /// Present only for the memory cache.
    pub fn overhead(&mut self) -> Option<&mut Overhead> {
        match &mut self.kind {
            Kind::Memory { overhead, .. } => Some(overhead),
            Kind::Disk { .. } => None,
        }
    }

    /// Present only for the memory cache, and only if transactions can be followed.
    pub fn transit(&mut self) -> Option<&mut Transit> {
        match &mut self.kind {
            Kind::Memory { transit, .. } => transit.as_mut(),
            Kind::Disk { .. } => None,
        }
    }

    /// Records the start of Squid's pass over a directory, in which LRU would scan `max_scan`
    /// members.
    pub fn note_pass(&mut self, max_scan: i32) {
        if let Kind::Disk { quota, .. } = &mut self.kind {
            quota.note_pass(max_scan, excess(self.store.gauge()));
        }
    }

    /// Raises Squid's memory limit while evictd is in charge, and restores it otherwise.
    ///
    /// Squid evicts from memory at most once a second. In between, a cache over its limit drops
    /// every entry that becomes idle, without asking the policy. The plugin still trims the cache
    /// to `cache_mem`.
    pub fn lend(&mut self, depth: usize, is_in_charge: bool) {
        let Kind::Memory { transit, .. } = &mut self.kind else {
            return;
        };
        let in_transit = transit.as_mut().map_or(0, |transit| {
            transit.survey(&self.store, depth, is_in_charge);
            transit.bytes
        });
        let Gauge { used, target, .. } = self.store.gauge();
        let usual = (target / LOAN_SHARE).min(MAX_SLACK_BYTES);
        let bytes = if !is_in_charge {
            0
        } else if in_transit > 0 {
            // Large replies keep growing until the next survey.
            in_transit + target
        } else if used > target + usual {
            // Keep the loan until the victims for a completed large reply are gone.
            usual.max(self.store.abi.memory_pages().1 as u64 * PAGE_BYTES)
        } else {
            usual
        };
        self.store.abi.lend_pages((bytes / PAGE_BYTES) as usize);
    }

    /// `unannounced` is the size of the members that have not been reported to the daemon.
    pub fn gauge(&self, unannounced: u64) -> Gauge {
        let (gauge, objects) = (self.store.gauge(), self.store.count());
        // Memory is also used by replies in transit, which no eviction can free.
        let used = if objects == 0 {
            0
        } else {
            gauge.used.saturating_sub(unannounced)
        };
        match &self.kind {
            Kind::Memory { overhead, transit } => {
                let pages = used.saturating_sub(transit.as_ref().map_or(0, |it| it.bytes));
                Gauge {
                    used: pages + overhead.charge(objects, pages),
                    ..gauge
                }
            }
            Kind::Disk { quota, .. } => Gauge {
                used,
                deletable: quota.deletable(excess(gauge)),
                ..gauge
            },
        }
    }

    pub fn limits(&self) -> Limits {
        let mut limits = self.limits;
        // Memory in front of a directory can reload an evicted object from disk.
        limits.passes_ranges = !limits.front;
        limits
    }

    /// Brings the limits up to date. Call it at each heartbeat.
    pub fn beat(&mut self) {
        let (store, gauge) = (self.store, self.store.gauge());
        let is_resized = std::mem::replace(&mut self.configured, gauge.target) != gauge.target;
        let steady = |stated: Option<u64>, bytes: u64| {
            let is_near = |&it: &u64| !is_resized && it.abs_diff(bytes) <= bytes / RESTATED_SHARE;
            stated.filter(is_near).or(Some(bytes))
        };
        let limits = &mut self.limits;
        match &mut self.kind {
            Kind::Memory { overhead, .. } => {
                let bytes = gauge.target.saturating_sub(store.icon_bytes());
                overhead.resize(bytes);
                let charge = overhead.charge(store.count(), gauge.used);
                limits.bytes = Some(bytes);
                limits.target = steady(limits.target, bytes.saturating_sub(charge));
                let each = overhead.bytes_each();
                if (limits.overhead).is_none_or(|it| each.abs_diff(it.into()) > OVERHEAD_STEP) {
                    limits.overhead = each.try_into().ok();
                }
                limits.evictions_per_second = Some(1.0);
                // A directory gets every request for its objects, including the hits in memory.
                limits.front = store.abi.symbols.total_capacity() > 0;
            }
            Kind::Disk { mean_excess, .. } => {
                mean_excess.add(excess(gauge).min(gauge.capacity.saturating_sub(gauge.target)));
                if is_resized {
                    *mean_excess = MeanExcess::default();
                }
                limits.bytes = steady(limits.bytes, gauge.target + mean_excess.bytes());
                limits.target = limits.bytes;
            }
        }
    }
}

fn excess(gauge: Gauge) -> u64 {
    gauge.used.saturating_sub(gauge.target)
}
