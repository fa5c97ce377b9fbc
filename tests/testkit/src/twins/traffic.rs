//! The requests of a scenario, in the order in which they are sent.

use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;

use super::scenario::{Feature, Proxy, Scenario, between};
use super::site::{Id, Kind, Object, Site, room};

/// Objects that are asked for only once are numbered from here.
const ONE_OFF: u64 = 1 << 32;

#[derive(Clone, Debug, PartialEq)]
pub enum Ask {
    Whole,
    Head,
    /// With the validator of the version that the origin has at that moment.
    IfChanged,
    Range(Range<u64>),
    /// The object changes at the origin, and the proxy is told.
    Purge,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Visitor {
    /// Keeps its connection, and sends one request after another.
    Regular,
    /// Has a connection of its own, as the reply may take long.
    Separate,
    /// Like `Separate`, but the origin delays its reply, so that concurrent requests for the object
    /// overlap.
    InCrowd,
    /// Like `Separate`, but stops reading for the given time.
    Stalling(Duration),
}

#[derive(Clone, Debug)]
pub struct Request {
    pub object: Object,
    pub ask: Ask,
    /// The value of the header that some objects vary by.
    pub variant: u64,
    pub visitor: Visitor,
}

impl Request {
    pub fn served_variant(&self) -> u64 {
        if self.object.varies { self.variant } else { 0 }
    }
}

/// Zipf's law over a catalogue, by the inverse of its continuous form.
struct Popularity {
    objects: f64,
    skew: f64,
}

impl Popularity {
    fn rank(&self, uniform: f64) -> u64 {
        let power = 1.0 - self.skew;
        (1.0 + uniform * (self.objects.powf(power) - 1.0)).powf(power.recip()) as u64
    }
}

/// A feature that applies to a share of the requests.
struct Share {
    rng: Rng,
    share: f64,
}

impl Share {
    fn of(scenario: &Scenario, feature: Feature, low: f64, high: f64) -> Self {
        let mut rng = scenario.rng(&format!("requests of {feature}"));
        let share = between(&mut rng, low, high) * f64::from(scenario.has(feature));
        Self { rng, share }
    }

