//! The properties of the simulated proxy: the room that an object takes, and the limits that apply.

use evictd_protocol::Limits;

use crate::trace::{Handling, Request, Stats, Totals, Vocabulary};

/// The block of common filesystems, and the page of Squid's memory and of Varnish's file storage.
const BLOCK_BYTES: u64 = 4096;
/// nginx's default for `inactive`.
pub const NGINX_INACTIVE_S: f32 = 600.0;
/// Squid's default for `cache_swap_low`.
const SQUID_FILL: f64 = 0.9;
/// Bytes of capacity that Squid's plugin charges for each object beyond the number that LRU would
/// hold. They pay for Squid's memory per object.
const SQUID_OVERHEAD_BYTES: u32 = 4096;
/// Bytes of capacity that Varnish's module charges for each object beyond the number that LRU would
/// hold.
const VARNISH_OVERHEAD_BYTES: u32 = 700;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Nginx,
    /// With a cache_dir
    Squid,
    /// With cache_mem alone
    SquidMemory,
    /// With a malloc storage
    Varnish,
    /// With a file storage
    VarnishFile,
    /// An LRU cache in which an object takes its size
    Other,
}

impl Kind {
    /// Identifies the proxy by the words of the log's cache statuses.
    pub fn of(trace: &Stats) -> Self {
        let has = |words| trace.lines_in(words) > 0;
        // A few lines in another case must not change the proxy, so the majority decides.
        let [nginx, varnish, plain] = [Vocabulary::Nginx, Vocabulary::Varnish, Vocabulary::Plain]
            .map(|it| trace.lines_in(it));
        if has(Vocabulary::SquidMemory) && !has(Vocabulary::SquidDisk) {
            Self::SquidMemory
        } else if has(Vocabulary::SquidDisk) || has(Vocabulary::Squid) {
            Self::Squid
        } else if has(Vocabulary::Other) || nginx.max(varnish) <= plain + nginx.min(varnish) {
            Self::Other
        } else if nginx > varnish {
            Self::Nginx
        } else {
            Self::Varnish
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Nginx => "nginx",
            Self::Squid | Self::SquidMemory => "Squid",
            Self::Varnish | Self::VarnishFile => "Varnish",
            Self::Other => "the proxy",
        }
    }

    pub fn is_squid(self) -> bool {
        matches!(self, Self::Squid | Self::SquidMemory)
    }

    pub fn is_varnish(self) -> bool {
        matches!(self, Self::Varnish | Self::VarnishFile)
    }

    /// Whether the proxy counts ages in whole seconds, and keeps a stale copy until it is evicted.
    pub fn keeps_stale_copies(self) -> bool {
        self == Self::Nginx || self.is_squid()
    }
}

/// What a log cannot show, from flags or from the proxy's configuration.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    pub kind: Option<Kind>,
    pub inactive_s: Option<f32>,
    pub min_uses: Option<u32>,
    pub min_object_size: Option<u64>,
    pub max_object_size: Option<u64>,
    /// Squid's `range_offset_limit`: a range of an object up to this size fetches all of it.
    pub range_offset_limit: u64,
    /// Varnish assembles pages from fragments, which its log does not show.
    pub has_esi: bool,
    /// nginx's `slice`: a larger object is cached in parts of this size.
    pub slice_bytes: Option<u64>,
    /// The lifetime of a reply whose line states none.
    pub lifetime_s: Option<f32>,
    /// Varnish's grace: for how long after expiry a copy may be served.
    pub grace_s: Option<f32>,
    /// Varnish's keep: for how long after grace a copy is kept for revalidation.
    pub keep_s: Option<f32>,
    /// How many keys the cache holds at most.
    pub keys: Option<u64>,
    /// The share of the capacity that a full cache holds.
    pub fill: Option<f64>,
    /// The proxy may serve a stale copy, at least while the origin fails.
    pub serves_stale: bool,
    /// A setting that the replay cannot follow, in words that follow "The configuration has".
    pub unsupported: Option<String>,
}

/// How a request was answered.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Service {
    Hit,
    /// The origin confirmed a stale copy, and sent no body.
    Revalidated,
    /// The origin replaced a stale copy.
    Refetched,
    Miss,
}

#[derive(Clone, Debug)]
pub struct Proxy {
    pub kind: Kind,
    pub settings: Settings,
    /// A request for a stale copy gets that copy, and starts a fetch in the background.
    pub refreshes_in_background: bool,
    /// The log distinguishes a stale copy from an absent one.
    pub logs_expiry: bool,
    /// The probability that stock Squid's full memory cache drops an object after serving it.
    pub drop_probability: f64,
    mean_size: u64,
    /// The trace has no sizes, so a capacity is a number of objects.
    counts_objects: bool,
}

impl Proxy {
    pub fn new(mut settings: Settings, trace: &Stats) -> Self {
        let kind = settings.kind.unwrap_or_else(|| Kind::of(trace));
        let any = |all: &[Handling]| all.iter().any(|it| trace.lines_with(*it) > 0);
        settings.serves_stale |= kind.is_squid() || any(&[Handling::Stale, Handling::Updating]);
        Self {
            refreshes_in_background: kind.is_varnish() || any(&[Handling::Stale]),
            logs_expiry: kind.keeps_stale_copies() || any(&[Handling::Expired, Handling::Modified]),
            drop_probability: 0.0,
            counts_objects: trace.without_sizes,
            mean_size: trace.all.unique_bytes / trace.all.objects.max(1),
            kind,
            settings,
        }
    }

