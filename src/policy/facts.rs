//! What every policy may read: the metadata of each object, called its facts, and statistics of the
//! traffic.

use evictd_forecast::{Features, InterArrival, Model};
use evictd_protocol::Limits;
use serde::{Deserialize, Serialize};

use super::{Expiry, Payoff};
use crate::memory::prefetch;

/// An object's place in the table. Ids are dense and are reused.
pub type Id = u32;

/// The fetch time, in milliseconds, that is assumed until the first one is reported.
const ASSUMED_LATENCY_MS: f64 = 100.0;

/// A [`Mean`] is the plain mean of up to this number of samples, and a moving average over as many from
/// then on.
const MEAN_WINDOW: u64 = 1 << 20;

/// The bits of a size or a tick that a [`Row`] keeps.
const BITS: u32 = 48;
const LOW: u64 = (1 << BITS) - 1;

/// The facts that all policies share.
#[derive(Clone, Copy, Debug)]
pub struct Object {
    /// At most [`Object::MAX_SIZE`].
    pub size: u64,
    /// The clock at the latest reference. No two objects share a value.
    pub last_used: u64,
    /// The clock at admission; where history is kept, at the first admission remembered.
    pub admitted_at: u64,
    pub refs: u32,
    pub latency: Latency,
    pub payoff: Payoff,
    pub expiry: Expiry,
    /// Updated only while some policy uses the model.
    pub inter_arrival: InterArrival,
}

impl Object {
    pub const MAX_SIZE: u64 = LOW;

    /// An object that is referenced for the first time at the tick `now`.
    pub fn new(size: u64, latency: Latency, now: u64) -> Self {
        Self {
            size: size.min(Self::MAX_SIZE),
            last_used: now,
            admitted_at: now,
            refs: 1,
            latency,
            payoff: Payoff::default(),
            expiry: Expiry::default(),
            inter_arrival: InterArrival::default(),
        }
    }

    pub fn features(&self) -> Features {
        Features {
            last_used: self.last_used,
            span: (self.last_used - self.admitted_at) as f32,
            size: self.size as f32,
            refs: self.refs,
            inter_arrival: self.inter_arrival,
        }
    }

    /// The bytes that a hit on it saves.
    pub fn read_bytes(&self) -> f64 {
        self.size as f64 * self.payoff.share()
    }

    /// The size as formulas use it: never zero.
    pub fn weight(&self) -> f64 {
        self.size.max(1) as f64
    }

    /// The bit length of the size, from 1 to 64.
    pub fn size_class(&self) -> usize {
        self.size.max(1).ilog2() as usize + 1
    }
}

/// An object as the table holds it, in 39 bytes. The size and the two ticks need 48 bits each, and
/// carry other fields in their upper 16. The snapshot's record has a packing of its own, which must not
/// change.
#[derive(Clone, Copy)]
#[repr(C, packed)]
pub struct Row {
    size_and_payoff: u64,
    last_used_and_gaps: u64,
    admitted_at_and_counts: u64,
    refs: u32,
    latency: Latency,
    expiry: [u8; Expiry::BYTES],
}

impl Row {
    #[inline]
    pub fn new(object: Object) -> Self {
        let pack = |long: u64, short: u16| long & LOW | u64::from(short) << BITS;
        let inter_arrival = u32::from_le_bytes(object.inter_arrival.0);
        let [expiry @ .., _] = object.expiry.0.to_le_bytes();
        Self {
            expiry,
            size_and_payoff: pack(object.size, object.payoff.0),
            last_used_and_gaps: pack(object.last_used, inter_arrival as u16),
            admitted_at_and_counts: pack(object.admitted_at, (inter_arrival >> 16) as u16),
            refs: object.refs,
            latency: object.latency,
        }
    }

    pub fn prefetch(rows: &[Self], id: Id) {
        // A row may span two cache lines, and the next row starts in the second.
        prefetch(rows, id as usize);
        prefetch(rows, id as usize + 1);
    }

    #[inline]
    pub fn object(&self) -> Object {
        let inter_arrival =
            self.last_used_and_gaps >> BITS | self.admitted_at_and_counts >> BITS << 16;
        let mut expiry = [0; 8];
        expiry[..Expiry::BYTES].copy_from_slice(&self.expiry);
        Object {
            expiry: Expiry(u64::from_le_bytes(expiry)),
            size: self.size_and_payoff & LOW,
            last_used: self.last_used_and_gaps & LOW,
            admitted_at: self.admitted_at_and_counts & LOW,
            refs: self.refs,
            latency: self.latency,
            payoff: Payoff((self.size_and_payoff >> BITS) as u16),
            inter_arrival: InterArrival((inter_arrival as u32).to_le_bytes()),
        }
    }
}

/// A fetch time that may be unknown, in four bytes.
#[derive(Clone, Copy, Debug)]
pub struct Latency(f32);