    fn applies(&mut self) -> bool {
        self.rng.f64() < self.share
    }
}

pub fn requests(scenario: &Scenario, site: &Site, count: usize) -> Vec<Request> {
    let mut rng = scenario.rng("traffic");
    // Proxies see a skew of 0.6 to 0.9. The cache holds about 5 to 20% of such a catalogue.
    let pages = Popularity {
        objects: between(&mut rng, 6e3, 24e3),
        skew: between(&mut rng, 0.62, 0.95),
    };
    let files = Popularity {
        objects: between(&mut rng, 15.0, 80.0),
        ..pages
    };
    let share = |feature, low, high| Share::of(scenario, feature, low, high);
    let mut downloads = share(Feature::Large, 0.003, 0.01);
    let mut stalls = share(Feature::SlowClients, 0.002, 0.005);
    let mut crowds = share(Feature::Parallel, 0.004, 0.012);
    let mut scans = share(Feature::Scans, 0.4, 0.8);
    let mut job = share(Feature::Loop, 0.6, 1.3);
    let mut heads = share(Feature::Head, 0.03, 0.15);
    let mut purges = share(Feature::Purges, 0.005, 0.04);
    let mut conditionals = share(Feature::Conditional, 0.05, 0.3);
    let mut ranges = share(Feature::Ranges, 0.02, 0.08);
    let scan_count = scans.rng.u8(1..=3);
    let mut list = job_list(scenario.proxy, site, &mut job.rng).cycle();
    let moved = hot_set_movement(scenario);

    let mut requests = Vec::with_capacity(count);
    let mut step = 0;
    while requests.len() < count {
        step += 1;
        let progress = requests.len() as f64 / count as f64;
        let (rank, variant) = (rng.f64(), rng.u64(..3));
        let kind = if rng.f64() < site.tiny_share {
            Kind::Tiny
        } else {
            Kind::Page
        };
        let file = Id(Kind::Large, files.rank(rank));
        // Each scan takes the third quarter of its part of the run.
        let is_scanning = (0.5..0.75).contains(&(progress * f64::from(scan_count)).fract());
        let mut id = Id(kind, pages.rank(rank) + moved(progress));
        if scans.applies() && is_scanning {
            id = Id(kind, ONE_OFF + step);
        } else if job.applies() {
            id = list.next().unwrap_or(id);
        }

        let (mut ask, mut visitor, mut clients) = (Ask::Whole, Visitor::Regular, 1);
        if downloads.applies() {
            id = file;
        } else if stalls.applies() {
            let stall = Duration::from_millis(stalls.rng.u64(1000..4000));
            (id, visitor) = (file, Visitor::Stalling(stall));
        } else if crowds.applies() {
            // Odd numbers are never purged, so no purge races with a crowd's fetch.
            (id.1, visitor, clients) = (id.1 | 1, Visitor::InCrowd, crowds.rng.u64(2..=6));
            if crowds.rng.u8(..10) == 0 {
                id = file;
            }
        } else if heads.applies() {
            ask = Ask::Head;
        } else if conditionals.applies() {
            ask = Ask::IfChanged;
            if conditionals.rng.u8(..25) == 0 {
                id = file;
            }
        } else if ranges.applies() {
            if ranges.rng.u8(..5) == 0 {
                id = file;
            }
            let size = site.object(id).size;
            let first = ranges.rng.u64(..size);
            ask = Ask::Range(first..size.min(first + 1 + size / 8));
        } else if purges.applies() && id.1.is_multiple_of(2) && site.object(id).changes_on_demand()
        {
            ask = Ask::Purge;
        }
        if id.0 == Kind::Large && visitor == Visitor::Regular {
            visitor = Visitor::Separate;
        }
        for client in 0..clients {
            // A crowd wants one page, or two files.
            let object = site.object(Id(id.0, id.1 + client % 2 * u64::from(id == file)));
            let is_whole = match ask {
                Ask::Purge => false,
                // Squid 5 puts the headers of a 304 for a newer version on the body that it has.
                Ask::IfChanged if object.period.is_some() => true,
                // It also hands that 304 to the clients that it has collapsed into the request.
                Ask::IfChanged if scenario.has(Feature::Collapsed) => id == file || id.1 % 2 == 1,
                // And it garbles a stored reply that has no length, if it is asked for a range of it.
                Ask::Range(_) if scenario.proxy == Proxy::Squid => object.is_chunked,
                _ => object.includes.is_some(),
            };
            requests.push(Request {
                object,
                ask: if is_whole { Ask::Whole } else { ask.clone() },
                variant,
                visitor,
            });
        }
    }
    requests
}

/// Objects that take 0.9 to 1.4 times the cache.
fn job_list(proxy: Proxy, site: &Site, rng: &mut Rng) -> impl Iterator<Item = Id> + Clone + use<> {
    let mut left = site.capacity as f64 * between(rng, 0.9, 1.4);
    let listed = |number| Id(Kind::Listed, number);
    let fits = |&number: &u64| {
        left -= room(proxy, site.object(listed(number)).size as f64);
        left > 0.0
    };
    (0..(0..).take_while(fits).count() as u64).map(listed)
}

/// What to add to a rank at each point of the run, from 0 to 1.
fn hot_set_movement(scenario: &Scenario) -> impl Fn(f64) -> u64 + use<> {
    let (steps, distance) = match scenario.with(Feature::MovingHotSet) {
        None => (1.0, 0),
        Some(mut rng) => match rng.bool() {
            // The whole catalogue is replaced, once or twice.
            true => (f64::from(rng.u8(2..=3)), 100_000),
            // New objects enter at the top, and all others sink.
            false => (between(&mut rng, 100.0, 1000.0), 1),
        },
    };
    move |progress| (steps * (1.0 - progress) - 1e-9) as u64 * distance
}
