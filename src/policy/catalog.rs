//! The registry of policy names.

use std::sync::LazyLock;

use super::param::{ADMISSION, Param};
use super::{
    Policy, Spec, alfu, auto, forecast, greedy_dual, hybrid, keyed, lnc_r_w3, lppb, lru, lrv, luv,
    mix, response_delay, s3_fifo, sieve, size_aware_lru, sw_lfu, tdif,
};

pub struct Entry {
    pub name: &'static str,
    pub summary: &'static str,
    pub good_for: &'static str,
    pub params: &'static [Param],
    pub(super) needs_latency: bool,
    /// Whether it needs the history of evicted objects whatever its parameters say.
    pub(super) needs_history: bool,
    pub(super) needs_model: bool,
    pub(super) needs_origins: bool,
    pub(super) build: fn(&Spec) -> Box<dyn Policy>,
}

impl Entry {
    /// A policy with no parameter but `admission`.
    pub(super) const fn new(
        name: &'static str,
        summary: &'static str,
        good_for: &'static str,
        build: fn(&Spec) -> Box<dyn Policy>,
    ) -> Self {
        Self {
            name,
            summary,
            good_for,
            params: &[ADMISSION],
            needs_latency: false,
            needs_history: false,
            needs_model: false,
            needs_origins: false,
            build,
        }
    }

    pub(super) const fn taking(self, params: &'static [Param]) -> Self {
        Self { params, ..self }
    }

    pub(super) const fn needing_latency(self) -> Self {
        Self {
            needs_latency: true,
            ..self
        }
    }

    pub(super) const fn needing_origins(self) -> Self {
        Self {
            needs_origins: true,
            ..self
        }
    }

    pub(super) const fn needing_model(self) -> Self {
        Self {
            needs_model: true,
            ..self.needing_history()
        }
    }

    pub(super) const fn needing_history(self) -> Self {
        Self {
            needs_history: true,
            ..self
        }
    }
}

/// The policies under their headings, in the order in which to consider them.
pub const FAMILIES: [(&str, &[Entry]); 4] = [
    (
        "The default, and what it runs",
        &[auto::ENTRY, forecast::ENTRY],
    ),
    (
        "From the five papers",
        &[
            lppb::TYPE_1,
            lppb::TYPE_2,
            alfu::ENTRY,
            luv::ENTRY,
            response_delay::BASIC,
            response_delay::ACCUMULATIVE,
            tdif::ENTRY,
        ],
    ),
    (
        "Baselines from today's caches",
        &[
            lru::LRU,
            greedy_dual::GDSF,
            greedy_dual::LFUDA,
            sieve::ENTRY,
            s3_fifo::ENTRY,
        ],
    ),
    (
        "Baselines that the papers measure themselves against",
        &[
            lru::FIFO,
            keyed::LFU,
            keyed::SIZE,
            keyed::LOG2_SIZE,
            size_aware_lru::LRU_MIN,
            keyed::HYPER_G,
            size_aware_lru::SIZE_ADJUSTED,
            greedy_dual::GD_SIZE,
            hybrid::ENTRY,
            mix::ENTRY,
            lnc_r_w3::ENTRY,
            lrv::ENTRY,
            sw_lfu::ENTRY,
        ],
    ),
];

pub fn catalog() -> &'static [&'static Entry] {
    static ALL: LazyLock<Vec<&Entry>> =
        LazyLock::new(|| FAMILIES.iter().flat_map(|(_, entries)| *entries).collect());
    &ALL
}
