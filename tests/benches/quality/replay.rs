//! Runs policies over requests held in memory, with the simulator's own replay.

use std::collections::{HashMap, HashSet};
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use anyhow::Result;
use evictd::internals::{Options, Order, Replay, Request, Spec, Trace, fingerprint};
use evictd_testkit::trace;

/// Hit ratio, byte hit ratio and delay savings, in percent.
#[derive(Clone, Copy, Default)]
pub struct Ratios {
    pub hits: f64,
    pub bytes: f64,
    pub delay: f64,
}

pub struct Requests {
    requests: Vec<Request>,
    unique_bytes: u64,
}

impl FromIterator<Request> for Requests {
    fn from_iter<I: IntoIterator<Item = Request>>(requests: I) -> Self {
        let requests = Vec::from_iter(requests);
        let sizes: HashMap<_, _> = requests.iter().map(|it| (it.key, it.size)).collect();
        Self {
            requests,
            unique_bytes: sizes.values().sum(),
        }
    }
}

impl Requests {
    pub fn new(requests: impl IntoIterator<Item = trace::Request>) -> Self {
        Self::with_origins(requests.into_iter().map(|request| (request, None)))
    }

    pub fn with_origins(
        requests: impl Iterator<Item = (trace::Request, Option<NonZeroU32>)>,
    ) -> Self {
        let mut seen = HashSet::new();
        let request = |(request, origin): (trace::Request, _)| {
            let changed = request.finds_changed() && !seen.insert(request.key);
            let key = fingerprint(request.key.to_string().as_bytes());
            Request {
                sent: request.range_bytes().unwrap_or(request.size),
                is_whole: request.range_bytes().is_none(),
                delay_ms: request.latency_ms,
                measured: request.latency_ms > 0.0,
                changed,
                origin,
                ..Request::whole(key, request.size)
            }
        };
        requests.map(request).collect()
    }

    /// As `evictd simulate` reads it.
    pub fn read(path: PathBuf) -> Result<Self> {
        let mut requests = Vec::new();
        Trace::open(&[path], Options::default())?.read(|batch, _| {
            requests.extend_from_slice(batch);
            Ok(())
        })?;
        Ok(requests.into_iter().collect())
    }

    pub fn iter(&self) -> impl Iterator<Item = &Request> {
        self.requests.iter()
    }

    pub fn capacity(&self, percent: u64) -> u64 {
        self.unique_bytes * percent / 100
    }

    /// Each policy's ratios in a cache of this share of the unique bytes.
    pub fn replay(&self, policies: &[impl AsRef<str>], percent: u64) -> Result<Vec<Ratios>> {
        in_parallel(policies, |spec| self.ratios(spec, self.capacity(percent)))
    }

    pub fn ratios(&self, spec: &Spec, capacity: u64) -> Ratios {
        let mut replay = Replay::new(spec, capacity, Order::usual_for(spec));
        self.requests
            .chunks(8192)
            .for_each(|requests| replay.play(requests));
        let served = replay.served.all();
        let sum = |amount: fn(&Request) -> f64| self.requests.iter().map(amount).sum::<f64>();
        // As in the daemon, the bytes that count are those saved and those fetched.
        let fetched = sum(|request| request.size as f64) - served.object_bytes as f64;
        Ratios {
            hits: 100.0 * served.requests as f64 / self.requests.len() as f64,
            bytes: 100.0 * served.bytes as f64 / (served.bytes as f64 + fetched),
            delay: 100.0 * served.delay_ms / sum(|request| request.delay_ms.into()),
        }
    }
}

/// Runs each policy, using all cores.
pub fn in_parallel<T: Clone + Send + Sync>(
    policies: &[impl AsRef<str>],
    run: impl Fn(&Spec) -> T + Sync,
) -> Result<Vec<T>> {
    let specs = policies
        .iter()
        .map(|policy| policy.as_ref().parse())
        .collect::<Result<Vec<Spec>, _>>()?;
    let (results, next) = (vec![OnceLock::new(); specs.len()], AtomicUsize::new(0));
    let cores = thread::available_parallelism()?.get();
    let work = || {
        while let at = next.fetch_add(1, Ordering::Relaxed)
            && at < specs.len()
        {
            results[at].get_or_init(|| run(&specs[at]));
        }
    };
    thread::scope(|scope| (0..cores).for_each(|_| drop(scope.spawn(work))));
    Ok(results
        .into_iter()
        .filter_map(OnceLock::into_inner)
        .collect())
}
