//! The web site of a scenario: each object's size, lifetime and content, and how they change.
//!
//! All origins of a run serve one `Site`, and the clients check their replies against it.

use std::collections::HashMap;
use std::f64::consts::TAU;
use std::fmt;
use std::ops::Range;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::scenario::{Feature, Proxy, Scenario, between, mix, one_of};

/// Larger objects never change, as nginx's slices demand.
pub const LARGEST_CHANGING: u64 = 60_000;
/// The number of groups of objects. A ban covers one.
pub const BAN_GROUPS: u64 = 16;
const SMALLEST_BODY: u64 = 100;
const FRAGMENTS: u64 = 200;

/// Every body is a run of these letters, repeated, from a start that depends on the object, its
/// version and its variant. The length is prime, so that a misplaced block does not match.
static LETTERS: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut rng = Rng::with_seed(0);
    (0..262_139).map(|_| rng.lowercase() as u8).collect()
});

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Page,
    Tiny,
    Large,
    /// Read by the job of [`Feature::Loop`].
    Listed,
    /// Included by ESI.
    Fragment,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Id(pub Kind, pub u64);

impl Id {
    const KINDS: [Kind; 5] = [
        Kind::Page,
        Kind::Tiny,
        Kind::Large,
        Kind::Listed,
        Kind::Fragment,
    ];

    pub fn from_path(path: &str) -> Option<Self> {
        let (kind, file) = path.strip_prefix('/')?.split_once('/')?;
        let kind = Self::KINDS.into_iter().find(|it| it.folder() == kind)?;
        Some(Self(kind, file.split('.').next()?.parse().ok()?))
    }

    /// Whether its name ends in `.jpg`, for rules that go by the name.
    pub fn is_image(self) -> bool {
        self.1.is_multiple_of(3)
    }

    /// The last digit of an image's number, by which purges by name choose their objects.
    pub fn image_digit(self) -> Option<u64> {
        self.is_image().then_some(self.1 % 10)
    }

    pub fn ban_group(self) -> u64 {
        self.1 % BAN_GROUPS
    }

    fn hash(self) -> u64 {
        mix(self.0 as u64, self.1)
    }
}

impl Kind {
    fn folder(self) -> &'static str {
        ["page", "tiny", "large", "listed", "fragment"][self as usize]
    }
}

/// The object's path.
impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ending = if self.is_image() { "jpg" } else { "html" };
        write!(f, "/{}/{}.{ending}", self.0.folder(), self.1)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Object {
    pub id: Id,
    /// Of the body, without an ESI tag.
    pub size: u64,
    /// Seconds that a copy is fresh; `None` is for ever.
    pub lifetime: Option<u64>,
    /// The time from one version to the next.
    pub period: Option<Duration>,
    pub is_private: bool,
    pub varies: bool,
    pub is_chunked: bool,
    /// The fragment that ESI puts before the body.
    pub includes: Option<Id>,
}

impl Object {
    /// Whether it changes when it is purged or banned. Other objects keep to their own schedule.
    pub fn changes_on_demand(&self) -> bool {
        self.lifetime.is_none()
            && !self.varies
            && self.size <= LARGEST_CHANGING
            && self.id.0 != Kind::Fragment
    }