impl Latency {
    pub fn from_ms(ms: Option<f32>) -> Self {
        Self(ms.filter(|ms| ms.is_finite()).unwrap_or(-1.0))
    }

    pub fn ms(self) -> Option<f32> {
        (self.0 >= 0.0).then_some(self.0)
    }
}

/// A moving average over about [`MEAN_WINDOW`] samples. Snapshots hold these fields.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Mean {
    samples: u64,
    value: f64,
}

impl Mean {
    pub fn add(&mut self, sample: f64) {
        self.samples = self.samples.min(MEAN_WINDOW - 1) + 1;
        self.value += (sample - self.value) * (1.0 / self.samples as f64);
    }

    pub fn get(&self) -> Option<f64> {
        (self.samples > 0).then_some(self.value)
    }
}

/// Decaying sums of the bytes of objects at their first revalidation, and of those that got a 304.
/// Snapshots hold these fields.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Unchanged {
    asked: f64,
    confirmed: f64,
}

impl Unchanged {
    /// The share of the sums that survives each revalidation, so they cover about the last thousand.
    const KEPT: f64 = 0.999;

    pub fn add(&mut self, bytes: f64, was_unchanged: bool) {
        self.asked = self.asked * Self::KEPT + bytes;
        self.confirmed = self.confirmed * Self::KEPT + bytes * f64::from(was_unchanged);
    }
}

/// What follows from the proxy's limits at present. The default is a proxy that has stated none.
#[derive(Clone, Copy, Default)]
pub struct Host {
    /// From 0 to 1: how far the number of keys is the limit, rather than the bytes.
    pub key_share: f64,
    /// The room that any object takes for its key and its overhead.
    pub bytes_per_key: f64,
    /// The proxy has dropped as inactive the objects that were last used up to this tick.
    pub inactive_until: u64,
}

/// One cache's traffic so far.
#[derive(Default)]
pub struct Traffic {
    /// The logical clock, which counts references; its unit is called a tick. An event advances it,
    /// then takes effect.
    pub clock: u64,
    /// The time of the latest event.
    pub unix_ms: u64,
    pub requested_size: Mean,
    pub latency_ms: Mean,
    pub unchanged: Unchanged,
    /// Whether the latest stale copy that the proxy could serve was refreshed with no client waiting.
    pub refreshes_in_background: bool,
    /// The proxy's limits, once the client has stated them. Not in snapshots, as a client states them
    /// whenever it connects.
    pub limits: Option<Limits>,
    /// The room, in bytes, that unfinished replies took when the latest request ended.
    pub in_transit: u64,
    pub host: Host,
    /// Present while a policy needs it.
    pub model: Option<Box<Model>>,
}

impl Traffic {
    /// The highest clock that a snapshot may have. It leaves half of the 48 bits for the clock to run
    /// on.
    pub const MAX_SAVED_CLOCK: u64 = LOW / 2;

    pub fn without_model(&self) -> Self {
        Self {
            model: None,
            ..*self
        }
    }

    /// The chance that revalidating a copy gets a 304: 0 or 1 as at the object's last revalidation, or
    /// else the share among other objects' first revalidations.
    pub fn chance_unchanged(&self, expiry: Expiry) -> f64 {
        let Unchanged { asked, confirmed } = self.unchanged;
        let of_others = || ((confirmed + 1.0) / (asked + 1.0)).clamp(0.0, 1.0);
        expiry.was_unchanged().map_or_else(of_others, f64::from)
    }

    /// The fetch time, or an estimate where it is unknown.
    pub fn fetch_ms(&self, latency: Latency) -> f64 {
        match latency.ms() {
            Some(ms) => f64::from(ms),
            None => self.latency_ms.get().unwrap_or(ASSUMED_LATENCY_MS),
        }
    }

    /// The fetch time for reported statistics. Unlike `fetch_ms`, it is zero until any latency has been
    /// reported.
    pub fn delay_ms(&self, latency: Latency) -> f64 {
        self.latency_ms
            .get()
            .map_or(0.0, |_| self.fetch_ms(latency))
    }
}

/// The view that a policy is handed with every call.
#[derive(Clone, Copy)]
pub struct Facts<'a> {
    pub rows: &'a [Row],
    pub traffic: &'a Traffic,
}

impl<'a> Facts<'a> {
    #[inline]
    pub fn of(&self, id: Id) -> Object {
        self.rows[id as usize].object()
    }

    /// A hint that [`Facts::of`] will follow.
    pub fn prefetch(&self, id: Id) {
        Row::prefetch(self.rows, id);
    }

    pub fn last_used(self) -> impl Fn(Id) -> u64 + 'a {
        move |id| self.of(id).last_used
    }
}

/// What history remembers of an object that comes back. Its count and its first admission are
/// already in the [`Object`].
#[derive(Clone, Copy, Debug)]
pub struct Past {
    /// Clock ticks since its last reference.
    pub idle: u64,
    /// What [`super::Policy::memo`] returned, unless another policy was in force then.
    pub memo: Option<u32>,
}
