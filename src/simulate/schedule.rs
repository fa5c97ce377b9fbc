//! Spreads replays over the cores, with no more caches in memory than there are cores.

use std::num::NonZero;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::{self, ScopedJoinHandle};

use anyhow::{Context, Result};
use indicatif::ProgressBar;

use super::belady::{self, OfflineCache};
use super::policies::SimulatedPolicy;
use super::progress;
use super::proxy::Proxy;
use super::replay::{Order, Replay};
use super::spool::Spool;
use crate::policy::Spec;
use crate::trace::{Request, Stats, Totals, Trace};

/// Batches queued for each replay thread. It bounds the memory when reading is faster than
/// replaying.
const BATCHES_AHEAD: usize = 16;

pub struct Job<'a> {
    pub policy: SimulatedPolicy,
    pub capacity: u64,
    pub order: Order,
    /// None for an ideal cache.
    pub proxy: Option<&'a Proxy>,
}

fn cores() -> usize {
    thread::available_parallelism().map_or(1, NonZero::get)
}

fn spawn<'scope, T: Send + 'scope>(
    scope: &'scope thread::Scope<'scope, '_>,
    work: impl FnOnce() -> T + Send + 'scope,
) -> Result<ScopedJoinHandle<'scope, T>> {
    thread::Builder::new()
        .spawn_scoped(scope, work)
        .context("cannot start a thread")
}

fn join<T>(worker: ScopedJoinHandle<T>) -> T {
    worker
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// The jobs in the form that `stream` takes, if each can have a core and none is an offline
/// reference.
pub fn streamable<'a>(jobs: &'a [Job]) -> Option<Vec<(&'a Spec, &'a Job<'a>)>> {
    if !(1..=cores()).contains(&jobs.len()) {
        return None;
    }
    jobs.iter()
        .map(|job| Some((job.policy.spec()?, job)))
        .collect()
}

/// Runs every job on a thread of its own while this one reads. Returns what each served.
pub fn stream(trace: Trace, jobs: &[(&Spec, &Job)]) -> Result<(Stats, Vec<Totals>)> {
    let bar = progress::reading(trace.length());
    // Passing requests to another core would cost more than reading them does.
    if let ([(spec, job)], true) = (jobs, trace.is_binary()) {
        let mut replay = Replay::new(spec, job.capacity, job.order);
        let stats = trace.read(|requests, position| {
            bar.set_position(position);
            replay.play(requests);
            Ok(())
        })?;
        return Ok((stats, vec![replay.served]));
    }
    thread::scope(|scope| {
        let (mut senders, mut workers) = (Vec::new(), Vec::new());
        for (spec, job) in jobs {
            let (sender, batches) = mpsc::sync_channel::<Arc<[Request]>>(BATCHES_AHEAD);
            senders.push(sender);
            workers.push(spawn(scope, move || {
                let mut replay = Replay::new(spec, job.capacity, job.order);
                batches.iter().for_each(|batch| replay.play(&batch));
                replay.served
            })?);
        }
        let stats = trace.read(move |requests, position| {
            bar.set_position(position);
            let batch = Arc::<[Request]>::from(requests);
            senders
                .iter()
                .try_for_each(|sender| sender.send(batch.clone()))
                .context("a replay stopped")
        })?;
        Ok((stats, workers.into_iter().map(join).collect()))
    })
}

/// Runs the jobs from a queue, each reading the spool for itself. Returns what each served.
pub fn from_spool(spool: &Spool<Request>, jobs: &[Job]) -> Result<Vec<Totals>> {
    let bar = progress::replaying(spool.len().saturating_mul(jobs.len() as u64));
    let looks_ahead = jobs.iter().any(|job| job.policy.spec().is_none());
    let next_requests = if looks_ahead {
        belady::next_requests(spool)?
    } else {
        Spool::new()?
    };
    let taken = AtomicUsize::new(0);
    let work = || -> Result<Vec<(usize, Totals)>> {
        std::iter::repeat_with(|| taken.fetch_add(1, Ordering::Relaxed))
            .take_while(|index| *index < jobs.len())
            .map(|index| Ok((index, run(&jobs[index], spool, &next_requests, &bar)?)))
            .collect()
    };
    thread::scope(|scope| {
        let workers: Vec<_> = (0..cores().min(jobs.len()))
            .map(|_| spawn(scope, work))
            .collect();
        let mut served = vec![Totals::default(); jobs.len()];
        for worker in workers {
            for (index, totals) in join(worker?)? {
                served[index] = totals;
            }
        }
        Ok(served)
    })
}

fn run(
    job: &Job,
    spool: &Spool<Request>,
    next_requests: &Spool<u64>,
    bar: &ProgressBar,
) -> Result<Totals> {
    let batches = spool
        .batches()
        .inspect(|range| bar.inc(range.end - range.start));
    match &job.policy {
        SimulatedPolicy::Online(spec) => {
            let mut replay = Replay::new(spec, job.capacity, job.order);
            if let Some(proxy) = job.proxy {
                replay.model_proxy(proxy, job.policy == SimulatedPolicy::lru());
            }
            for range in batches {
                replay.play(&spool.read(range)?);
            }
            Ok(replay.served)
        }
        SimulatedPolicy::Reference(reference) => {
            let mut cache = OfflineCache::new(*reference, job.capacity, job.order);
            for range in batches {
                cache.play(&spool.read(range.clone())?, &next_requests.read(range)?);
            }
            Ok(cache.served)
        }
    }
}
