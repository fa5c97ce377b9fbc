//! A policy that the operator runs beside the live one, to see what it would have earned.

use super::report::ShadowStats;
use super::shadow::{Conditions, Outcome, Request, Shadow};
use super::tally::{Counted, Measures, Tally};
use super::tuner::Tuner;
use crate::cache::image::{ComparisonImage, Damaged};
use crate::policy::{Spec, Traffic};

/// A policy, and how often the capacity is doubled for it.
pub type Scaled = (Spec, i8);

pub struct Comparison {
    pub spec: Spec,
    pub doublings: i8,
    pub shadow: Shadow,
    /// Present where the comparison is `auto`. At another capacity that runs its first candidate alone.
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

    /// Follows a sampled request.
    pub fn observe(&mut self, request: &Request, conditions: Conditions) {
        let amounts: Measures = match request.outcome {
            Outcome::Touch => [0.0; 3],
            _ => [
                1.0,
                request.bytes,
                conditions.traffic.delay_ms(request.latency),
            ],
        };
        let scale = |bytes: u64| (bytes as f64 * 2f64.powi(self.doublings.into())) as u64;
        let conditions = match self.doublings {
            0 => conditions,
            _ => Conditions {
                capacity: conditions.capacity.map(scale),
                ..conditions
            },
        };
        let hit = self.shadow.request(request, None, conditions);
        self.tally.compare(
            request,
            amounts,
            conditions.sampler.weight(request.size),
            hit,
        );
        if let Some((tuner, object)) = self.tuner.as_mut().zip(self.shadow.referenced) {
            self.shadow.store.pace(conditions.traffic);
            tuner.observe(request, (hit, object), &mut self.shadow.store, conditions);
        }
    }

    pub fn report(&self, traffic: &Traffic) -> ShadowStats {
        let [hit_ratio, byte_hit_ratio, delay_savings] = self.tally.estimates();
        ShadowStats {
            policy: self.spec.to_string(),
            requests: self.tally.requests(),
            hit_ratio,
            byte_hit_ratio,
            delay_savings: traffic.latency_ms.get().map(|_| delay_savings),
        }
    }

    pub fn image(&self) -> ComparisonImage {
        ComparisonImage {
            spec: format!("{} {}", self.spec, self.doublings),
            tally: self.tally.to_words(),
            tuner: self.tuner.as_ref().map(Tuner::image),
        }
    }

    /// Its shadows are empty as yet.
    pub fn from_image(image: &ComparisonImage) -> Result<Self, Damaged> {
        let (spec, doublings) = image.spec.split_once(' ').unwrap_or((&image.spec, "0"));
        let spec: Spec = spec.parse().map_err(Damaged::because)?;
        let doublings = doublings.parse().map_err(Damaged::because)?;
        let goal = spec.auto_goal().filter(|_| doublings == 0);
        Ok(Self {
            doublings,
            shadow: Shadow::new(&spec),
            tuner: goal.map(|goal| Tuner::from_image(goal, image.tuner.as_ref())),
            tally: Tally::from_words(&image.tally),
            spec,
        })
    }
}
