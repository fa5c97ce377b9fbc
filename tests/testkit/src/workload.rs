//! Generated traffic, for what the real traces lack. The same seed gives the same requests.

use std::f64::consts::TAU;
use std::num::NonZeroU32;

use fastrand::Rng;

/// The Zipf exponent of popularity. Proxies see values from 0.6 to 0.9.
pub const SKEW: f64 = 0.8;

/// One-off keys start here, far above those of the catalogue.
const ONE_OFF_KEYS: u64 = 1 << 40;

/// The key bit of a page that is new on every request.
const CHANGING: u64 = 1 << 50;
/// The key bit of an object that is read in ranges.
const RANGED: u64 = 1 << 51;
/// The key bit of a large download.
const HUGE: u64 = 1 << 52;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request {
    pub key: u64,
    pub size: u64,
    pub latency_ms: f32,
}

impl Request {
    /// Whether a stored copy is out of date by now.
    pub fn finds_changed(&self) -> bool {
        self.key & CHANGING != 0
    }

    /// What a hit saves, if not the whole object.
    pub fn range_bytes(&self) -> Option<u64> {
        (self.key & RANGED != 0).then_some(self.size / 64)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Workload {
    /// Steady popularity, and sizes around 8 KiB with a long tail.
    Web,
    /// The hot set moves slowly: each object rises to the top and then fades.
    Drift,
    /// The hot set is replaced at once, four times.
    Shift,
    /// In four stretches a crawler makes two requests of every three, each for a new object.
    Scan,
    /// Two requests in five belong to short bursts for objects that never return.
    Bursts,
    /// Sizes from a byte to 4 GiB.
    WideSizes,
    /// Web, Scan, Drift, Bursts and Shift in turn.
    Mixed,
    /// One request in 20,000 is for a download of about 64 MiB that nobody wants again.
    Downloads,
    /// A third of the requests are for pages that change every time.
    Changing,
    /// A third of the requests are for ranges, each 1/64 of an object of 16 times the usual size.
    Ranges,
}

impl Workload {
    pub const ALL: [Workload; 10] = [
        Self::Web,
        Self::Drift,
        Self::Shift,
        Self::Scan,
        Self::Bursts,
        Self::WideSizes,
        Self::Mixed,
        Self::Downloads,
        Self::Changing,
        Self::Ranges,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Web => "web",
            Self::Drift => "drift",
            Self::Shift => "shift",
            Self::Scan => "scan",
            Self::Bursts => "bursts",
            Self::WideSizes => "wide-sizes",
            Self::Mixed => "mixed",
            Self::Downloads => "downloads",
            Self::Changing => "changing",
            Self::Ranges => "ranges",
        }
    }

    /// `count` requests over a catalogue of a fifth as many objects.
    pub fn requests(self, count: usize, seed: u64) -> impl Iterator<Item = Request> {
        let mut generator = Generator {
            random: Rng::with_seed(seed),
            catalogue: (count as u64 / 5).max(1),
            top_key: 0.0,
            next_one_off: ONE_OFF_KEYS,
            bursts: [(0, 0); 64],
        };
        (0..count).map(move |at| {
            let key = generator.key(self, at, count);
            object(key, seed, self == Self::WideSizes)
        })
    }
}

/// Keys without end, from a catalogue that is replaced by a new one after each `period` of them.
pub fn replaced_hot_sets(catalogue: u64, period: usize, seed: u64) -> impl Iterator<Item = u64> {
    let mut random = Rng::with_seed(seed);
    (0..).map(move |at| (at / period) as u64 * catalogue + skewed_rank(&mut random, catalogue))
}

/// `count` requests, each with its site. There are 200 sites at a time, with a fifth as many objects
/// in all as there are requests. One by one they fall out of favour for good, and a new site takes the
/// place of each, four times on average. Popularity is skewed among sites and within each.
pub fn sites(count: usize, seed: u64) -> impl Iterator<Item = (Request, NonZeroU32)> {
    const SITES: usize = 200;
    let mut random = Rng::with_seed(seed);
    let (objects, period) = (count.div_ceil(5 * SITES) as u64, count.div_ceil(4 * SITES));
    let mut in_favour: [usize; SITES] = std::array::from_fn(|site| site);
    (0..count).map(move |at| {
        if at.is_multiple_of(period) {
            in_favour[random.usize(..SITES)] = SITES + at / period;
        }
        let site = in_favour[skewed_rank(&mut random, SITES as u64) as usize];
        let key = site as u64 * objects + skewed_rank(&mut random, objects);
        (
            object(key, seed, false),
            NonZeroU32::MIN.saturating_add(site as u32),
        )
    })
}

/// A rank below `count`, with probability about proportional to `rank^-0.8`.
pub fn skewed_rank(random: &mut Rng, count: u64) -> u64 {
    let power = 1.0 - SKEW;
    let rank = (random.f64() * ((count as f64 + 1.0).powf(power) - 1.0) + 1.0).powf(1.0 / power);
    (rank as u64 - 1).min(count - 1)
}

struct Generator {
    random: Rng,
    catalogue: u64,
    /// The most popular key is `top_key + catalogue`, and popularity falls with the distance below
    /// it.
    top_key: f64,
    next_one_off: u64,
    /// Each burst's key and the requests it has left.
    bursts: [(u64, u32); 64],
}

impl Generator {
    fn key(&mut self, workload: Workload, at: usize, count: usize) -> u64 {
        let fifth = count.div_ceil(5);
        match workload {
            Workload::Drift => self.top_key += 0.01,
            Workload::Shift if at.is_multiple_of(fifth) => self.top_key += self.catalogue as f64,
            Workload::Scan if at * 8 / count % 2 == 1 && self.random.u8(..3) > 0 => {
                return self.one_off();
            }
            Workload::Bursts if self.random.u8(..5) < 2 => return self.burst(),
            Workload::Downloads if self.random.u16(..20_000) == 0 => return HUGE | self.one_off(),
            Workload::Changing if self.random.u8(..3) == 0 => return CHANGING | self.minor_rank(),
            Workload::Ranges if self.random.u8(..3) == 0 => return RANGED | self.minor_rank(),
            Workload::Mixed => {
                let phases = [
                    Workload::Web,
                    Workload::Scan,
                    Workload::Drift,
                    Workload::Bursts,
                    Workload::Shift,
                ];
                return self.key(phases[at / fifth], at % fifth, fifth);
            }
            _ => (),
        }
        self.top_key as u64 + self.catalogue - skewed_rank(&mut self.random, self.catalogue)
    }

