//! A request as the live cache saw it, and what it would have cost a cache with another copy.

use crate::policy::{Cost, Expiry, Object, Origin, Traffic};

/// How a request went in the live cache.
#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    Hit,
    /// The origin's reply was stored, or renewed the copy.
    Fetch,
    /// The origin's reply was not stored.
    Miss,
    /// A use that costs nothing in any cache.
    Touch,
    /// A refresh that an earlier hit started. It is no request of a client, and no reference.
    Background,
}

#[derive(Clone, Copy)]
pub struct Request {
    pub fingerprint: u64,
    /// The object as the live cache knows it afterwards.
    pub object: Object,
    /// The expiry of the live cache's copy before, if it had one.
    pub before: Option<Expiry>,
    pub outcome: Outcome,
    /// What the request cost the live cache.
    pub live: Cost,
    /// What the origin sends for it when the object is absent.
    pub bytes: f64,
    /// Whether the proxy passes the request on without storing the reply when it misses.
    pub passes: bool,
    /// Whether it went to the origin for another cause than absence or expiry, and so would in any cache.
    pub is_forced: bool,
    pub is_origin_down: bool,
    pub origin: Option<Origin>,
}

/// What a request does to a cache that holds a copy.
pub struct Effect {
    pub cost: Cost,
    /// The expiry of the copy afterwards.
    pub expiry: Expiry,
    /// Whether that copy is a new one.
    pub is_fetched: bool,
}

impl Request {
    /// A request with no cost and no bytes, for the caller to complete.
    pub fn new(fingerprint: u64, object: Object, before: Option<Expiry>, outcome: Outcome) -> Self {
        Self {
            fingerprint,
            object,
            before,
            outcome,
            live: Cost::default(),
            bytes: 0.0,
            passes: false,
            is_forced: false,
            is_origin_down: false,
            origin: None,
        }
    }

    /// Whether a miss would fetch bytes and store nothing.
    pub fn is_passing_range(&self) -> bool {
        self.passes && self.bytes > 0.0 && !self.is_origin_down
    }

    pub fn cost_if_absent(&self) -> Cost {
        match self.outcome {
            Outcome::Touch | Outcome::Background => Cost::default(),
            _ if self.is_origin_down => Cost::miss(0.0),
            _ => Cost::miss(self.bytes),
        }
    }

    /// The expiry of a copy that this request fetches, where `own` is that of the copy before it.
    pub fn expiry_if_fetched(&self, own: Expiry, traffic: &Traffic) -> Expiry {
        let live = self.object.expiry;
        if self.outcome == Outcome::Fetch {
            return live;
        }
        let arrives_ms = traffic.delay_ms(self.object.latency) as u64;
        let like = if live.is_known() { live } else { own };
        like.renewed(traffic.unix_ms.saturating_add(arrives_ms))
    }

    /// The request's effect on a cache whose copy has the expiry `own`. If that is the live cache's
    /// copy, the effect is what happened there. For any other copy it follows from that copy's own age.
    pub fn effect_on(&self, own: Expiry, traffic: &Traffic) -> Effect {
        let copy = own.at(traffic.unix_ms);
        let as_live = Effect {
            cost: self.live,
            expiry: self.object.expiry,
            is_fetched: matches!(self.outcome, Outcome::Fetch | Outcome::Background),
        };
        let unchanged = |cost| Effect {
            cost,
            // A copy that was adopted without a lifetime gets the first that is heard of.
            expiry: if own.is_known() {
                own
            } else {
                self.object.expiry
            },
            is_fetched: false,
        };
        match self.outcome {
            _ if self.before == Some(own) => as_live,
            // A copy of another age would have been refreshed at the hit, so this one was the live cache's.
            Outcome::Background if !copy.is_fresh => as_live,
            Outcome::Background | Outcome::Touch => unchanged(Cost::default()),
            _ if self.is_forced && copy.is_fresh => as_live,
            _ if copy.is_fresh => unchanged(Cost::default()),
            _ if self.is_origin_down && copy.may_serve => unchanged(Cost::default()),
            _ if self.is_origin_down || self.passes && !copy.may_revalidate => {
                unchanged(self.cost_if_absent())
            }
            _ => {
                let known = [self.object.expiry, own]
                    .into_iter()
                    .find(|it| it.was_unchanged().is_some());
                let unchanged = match copy.may_revalidate {
                    true => traffic.chance_unchanged(known.unwrap_or(own)),
                    false => 0.0,
                };
                let waits = !(copy.may_serve && traffic.refreshes_in_background);
                Effect {
                    cost: Cost::refresh(self.bytes * (1.0 - unchanged), waits, copy.may_serve),
                    expiry: self.expiry_if_fetched(own, traffic),
                    is_fetched: true,
                }
            }
        }
    }
}