    /// The bytes `range` of one version and variant, in pieces.
    pub fn content(
        &self,
        version: u64,
        variant: u64,
        mut range: Range<u64>,
    ) -> impl Iterator<Item = &'static [u8]> + use<> {
        let length = LETTERS.len() as u64;
        let start = mix(mix(self.id.hash(), version), variant) % length;
        std::iter::from_fn(move || {
            let at = (start + range.start) % length;
            let count = (range.end.saturating_sub(range.start)).min(length - at);
            range.start += count;
            (count > 0).then(|| &LETTERS[at as usize..(at + count) as usize])
        })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Health {
    #[default]
    Up,
    Slow,
    /// Answers 503.
    Failing,
    /// Hangs up without an answer.
    Silent,
}

#[derive(Default)]
pub struct State {
    pub health: Health,
    pub purges: HashMap<Id, u64>,
    pub bans: [u64; BAN_GROUPS as usize],
    /// By [`Id::image_digit`].
    pub name_purges: [u64; 10],
}

pub struct Site {
    /// The size of the cache at the start, in bytes.
    pub capacity: u64,
    /// The share of requests that are for tiny bodies.
    pub tiny_share: f64,
    pub has_validators: bool,
    seed: u64,
    /// Sizes are log-normal, with this median in bytes and this deviation of their logarithm.
    median: f64,
    spread: f64,
    /// A share of the objects, and their lifetime.
    short_lived: Option<(f64, u64)>,
    has_mixed_lifetimes: bool,
    /// Whether the larger half is the short-lived one, and its lifetime.
    by_size: Option<(bool, u64)>,
    private_share: f64,
    vary_share: f64,
    chunked_share: f64,
    esi_share: f64,
    started: Instant,
    state: Mutex<State>,
}

impl Site {
    pub fn new(scenario: &Scenario) -> Self {
        use Feature::*;
        let share = |feature, low, high| {
            (scenario.with(feature)).map_or(0.0, |mut rng| between(&mut rng, low, high))
        };
        let mut rng = scenario.rng("site");
        let mean = between(&mut rng, 8e3, 20e3);
        let spread = between(&mut rng, 0.8, 1.7);
        let objects = between(&mut rng, 1000.0, 1400.0);
        let tiny_share = share(Tiny, 0.5, 0.85);
        Self {
            capacity: (objects * room(scenario.proxy, mean)) as u64,
            tiny_share,
            has_validators: [Validators, Conditional, Revalidate, Keep]
                .iter()
                .any(|&feature| scenario.has(feature)),
            seed: rng.u64(..),
            median: mean / (1.0 - tiny_share) / (spread * spread / 2.0).exp(),
            spread,
            short_lived: (scenario.with(ShortLifetimes))
                .map(|mut rng| (between(&mut rng, 0.3, 1.2), rng.u64(1..=3))),
            has_mixed_lifetimes: scenario.has(MixedLifetimes),
            by_size: (scenario.with(LifetimesBySize)).map(|mut rng| (rng.bool(), rng.u64(1..=2))),
            private_share: share(Private, 0.1, 0.4),
            vary_share: share(Vary, 0.1, 0.3),
            chunked_share: share(Chunked, 0.3, 1.2),
            esi_share: share(Esi, 0.1, 0.3),
            started: Instant::now(),
            state: Mutex::default(),
        }
    }

    pub fn object(&self, id: Id) -> Object {
        let mut rng = Rng::with_seed(mix(self.seed, id.hash()));
        let uniform = rng.f64();
        let normal = (-2.0 * (1.0 - uniform).ln()).sqrt() * (TAU * rng.f64()).cos();
        let largest = self.capacity / 10;
        let size = match id.0 {
            Kind::Tiny => SMALLEST_BODY as f64 * 10f64.powf(uniform),
            Kind::Large => largest as f64 / 10f64.powf(uniform),
            _ => self.median * (self.spread * normal).exp(),
        };
        let size = (size as u64).clamp(SMALLEST_BODY, largest);

        let [short, private, vary, chunked, esi] = [(); 5].map(|()| rng.f64());
        let mixed = one_of(&mut rng, [1, 2, 4, 8, 60, 0, 0, 0]);
        let is_large = size as f64 > self.median;
        let lifetimes = [
            (self.short_lived).and_then(|(share, seconds)| (short < share).then_some(seconds)),
            (self.by_size).and_then(|(large, seconds)| (large == is_large).then_some(seconds)),
            (self.has_mixed_lifetimes && mixed > 0).then_some(mixed),
        ];
        let lifetime = lifetimes.into_iter().flatten().min();
        // Half of the objects that expire have not changed by then, or ever.
        let lifetimes_a_version = between(&mut rng, 0.5, 3.0);
        let changes = rng.bool() && size <= LARGEST_CHANGING && id.0 != Kind::Fragment;
        Object {
            id,
            size,
            lifetime,
            period: (lifetime.filter(|_| changes))
                .map(|seconds| Duration::from_secs(seconds).mul_f64(lifetimes_a_version)),
            is_private: private < self.private_share,
            varies: vary < self.vary_share && id.0 != Kind::Fragment,
            is_chunked: chunked < self.chunked_share,
            includes: (esi < self.esi_share && id.0 == Kind::Page)
                .then(|| Id(Kind::Fragment, rng.u64(..FRAGMENTS))),
        }
    }

    /// The version that the origin had `ago`. A purge or a ban counts at once, whatever `ago` is.
    pub fn version(&self, object: &Object, ago: Duration) -> u64 {
        match object.period {
            Some(period) => {
                (self.started.elapsed().saturating_sub(ago)).div_duration_f64(period) as u64
            }
            None if object.changes_on_demand() => {
                let state = self.state();
                let purges = state.purges.get(&object.id).unwrap_or(&0);
                let digit = object.id.image_digit();
                let name_purges = digit.map_or(0, |it| state.name_purges[it as usize]);
                purges + state.bans[object.id.ban_group() as usize] + name_purges
            }
            None => 0,
        }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The mean room that bodies of this size take: with their head, and half a block unless in Varnish.
pub fn room(proxy: Proxy, size: f64) -> f64 {
    size + if proxy == Proxy::Varnish {
        500.0
    } else {
        2500.0
    }
}
