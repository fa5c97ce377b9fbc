//! Events a second: over the socket, in process, and with Redis as the oracle.
//!
//! The simulated proxy stores its misses and evicts after every 64 requests. An in-process cache
//! serves the requests first; its hits and evictions are then replayed to the daemon and to Redis.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use evictd::internals::{Cache, Demand, Key};
use evictd_testkit::daemon::Daemon;

use crate::redis::{self, Redis};
use crate::table::{Series, Table, Target, objects};
use crate::wire::{Script, Wire};
use crate::{EVICTD, Plan, workload};

/// The number of objects in a small cache, which is measured in addition to the plan's sizes. Shadows
/// sample a larger share of a small cache's requests, and so cost more for each event.
const SMALL_CACHE: usize = 10_000;
const BATCH: usize = 64;
const EVENTS_A_ROUND: usize = 1 << 21;
/// Redis is slower, so it gets only the start of each round, which takes it about as long.
const EVENTS_FOR_REDIS: usize = EVENTS_A_ROUND / 8;

struct Request {
    number: u64,
    key: [u8; 32],
    size: u64,
    latency_ms: f32,
    was_hit: Cell<bool>,
}

impl Request {
    fn new(number: u64) -> Self {
        Self {
            number,
            key: workload::key(number),
            size: workload::size(number),
            latency_ms: workload::latency_ms(number),
            was_hit: Cell::new(false),
        }
    }
}

/// Some requests, the bytes to be freed after them, and the number of victims that freed those bytes.
#[derive(Default)]
struct Batch {
    requests: Vec<Request>,
    excess: u64,
    victims: usize,
}

struct Rig {
    capacity: u64,
    numbers: Box<dyn Iterator<Item = u64>>,
    cache: Cache,
    daemon: Daemon,
    wire: Wire,
    in_process: Series,
    over_socket: Series,
    with_redis: Series,
}

impl Rig {
    fn filled(policy: &str, objects: usize) -> Result<Self> {
        // An aging pass on a timer would make the daemon's victims differ from the in-process cache's.
        let flags = ["--policy", policy, "--aging-period", "24h"];
        let daemon = Daemon::start(EVICTD, &flags)?;
        let mut cache = Cache::new(&policy.parse()?, usize::MAX);
        // As the daemon has by default.
        cache.set_shadows(&["lru".parse()?]);
        let mut rig = Self {
            capacity: workload::capacity(objects),
            numbers: Box::new(workload::requests(objects)),
            cache,
            wire: Wire::connect(&daemon.socket())?,
            daemon,
            in_process: Series::default(),
            over_socket: Series::default(),
            with_redis: Series::default(),
        };
        while rig.cache.counters().evictions < objects as u64 / 20 {
            let (batches, _) = rig.serve(objects / 4)?;
            rig.tell_daemon(&batches)?;
        }
        Ok(rig)
    }

    fn round(&mut self, redis: &mut Redis) -> Result<()> {
        let rate = |events: usize, time: Duration| events as f64 / time.as_secs_f64() / 1e6;
        let (batches, time) = self.serve(EVENTS_A_ROUND)?;
        self.in_process.push(rate(EVENTS_A_ROUND, time));
        let time = self.tell_daemon(&batches)?;
        self.over_socket.push(rate(EVENTS_A_ROUND, time));
        let time = tell_redis(redis, &batches[..EVENTS_FOR_REDIS / BATCH])?;
        self.with_redis.push(rate(EVENTS_FOR_REDIS, time));
        Ok(())
    }

    /// Serves the next `count` requests in process.
    fn serve(&mut self, count: usize) -> Result<(Vec<Batch>, Duration)> {
        let batch = |_| Batch {
            requests: self
                .numbers
                .by_ref()
                .take(BATCH)
                .map(Request::new)
                .collect(),
            ..Batch::default()
        };
        let mut batches: Vec<_> = (0..count.div_ceil(BATCH)).map(batch).collect();
        let started = Instant::now();
        for batch in &mut batches {
            self.serve_batch(batch)?;
        }
        Ok((batches, started.elapsed()))
    }

    fn serve_batch(&mut self, batch: &mut Batch) -> Result<()> {
        let keys: Vec<_> = batch.requests.iter().map(|it| Key::new(&it.key)).collect();
        self.cache.prefetch(&keys);
        for (request, &key) in batch.requests.iter().zip(&keys) {
            request.was_hit.set(self.cache.request(key, None));
            if !request.was_hit.get() {
                self.cache
                    .admit(key, request.size, Some(request.latency_ms))?;
            }
        }
        batch.excess = self.cache.bytes().saturating_sub(self.capacity);
        let demand = Demand {
            bytes: batch.excess,
            max: 1024,
            stored: true,
        };
        batch.victims = self.cache.evict(demand, |_, _| ()).count;
        Ok(())
    }

    /// Returns how long the daemon takes.
    fn tell_daemon(&mut self, batches: &[Batch]) -> Result<Duration> {
        let mut script = Script::default();
        for batch in batches {
            for request in &batch.requests {
                if request.was_hit.get() {
                    script.hit(request.number)
                } else {
                    script.admit(request.number)
                }
            }
            if batch.victims > 0 {
                script.line(format_args!("EVICT {} stored=true", batch.excess));
            }
        }
        let time = self.wire.play(&script)?;
        ensure!(
            self.daemon.stat("default", "bytes")? == self.cache.bytes(),
            "the daemon named other victims"
        );
        Ok(time)
    }
}

fn tell_redis(redis: &mut Redis, batches: &[Batch]) -> Result<Duration> {
    let mut script = Script::default();
    for batch in batches {
        for request in &batch.requests {
            redis::reference(&mut script, request.number);
        }
        if batch.victims > 0 {
            redis::evict(&mut script, batch.victims);
        }
    }
    redis.wire.play(&script)
}

pub fn measure(plan: &Plan, table: &mut Table) -> Result<()> {
    const POLICIES: [&str; 2] = ["auto", "lppb-r2"];
    for &size in [SMALL_CACHE].iter().chain(&plan.sizes) {
        let mut redis = Redis::filled(size)?;
        let mut rigs = [
            Rig::filled(POLICIES[0], size)?,
            Rig::filled(POLICIES[1], size)?,
        ];
        for _ in 0..plan.rounds {
            rigs.iter_mut().try_for_each(|rig| rig.round(&mut redis))?;
        }
        let mut row = |at: usize, reference, least| {
            let what = format!(
                "events over the socket, `{}`, {}",
                POLICIES[at],
                objects(size)
            );
            table.ratio(
                &what,
                "M/s",
                &rigs[at].over_socket,
                reference,
                Target::AtLeast(least),
            );
        };
        row(0, ("`lppb-r2`", &rigs[1].over_socket), 0.65);
        for (at, rig) in rigs.iter().enumerate() {
            row(at, ("Redis", &rig.with_redis), 5.0);
            row(at, ("in process", &rig.in_process), 0.6);
        }
    }
    Ok(())
}
