//! The CPU time of Squid and the daemon together, beside stock Squid's, in a full disk cache.

use std::path::Path;
use std::time::{Duration, Instant};
use std::{process, thread};

use anyhow::{Result, ensure};
use evictd_testkit::attach::Nginx;
use evictd_testkit::module::{self, Site, get};
use evictd_testkit::origin::Object;
use evictd_testkit::process::{confine, cores, cpu_time};
use evictd_testkit::squid::{Rig, STOCK_READ_AHEAD};
use evictd_testkit::workload::skewed_rank;

use crate::table::{Series, Table, Target};
use crate::{EVICTD, Plan};

/// The size of a body. With its headers, an object takes two blocks of 4 KiB.
const OBJECT_BYTES: u64 = 7000;
const STORED_BYTES: u64 = 8192;
const REQUESTS_A_ROUND: u32 = 5000;

/// One Squid configuration and its traffic.
struct Case {
    objects: u64,
    memory_megabytes: u64,
    /// The time between two requests; zero for as fast as they are answered.
    pause: Duration,
    /// Requests are skewed over this multiple of the objects that fit.
    catalogue: u64,
}

/// Squid deletes at most 320 files a second, and stores nothing once it has fallen behind. The first
/// case stays below that rate, and the second, with about half misses, does not.
const CASES: [Case; 2] = [
    Case {
        objects: 3000,
        memory_megabytes: 0,
        pause: Duration::from_millis(2),
        catalogue: 4,
    },
    Case {
        objects: 100_000,
        memory_megabytes: 8,
        pause: Duration::ZERO,
        catalogue: 16,
    },
];

pub fn measure(plan: &Plan, table: &mut Table) -> Result<()> {
    let all = cores()?;
    confine(process::id(), &all[..1])?;
    let mut daemon = Series::default();
    for case in &CASES {
        daemon = measure_squid(case, plan, table)?;
    }
    let what = "the daemon's CPU a request in that last case";
    let reference = ("under nginx", &under_nginx(&CASES[1], plan)?);
    table.ratio(what, "µs", &daemon, reference, Target::AtMost(2.0));
    confine(process::id(), &all)
}

/// Sends each round's requests, and returns the microseconds for each request of every time that `cpu`
/// reads. A first round brings the cache to its steady state, and is left out.
fn rounds<T, const N: usize>(
    rig: &mut T,
    (case, plan): (&Case, &Plan),
    fetch: impl Fn(&mut T, u32, &Object) -> Result<()>,
    cpu: impl Fn(&T) -> Result<[Duration; N]>,
) -> Result<[Series; N]> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut series = std::array::from_fn(|_| Series::default());
    for round in 0..=plan.rounds {
        let (before, began) = (cpu(rig)?, Instant::now());
        for at in 0..REQUESTS_A_ROUND {
            let key = skewed_rank(&mut random, case.catalogue * case.objects);
            fetch(rig, at, &Object::new(key, OBJECT_BYTES))?;
            thread::sleep((case.pause * at).saturating_sub(began.elapsed()));
        }
        if round > 0 {
            for ((series, after), before) in series.iter_mut().zip(cpu(rig)?).zip(before) {
                series.push(((after - before) / REQUESTS_A_ROUND).as_secs_f64() * 1e6);
            }
        }
    }
    Ok(series)
}

/// Returns the daemon's own microseconds a request.
fn measure_squid(case: &Case, plan: &Plan, table: &mut Table) -> Result<Series> {
    let mut rigs = filled(case)?;
    let fetch = |rigs: &mut [Rig; 2], at: u32, object: &Object| {
        let mut sides = [at % 2, 1 - at % 2].into_iter();
        sides.try_for_each(|side| rigs[side as usize].fetch(object).map(drop))
    };
    let [stock, ours, daemon] = rounds(&mut rigs, (case, plan), fetch, cpu)?;
    let stat = |name| rigs[1].stat("disk0", name);
    ensure!(
        stat("evictions")? > 10 * stat("fallbacks")?,
        "evictd did not govern"
    );
    let what = format!(
        "CPU of Squid and the daemon a request, full disk cache of {} objects",
        case.objects
    );
    table.ratio(
        &what,
        "µs",
        &ours,
        ("stock Squid", &stock),
        Target::AtMost(1.05),
    );
    let what = "the daemon's own part of that";
    table.ratio(what, "µs", &daemon, ("stock Squid", &stock), Target::None);
    Ok(daemon)
}

/// The daemon's microseconds a request for the same objects and traffic in a full nginx cache.
fn under_nginx(case: &Case, plan: &Plan) -> Result<Series> {
    let size = case.objects * STORED_BYTES;
    let mut rig = module::Rig::<Nginx>::attached(EVICTD, "auto", size, Site::Plain)?;
    let fetch =
        |rig: &mut module::Rig<Nginx>, _, object: &Object| get(&mut rig.client, object, &[]);
    for key in (0..case.objects).rev() {
        fetch(&mut rig, 0, &Object::new(key, OBJECT_BYTES))?;
    }
    let cpu = |rig: &module::Rig<Nginx>| Ok([cpu_time(rig.daemon.pid()?)?]);
    let [daemon] = rounds(&mut rig, (case, plan), fetch, cpu)?;
    ensure!(rig.stat("evictions") > 0, "evictd did not govern nginx");
    Ok(daemon)
}

/// A stock Squid and a governed one, each with the most popular objects up to its low-water mark.
fn filled(case: &Case) -> Result<[Rig; 2]> {
    let (memory, disk) = (
        case.memory_megabytes,
        (case.objects * STORED_BYTES * 10 / 9) >> 20,
    );
    let settings = format!(
        "{STOCK_READ_AHEAD}\ncache_mem {memory} MB\ncache_dir ufs {{dir}}/cache {disk} 16 16"
    );
    let start = || Rig::stock(Path::new(EVICTD), "auto", &settings);
    let mut rigs = [start()?, start()?];
    rigs[0].squid.reconfigure()?;
    rigs[1].attach()?;
    for rig in &mut rigs {
        for key in (0..case.objects).rev() {
            rig.fetch(&Object::new(key, OBJECT_BYTES))?;
        }
    }
    Ok(rigs)
}

/// Of all threads: the stock Squid's, the governed one's with the daemon's, and the daemon's alone.
fn cpu([stock, governed]: &[Rig; 2]) -> Result<[Duration; 3]> {
    let squid =
        |rig: &Rig| -> Result<Duration> { rig.squid.workers().into_iter().map(cpu_time).sum() };
    let daemon = cpu_time(governed.daemon.pid()?)?;
    Ok([squid(stock)?, squid(governed)? + daemon, daemon])
}