    /// The bytes stored in addition to the logged size, and the allocation unit. Squid's logged
    /// size includes the headers. For the others, the overhead is that of a reply with few headers.
    pub fn header_and_block_bytes(&self) -> (u64, u64) {
        match self.kind {
            _ if self.counts_objects => (0, 1),
            Kind::Nginx => (600, BLOCK_BYTES),
            Kind::Squid | Kind::SquidMemory => (0, BLOCK_BYTES),
            Kind::Varnish => (500, 1),
            Kind::VarnishFile => (BLOCK_BYTES, BLOCK_BYTES),
            Kind::Other => (0, 1),
        }
    }

    /// The bytes of capacity that an object of this size takes.
    pub fn room(&self, size: u64) -> u64 {
        let (header, block) = self.header_and_block_bytes();
        (size + header).next_multiple_of(block)
    }

    /// The share of the capacity that a full cache holds.
    pub fn fill(&self) -> f64 {
        let usual = if self.kind == Kind::Squid {
            SQUID_FILL
        } else {
            1.0
        };
        self.settings.fill.unwrap_or(usual)
    }

    /// An estimate of the number of objects that the proxy holds under LRU.
    pub fn stock_objects(&self, limits: &Limits) -> u64 {
        let (header, block) = self.header_and_block_bytes();
        limits.bytes.unwrap_or(0) / (self.mean_size + header + block.div_ceil(2))
    }

    /// Squid trims its directories once a second, so on average they hold half a second's stores above
    /// `cache_swap_low`. `share_per_second` is the share of the capacity that is stored in a second.
    pub fn add_untrimmed_stores(&mut self, share_per_second: f64) {
        if self.kind == Kind::Squid && share_per_second.is_finite() {
            self.settings.fill = Some((self.fill() + share_per_second / 2.0).min(1.0));
        }
    }

    /// The bytes for which Varnish's module names victims ahead in a file storage. The rest of a larger
    /// reply makes room by LRU. Other reserves are too small to matter.
    pub fn reserve_bytes(&self, capacity: u64) -> Option<u64> {
        (self.kind == Kind::VarnishFile).then(|| evictd_plugin::reserve_bytes(capacity, false))
    }

    /// The limits that its plugin would state.
    pub fn limits(&self, capacity: u64) -> Limits {
        let bytes = (capacity as f64 * self.fill()) as u64;
        let mut limits = Limits::new(bytes, bytes - self.reserve_bytes(bytes).unwrap_or(0));
        limits.overhead = match self.kind {
            _ if self.counts_objects => None,
            Kind::SquidMemory => Some(SQUID_OVERHEAD_BYTES),
            Kind::Varnish | Kind::VarnishFile => Some(VARNISH_OVERHEAD_BYTES),
            _ => None,
        };
        limits.keys = self.settings.keys;
        limits.inactive = self.settings.inactive_s;
        limits.min_uses = self.settings.min_uses;
        limits.evictions_per_second = (self.kind == Kind::SquidMemory).then_some(1.0);
        limits.drops_expired = !self.logs_expiry;
        limits.passes_ranges = self.kind.is_squid();
        limits
    }

    /// Whether a miss is forwarded unchanged, so that its reply is not stored.
    pub fn passes(&self, request: &Request) -> bool {
        let fetches_range = request.sent > 0 && request.size <= self.settings.range_offset_limit;
        request.handling == Some(Handling::Bypassed)
            || request.is_failed
            || (self.kind.is_squid() && !request.is_whole && !fetches_range)
    }

    /// Whether the object is ever stored.
    pub fn may_store(&self, request: &Request) -> bool {
        let Settings {
            min_object_size,
            max_object_size,
            ..
        } = self.settings;
        let sizes = min_object_size.unwrap_or(0)..=max_object_size.unwrap_or(u64::MAX);
        !request.caching.is_private && sizes.contains(&request.size)
    }

    /// What the origin sends for this request when the object is absent.
    pub fn miss_bytes(&self, request: &Request) -> u64 {
        if self.passes(request) {
            request.sent
        } else {
            request.size
        }
    }

    /// Adds one request's savings to `spared`. `object_bytes` gets the object's size minus the
    /// bytes fetched.
    pub fn count(&self, spared: &mut Totals, request: &Request, service: Service) {
        let sums = spared.of(request);
        let miss_bytes = self.miss_bytes(request);
        let (saved, fetched) = match service {
            Service::Hit | Service::Revalidated => (miss_bytes, 0),
            Service::Refetched => (0, request.size),
            Service::Miss => (0, miss_bytes),
        };
        sums.bytes += u128::from(saved);
        sums.object_bytes += u128::from(request.size - fetched);
        // Varnish does not ask an origin that it has found sick, so a hit then spares it nothing.
        if service == Service::Hit && !(request.is_failed && self.kind.is_varnish()) {
            sums.requests += 1;
            sums.delay_ms += f64::from(request.delay_ms);
        }
    }
}
