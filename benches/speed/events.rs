//! Events a second: over the socket, in process, and with Redis as the oracle.
//!
//! The proxy that is played stores its misses and trims after every 64 requests. The cache in
//! process goes first; what it hit and evicted is then written out for the daemon and for Redis.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use evictd::internals::{Cache, Demand, Key};
use evictd_testkit::daemon::Daemon;

use crate::redis::{self, Redis};
use crate::table::{Series, Table, Target, objects};
use crate::wire::{Script, Wire};
use crate::{EVICTD, Plan, workload};

const BATCH: usize = 64;
const EVENTS_A_ROUND: usize = 1 << 21;

struct Request {
    number: u64,
    key: [u8; 32],
    size: u64,
    latency_ms: f32,
    was_hit: bool,
}

/// The bytes asked for after a batch, and the victims that took.
type Trim = (u64, usize);

struct Rig {
    capacity: u64,
    numbers: Box<dyn Iterator<Item = u64>>,
    cache: Cache,
    daemon: Daemon,
    wire: Wire,
    redis: Redis,
    in_process: Series,
    over_socket: Series,
    with_redis: Series,
}

impl Rig {
    fn filled(policy: &str, objects: usize) -> Result<Self> {
        // An aging pass on a timer would part the daemon from the cache in process.
        let daemon = Daemon::start(EVICTD, &["--policy", policy, "--aging-period", "24h"])?;
        let mut cache = Cache::new(&policy.parse()?, usize::MAX);
        // As the daemon has by default.
        cache.set_shadows(&["lru".parse()?]);
        let mut rig = Self {
            capacity: workload::capacity(objects),
            numbers: Box::new(workload::requests(objects)),
            cache,
            wire: Wire::connect(&daemon.socket())?,
            daemon,
            redis: Redis::start()?,
            in_process: Series::default(),
            over_socket: Series::default(),
            with_redis: Series::default(),
        };
        while rig.cache.stats().counters.evictions < objects as u64 / 20 {
            rig.play(objects / 4)?;
        }
        Ok(rig)
    }

    fn round(&mut self) -> Result<()> {
        let times = self.play(EVENTS_A_ROUND)?;
        for (series, time) in [
            &mut self.in_process,
            &mut self.over_socket,
            &mut self.with_redis,
        ]
        .into_iter()
        .zip(times)
        {
            series.push(EVENTS_A_ROUND as f64 / time.as_secs_f64() / 1e6);
        }
        Ok(())
    }

    fn play(&mut self, count: usize) -> Result<[Duration; 3]> {
        let request = |number| Request {
            number,
            key: workload::key(number),
            size: workload::size(number),
            latency_ms: workload::latency_ms(number),
            was_hit: false,
        };
        let mut requests: Vec<_> = self.numbers.by_ref().take(count).map(request).collect();
        let started = Instant::now();
        let trims = requests
            .chunks_mut(BATCH)
            .map(|batch| self.serve(batch))
            .collect::<Result<Vec<_>>>()?;
        let in_process = started.elapsed();

        let (mut ours, mut theirs) = (Script::default(), Script::default());
        for (batch, (bytes, victims)) in requests.chunks(BATCH).zip(trims) {
            for request in batch {
                if request.was_hit {
                    ours.hit(request.number)
                } else {
                    ours.admit(request.number)
                }
                redis::reference(&mut theirs, request.number);
            }
            if victims > 0 {
                ours.line(format_args!("EVICT {bytes} stored=true"));
                redis::evict(&mut theirs, victims);
            }
        }
        let times = [
            in_process,
            self.wire.play(&ours)?,
            self.redis.wire.play(&theirs)?,
        ];
        ensure!(
            self.daemon.stat("default", "bytes")? == self.cache.bytes(),
            "the daemon named other victims"
        );
        Ok(times)
    }

    fn serve(&mut self, batch: &mut [Request]) -> Result<Trim> {
        let keys: Vec<_> = batch.iter().map(|request| Key::new(&request.key)).collect();
        self.cache.warm(&keys);
        let mut hits = [false; BATCH];
        for ((request, &key), hit) in batch.iter().zip(&keys).zip(&mut hits) {
            *hit = self.cache.request(key);
            if !*hit {
                self.cache
                    .admit(key, request.size, Some(request.latency_ms))?;
            }
        }
        batch
            .iter_mut()
            .zip(hits)
            .for_each(|(request, hit)| request.was_hit = hit);
        let bytes = self.cache.bytes().saturating_sub(self.capacity);
        Ok((
            bytes,
            self.cache
                .evict(
                    Demand {
                        bytes,
                        max: 1024,
                        stored: true,
                    },
                    |_, _| (),
                )
                .count,
        ))
    }
}

pub fn measure(plan: &Plan, table: &mut Table) -> Result<()> {
    for policy in ["auto", "lppb-r2"] {
        let mut rigs = plan
            .sizes
            .iter()
            .map(|&size| Rig::filled(policy, size))
            .collect::<Result<Vec<_>>>()?;
        for _ in 0..plan.rounds {
            rigs.iter_mut().try_for_each(Rig::round)?;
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
