//! HYBRID. Wooster and Abrams, "Proxy Caching That Estimates Page Load Delays" (1997).
//!
//! The value is `(connect + wb / bandwidth) * n^wn / s`, with the connection time and the bandwidth
//! smoothed for each origin. Proxies report only whole fetch times, so that of a small object stands
//! for the connection, and what a larger one takes beyond that gives the bandwidth.

use lru::LruCache;

use super::banded::{FadingFormula, Place, banded};
use super::param::{ADMISSION, Kind, Param};
use super::{Entry, MAX_ORIGINS, Object, Origin, Traffic, order};

pub const ENTRY: Entry = Entry::new(
    "hybrid",
    "the slowness of the origin * count^wn / size",
    "the least waiting, with many origins and steady popularity",
    |spec| {
        banded(Hybrid {
            wb: spec.number("wb"),
            wn: spec.number("wn"),
            links: LruCache::unbounded(),
        })
    },
)
.taking(&[
    Param {
        name: "wb",
        default: "8192",
        about: "the bytes whose transfer time is added to the connection time",
        kind: Kind::Number(0.0, 1e12),
    },
    Param::exponent("wn", "0.9", "the power of the count"),
    ADMISSION,
])
.needing_latency()
.needing_origins();

/// The fetch time of an object of up to this size, in bytes, is taken to be all connection time.
const SMALL: f64 = 2048.0;

/// The weight of a new sample in each moving average, as in TCP's estimate of the round-trip time.
const GAIN: f64 = 1.0 / 8.0;

/// The connection time and the bandwidth of one origin. Each estimate is NaN until its first sample.
#[derive(Clone, Copy)]
struct Link {
    connect_ms: f64,
    ms_a_byte: f64,
}

impl Link {
    const UNKNOWN: Self = Self {
        connect_ms: f64::NAN,
        ms_a_byte: f64::NAN,
    };

    fn after(mut self, size: f64, ms: f64) -> Self {
        let (estimate, sample) = match size <= SMALL {
            true => (&mut self.connect_ms, ms),
            false => {
                let transfer_ms = (ms - self.connect_ms.max(0.0)).max(0.0);
                (&mut self.ms_a_byte, transfer_ms / size)
            }
        };
        *estimate = match estimate.is_nan() {
            true => sample,
            false => *estimate + GAIN * (sample - *estimate),
        };
        self
    }

    fn delay_ms(self, bytes: f64) -> f64 {
        (self.connect_ms.max(0.0) + bytes * self.ms_a_byte.max(0.0)).max(1.0)
    }
}

/// Its [`FadingFormula`] note for each object is the object's origin, or 0 if that is unknown.
struct Hybrid {
    wb: f64,
    wn: f64,
    /// In the order of their latest samples.
    links: LruCache<Origin, Link>,
}

impl Hybrid {
    fn sample(&mut self, origin: Origin, object: &Object) {
        if let Some(ms) = object.latency.ms() {
            let link = self.links.peek(&origin).unwrap_or(&Link::UNKNOWN);
            self.keep(origin, link.after(object.weight(), ms.into()));
        }
    }

    fn keep(&mut self, origin: Origin, link: Link) {
        self.links.put(origin, link);
        if self.links.len() > MAX_ORIGINS {
            self.links.pop_lru();
        }
    }
}

impl FadingFormula for Hybrid {
    fn weight(&self, note: u64, object: &Object, traffic: &Traffic) -> f64 {
        let known = Origin::new(note as u32).and_then(|origin| self.links.peek(&origin));
        // Without an origin, the object's own fetch is the only sample.
        let own = || Link::UNKNOWN.after(object.weight(), traffic.fetch_ms(object.latency));
        let delay_ms = known.copied().unwrap_or_else(own).delay_ms(self.wb);
        delay_ms * f64::from(object.refs).powf(self.wn) / object.weight() * object.payoff.validity()
    }

    fn fading(&self, _note: u64, _object: &Object, _now: u64) -> f64 {
        1.0
    }

    /// The value does not decay, so one band holds the exact order.
    fn place(&self, weight: f64, _note: u64, _object: &Object) -> Place {
        Place {
            tier: 0,
            band: 0,
            rank: order::Entry::rank_of(weight),
        }
    }

    fn fetched(&mut self, _note: u64, origin: Origin, object: &Object) -> u64 {
        self.sample(origin, object);
        origin.get().into()
    }

    /// A fetch time may be reported after the admission.
    fn revised(&mut self, note: u64, before: &Object, object: &Object) {
        if let Some(origin) = Origin::new(note as u32).filter(|_| before.latency.ms().is_none()) {
            self.sample(origin, object);
        }
    }

    fn state(&self) -> Vec<u64> {
        let words = |(origin, link): (&Origin, &Link)| {
            let [connect_ms, ms_a_byte] = [link.connect_ms, link.ms_a_byte].map(f64::to_bits);
            [origin.get().into(), connect_ms, ms_a_byte]
        };
        self.links.iter().rev().flat_map(words).collect()
    }

    fn restore_state(&mut self, state: &[u64]) {
        for &[origin, connect_ms, ms_a_byte] in state.as_chunks().0 {
            let link = Link {
                connect_ms: f64::from_bits(connect_ms),
                ms_a_byte: f64::from_bits(ms_a_byte),
            };
            if let Some(origin) = Origin::new(origin as u32) {
                self.keep(origin, link);
            }
        }
    }
}
