//! A policy that the operator runs beside the live one, to see what its hit ratios would have been.

use super::report::ShadowStats;
use super::request::Request;
use super::shadow::{Conditions, Shadow};
use super::tally::{Counted, Tally};
use super::tuner::Tuner;
use crate::cache::records::{ComparisonRecord, Damaged};
use crate::policy::{Spec, Traffic};

/// A policy, and how often the capacity is doubled for it.
pub type Scaled = (Spec, i8);

pub struct Comparison {
    pub spec: Spec,
    pub doublings: i8,
    pub shadow: Shadow,
    /// Present if the policy is `auto`. At another capacity, `auto` runs `forecast` alone.
    pub tuner: Option<Tuner>,
    tally: Tally,
}

impl Comparison {
    pub fn new((spec, doublings): &Scaled) -> Self {
        Self {
            spec: spec.clone(),
            doublings: *doublings,
            shadow: Shadow::new(spec),
            tuner: spec.auto_goal().filter(|_| *doublings == 0).map(Tuner::new),
            tally: Tally::default(),
        }
    }

    pub fn runs(&self, (spec, doublings): &Scaled) -> bool {
        self.doublings == *doublings && self.spec == *spec
    }

    pub fn shadows(&mut self) -> impl Iterator<Item = &mut Shadow> {
        std::iter::once(&mut self.shadow).chain(self.tuner.iter_mut().flat_map(Tuner::shadows))
    }

    /// Counts any request, sampled or not.
    #[inline]
    pub fn count(&mut self, counted: &Counted) {
        self.tally.count(counted);
    }

    /// Follows a sampled request. `is_stock` says that evictd has never named a victim.
    pub fn observe(&mut self, request: &Request, is_stock: bool, conditions: Conditions) {
        let scale = 2f64.powi(self.doublings.into());
        let conditions = Conditions {
            scale,
            ..conditions
        };
        let cost = self.shadow.request(request, None, conditions);
        // Until evictd names a victim the live cache is the stock proxy, and any difference from the
        // baseline would be the shadow's error.
        let is_live =
            is_stock && self.doublings == 0 && self.shadow.stock_limits(conditions).is_some();
        let (live, object) = (request.live, request.object);
        if cost != live && !is_live {
            let waited_ms = (live.waits - cost.waits) * conditions.traffic.delay_ms(object.latency);
            let saved = [
                live.requests - cost.requests,
                live.bytes - cost.bytes,
                waited_ms,
            ];
            (self.tally).compare(
                request.fingerprint,
                saved,
                conditions.sampler.weight(object.size),
                conditions.limits.is_some(),
            );
        }
        if let Some(tuner) = &mut self.tuner {
            let object = self.shadow.referenced.unwrap_or(object);
            let store = &mut self.shadow.store;
            store.pace(conditions.traffic);
            let advice = tuner.observe(request, (cost, object), false, store, conditions);
            advice.apply(store, conditions.traffic);
        }
    }

    pub fn report(&self, traffic: &Traffic) -> ShadowStats {
        let [hit_ratio, byte_hit_ratio, delay_savings] = self.tally.estimates();
        ShadowStats {
            policy: self.spec.to_string(),
            requests: self.tally.requests(),
            hit_ratio,
            byte_hit_ratio,
            abandoned_bytes: self.shadow.abandoned_bytes,
            extra_at_origin: self.tally.extra_at_origin(),
            delay_savings: traffic.latency_ms.get().map(|_| delay_savings),
        }
    }

    pub fn to_record(&self) -> ComparisonRecord {
        ComparisonRecord {
            spec: format!("{} {}", self.spec, self.doublings),
            tally: self.tally.to_words(),
            tuner: self.tuner.as_ref().map(Tuner::to_record),
        }
    }

    /// The shadows are empty, for the caller to fill.
    pub fn from_record(record: &ComparisonRecord) -> Result<Self, Damaged> {
        let (spec, doublings) = record.spec.split_once(' ').unwrap_or((&record.spec, "0"));
        let spec: Spec = spec.parse().map_err(Damaged::because)?;
        let doublings = doublings.parse().map_err(Damaged::because)?;
        let goal = spec.auto_goal().filter(|_| doublings == 0);
        Ok(Self {
            doublings,
            shadow: Shadow::new(&spec),
            tuner: goal.map(|goal| Tuner::from_record(goal, record.tuner.as_ref())),
            tally: Tally::from_words(&record.tally),
            spec,
        })
    }
}
