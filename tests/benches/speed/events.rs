//! Events a second: over the socket, in process, and with Redis as the oracle.
//!
//! The proxy that is played stores its misses and trims after every 64 requests. The cache in
//! process goes first; what it hit and evicted is then written out for the daemon and for Redis.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use evictd::internals::{Cache, Demand, Key};
use evictd_testkit::daemon::Daemon;

use crate::redis::{self, Redis};
use crate::table::{Series, Table, Target, objects};
use crate::wire::{Script, Wire};
use crate::{EVICTD, Plan, released, workload};

const BATCH: usize = 64;
const EVENTS_A_ROUND: usize = 1 << 21;
/// Redis gets only the first of them, which take it about as long.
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

/// Requests, the bytes asked for after them, and the victims that took.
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
    /// The last release. It gets the same lines, although it would have named other victims.
    released: (Wire, Daemon),
    of_release: Series,
    in_process: Series,
    over_socket: Series,
    with_redis: Series,
}

impl Rig {
    fn filled(policy: &str, objects: usize) -> Result<Self> {
        // An aging pass on a timer would part the daemon from the cache in process.
        let flags = ["--policy", policy, "--aging-period", "24h"];
        let (daemon, released) = (
            Daemon::start(EVICTD, &flags)?,
            Daemon::start(released()?, &flags)?,
        );
        let mut cache = Cache::new(&policy.parse()?, usize::MAX);
        // As the daemon has by default.
        cache.set_shadows(&["lru".parse()?]);
        let mut rig = Self {
            capacity: workload::capacity(objects),
            numbers: Box::new(workload::requests(objects)),
            cache,
            wire: Wire::connect(&daemon.socket())?,
            daemon,
            released: (Wire::connect(&released.socket())?, released),
            of_release: Series::default(),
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
        let [time, of_release] = self.tell_daemon(&batches)?;
        self.over_socket.push(rate(EVENTS_A_ROUND, time));
        self.of_release.push(rate(EVENTS_A_ROUND, of_release));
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

    /// How long this daemon takes, and the last release.
    fn tell_daemon(&mut self, batches: &[Batch]) -> Result<[Duration; 2]> {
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
        Ok([time, self.released.0.play(&script)?])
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
    let sizes = || plan.sizes.iter().copied();
    let mut peers = sizes().map(Redis::filled).collect::<Result<Vec<_>>>()?;
    for policy in ["auto", "lppb-r2"] {
        let mut rigs = sizes()
            .map(|size| Rig::filled(policy, size))
            .collect::<Result<Vec<_>>>()?;
        for _ in 0..plan.rounds {
            for (rig, redis) in rigs.iter_mut().zip(&mut peers) {
                rig.round(redis)?;
            }
        }
        for (rig, &size) in rigs.iter().zip(&plan.sizes) {
            let what = format!("events over the socket, `{policy}`, {}", objects(size));
            table.ratio(
                &what,
                "M/s",
                &rig.over_socket,
                ("Redis", &rig.with_redis),
                Target::AtLeast(5.0),
            );
            table.ratio(
                &what,
                "M/s",
                &rig.over_socket,
                ("in process", &rig.in_process),
                Target::AtLeast(0.6),
            );
            table.ratio(
                &what,
                "M/s",
                &rig.over_socket,
                ("0.1.0", &rig.of_release),
                Target::AtLeast(0.6),
            );
        }
        if let ([small, .., large], [few, .., many]) = (&rigs[..], &plan.sizes[..]) {
            let nanoseconds = |rig: &Rig| rig.over_socket.map(|millions| 1e3 / millions);
            let what = format!("time an event, `{policy}`, {}", objects(*many));
            let reference = format!("at {}", objects(*few));
            table.ratio(
                &what,
                "ns",
                &nanoseconds(large),
                (&reference, &nanoseconds(small)),
                Target::AtMost(2.0),
            );
        }
    }
    Ok(())
}