    /// From a second catalogue, of a twentieth as many objects.
    fn minor_rank(&mut self) -> u64 {
        skewed_rank(&mut self.random, self.catalogue.div_ceil(20))
    }

    fn one_off(&mut self) -> u64 {
        self.next_one_off += 1;
        self.next_one_off
    }

    fn burst(&mut self) -> u64 {
        let slot = self.random.usize(..self.bursts.len());
        if self.bursts[slot].1 == 0 {
            self.bursts[slot] = (self.one_off(), self.random.u32(2..40));
        }
        self.bursts[slot].1 -= 1;
        self.bursts[slot].0
    }
}

/// An object's size and fetch time depend on its key alone, and not on its popularity.
fn object(key: u64, seed: u64, wide_sizes: bool) -> Request {
    let mut random = Rng::with_seed(Rng::with_seed(key).u64(..) ^ seed);
    let (radius, angle) = (
        (-2.0 * (1.0 - random.f64()).ln()).sqrt(),
        TAU * random.f64(),
    );
    let (size_normal, delay_normal) = (radius * angle.cos(), radius * angle.sin());
    let size = if wide_sizes {
        (13.0 + 5.0 * size_normal).clamp(0.0, 32.0).exp2()
    } else {
        (13.0 + 2.0 * size_normal).clamp(6.0, 22.0).exp2()
    };
    let size = match key & (RANGED | HUGE) {
        RANGED => size * 16.0,
        HUGE => (26.0 + size_normal).exp2(),
        _ => size,
    };
    let latency_ms = 80.0 * delay_normal.exp() + size / 10_000.0;
    Request {
        key,
        size: size as u64,
        latency_ms: latency_ms as f32,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::HashMap;

    #[test]
    fn a_seed_fixes_the_requests_and_a_key_fixes_its_size() {
        for workload in Workload::ALL {
            assert!(workload.requests(5000, 1).eq(workload.requests(5000, 1)));
            assert!(workload.requests(5000, 1).ne(workload.requests(5000, 2)));
            let mut sizes = HashMap::new();
            for request in workload.requests(5000, 1) {
                assert_eq!(
                    *sizes.entry(request.key).or_insert(request.size),
                    request.size
                );
            }
        }
    }

    #[test]
    fn wide_sizes_run_from_bytes_to_gigabytes() {
        let sizes: Vec<_> = Workload::WideSizes
            .requests(200_000, 1)
            .map(|request| request.size)
            .collect();
        assert!(sizes.iter().any(|&size| size < 10) && sizes.iter().any(|&size| size > 1 << 30));
    }
}
