//! What a seed draws: features from the lists of configurations, traffic and incidents.
//!
//! Each feature, and each group of parameters, has a random generator of its own, seeded by its
//! name. Adding or removing a feature therefore leaves the rest of a scenario as it was.

use std::collections::BTreeSet;
use std::fmt;

use clap::ValueEnum;
use fastrand::Rng;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Proxy {
    Squid,
    Nginx,
    Varnish,
}

/// The comments are the help of `--with` and `--without`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Feature {
    /// nginx: `inactive` is 2 to 8 seconds
    Inactive,
    /// nginx: `min_uses` is 2 or 3
    MinUses,
    /// nginx: the cache lock
    Lock,
    /// nginx: stale copies are served on errors and while they are updated
    UseStale,
    /// nginx: stale copies are updated in the background
    BackgroundUpdate,
    /// nginx: stale copies are revalidated
    Revalidate,
    /// nginx: slices of 64 to 256 KiB
    Slices,
    /// nginx: `min_free` is the limit, on a file system of the cache's own
    MinFree,
    /// nginx: the keys zone holds 600 to 1,200 keys
    SmallKeysZone,
    /// nginx: the origin speaks FastCGI
    Fastcgi,
    /// nginx: two worker processes
    Workers,
    /// Varnish: a grace of 2 seconds to an hour, in some seeds only while the origin is sick
    Grace,
    /// Varnish: expired copies are kept for revalidation
    Keep,
    /// Varnish: a file storage in place of malloc
    File,
    /// Varnish: a second storage
    Storages,
    /// Varnish: some pages include a fragment
    Esi,
    /// Varnish: streaming is off
    NoStreaming,
    /// Varnish: `nuke_limit` is raised from its default of 50
    NukeLimit,
    /// Squid: a ufs directory; without a directory, all is in memory
    Ufs,
    /// Squid: an aufs directory
    Aufs,
    /// Squid: a `refresh_pattern` overrides the lifetime of a third of the objects
    RefreshPattern,
    /// Squid: the smallest and the largest objects are not stored
    SizeLimits,
    /// Squid: collapsed forwarding
    Collapsed,
    /// Squid: a range that misses fetches the whole object
    RangeOffset,

    /// 30% to all of the objects are fresh for 1 to 3 seconds; otherwise for ever
    ShortLifetimes,
    /// Lifetimes are mixed, from a second to for ever
    MixedLifetimes,
    /// The smaller half of the objects, or the larger, is fresh for 1 or 2 seconds
    LifetimesBySize,
    /// 10 to 40% of the objects are private
    Private,
    /// The origin sends validators, and answers 304
    Validators,
    /// Clients send conditional requests, above all for large files
    Conditional,
    /// Clients send HEAD requests
    Head,
    /// Clients ask for ranges, above all of large files
    Ranges,
    /// 10 to 30% of the objects have three variants
    Vary,
    /// Most requests are for bodies of 100 to 1,000 bytes, and the other bodies are larger for it
    Tiny,
    /// Some requests are for files of up to a tenth of the cache
    Large,
    /// Replies come without a length
    Chunked,
    /// Clients stall for seconds in the middle of a large file
    SlowClients,
    /// Several clients ask at the same moment, for one object or for large files
    Parallel,
    /// A crawler asks for objects that nobody wants again
    Scans,
    /// The hot set drifts, or is replaced at once
    MovingHotSet,
    /// A job reads one list over and over, which just fits the cache or just does not
    Loop,

    /// The origin is down for 2 seconds
    Outage,
    /// The origin is slow for 2 seconds
    SlowOrigin,
    /// The proxy is reloaded
    Reload,
    /// The cache is made smaller or larger; Varnish has to restart for that
    Resize,
    /// Objects change and are purged; in nginx by a request that bypasses the cache
    Purges,
    /// Varnish: groups of objects change and are banned
    Bans,
    /// Some images change, and `evictd purge` deletes them; a stock proxy is purged by other means
    NamePurges,
    /// nginx: the cache's files are deleted by hand
    DeletedFiles,
    /// The daemon is killed, and started again 2 seconds later
    DaemonKilled,
    /// The mode is `watch`, at the start or later
    Watch,
    /// The mode is `off`, for a while or to the end
    Off,
    /// The plugin is detached as its guide says
    Detach,
    /// Never drawn. 24 rounds of policy swaps, a killed or frozen daemon and a reload, after which
    /// memory must be flat and the daemon's bytes those of the proxy
    Soak,
}

impl Feature {
    /// The share of seeds that draw it, in percent; 0 if the proxy has no such thing. A scenario has
    /// about eight features, and one or two of them are incidents.
    pub fn chance(self, proxy: Proxy) -> u8 {
        use Feature::*;
        let only = |owner, chance| if proxy == owner { chance } else { 0 };
        match self {
            UseStale => only(Proxy::Nginx, 45),
            Inactive | Lock | BackgroundUpdate | Revalidate | Workers => only(Proxy::Nginx, 25),
            MinUses | Slices | MinFree | SmallKeysZone | Fastcgi => only(Proxy::Nginx, 15),
            Grace => only(Proxy::Varnish, 55),
            Keep | File | NukeLimit => only(Proxy::Varnish, 30),
            Storages | Esi | NoStreaming | Bans => only(Proxy::Varnish, 20),
            Ufs | Aufs => only(Proxy::Squid, 35),
            RefreshPattern | SizeLimits | Collapsed | RangeOffset => only(Proxy::Squid, 25),
            Validators | Large => 40,
            ShortLifetimes | MixedLifetimes | Tiny | Chunked => 30,
            Private | Conditional | Head | Ranges | Vary | Parallel | Scans | MovingHotSet => 25,
            LifetimesBySize | SlowClients | Outage => 20,
            Loop | SlowOrigin | Reload | Resize | Purges | NamePurges => 15,
            // Squid does not allow for it: it goes on serving the part that it has in memory.
            DeletedFiles => only(Proxy::Nginx, 15),
            DaemonKilled | Watch | Off | Detach => 10,
            Soak => 0,
        }
    }

    pub fn exists_in(self, proxy: Proxy) -> bool {
        self == Self::Soak || self.chance(proxy) > 0
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Scenario {
    pub proxy: Proxy,
    pub seed: u64,
    pub features: BTreeSet<Feature>,
}

impl Scenario {
    pub fn draw(proxy: Proxy, seed: u64) -> Self {
        let bare = Self {
            proxy,
            seed,
            features: BTreeSet::new(),
        };
        let is_drawn = |feature: &Feature| {
            bare.rng(&format!("has {feature}")).u8(..100) < feature.chance(proxy)
        };
        Self {
            features: (Feature::value_variants().iter().copied())
                .filter(is_drawn)
                .collect(),
            ..bare
        }
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.features.contains(&feature)
    }

    /// The generator of a feature's parameters, if the scenario has the feature.
    pub fn with(&self, feature: Feature) -> Option<Rng> {
        self.has(feature).then(|| self.rng(&feature.to_string()))
    }

    /// The generator for one purpose.
    pub fn rng(&self, purpose: &str) -> Rng {
        let words = purpose.bytes().map(u64::from).chain([self.proxy as u64]);
        Rng::with_seed(words.fold(self.seed, mix))
    }

    /// The features, as `--only` takes them.
    pub fn feature_list(&self) -> String {
        let names: Vec<_> = self.features.iter().map(Feature::to_string).collect();
        names.join(",")
    }
}

/// A hash of two numbers that is the same on every machine.
pub fn mix(first: u64, second: u64) -> u64 {
    Rng::with_seed(Rng::with_seed(first).u64(..) ^ second).u64(..)
}

pub fn between(rng: &mut Rng, low: f64, high: f64) -> f64 {
    low + (high - low) * rng.f64()
}

pub fn one_of<T: Copy, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    choices[rng.u32(..N as u32) as usize]
}

fn write_name(value: &impl ValueEnum, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    f.pad(value.to_possible_value().ok_or(fmt::Error)?.get_name())
}

impl fmt::Display for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_name(self, f)
    }
}

impl fmt::Display for Feature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_name(self, f)
    }
}
