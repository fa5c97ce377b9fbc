//! The CPU time of Squid and the daemon together, beside stock Squid's, in a full disk cache.

use std::path::Path;
use std::time::{Duration, Instant};
use std::{process, thread};

use anyhow::{Result, ensure};
use evictd_testkit::origin::Object;
use evictd_testkit::process::{confine, cores, cpu_time};
use evictd_testkit::squid::{Rig, STOCK_READ_AHEAD};
use evictd_testkit::workload::skewed_rank;

use crate::table::{Series, Table, Target};
use crate::{EVICTD, Plan};

/// The size of a body. With its headers, an object takes two blocks of 4 KiB.
const OBJECT_BYTES: u64 = 7000;
const STORED_BYTES: u64 = 8192;
/// Squid deletes at most 320 files a second, and stores nothing once it has fallen behind.
const PAUSE: Duration = Duration::from_millis(2);
const REQUESTS_A_ROUND: u32 = 5000;

pub fn measure(plan: &Plan, table: &mut Table) -> Result<()> {
    let all = cores()?;
    confine(process::id(), &all[..1])?;
    for objects in [3000, 30_000] {
        let mut rigs = filled(objects)?;
        let mut random = fastrand::Rng::with_seed(1);
        let mut series: [Series; 3] = Default::default();
        // The first round only brings the directories to their steady state.
        for round in 0..=plan.rounds {
            let before = cpu(&rigs)?;
            let began = Instant::now();
            for at in 0..REQUESTS_A_ROUND {
                let object = Object::new(skewed_rank(&mut random, 4 * objects), OBJECT_BYTES);
                for side in [at % 2, 1 - at % 2] {
                    rigs[side as usize].fetch(&object)?;
                }
                thread::sleep((PAUSE * at).saturating_sub(began.elapsed()));
            }
            if round > 0 {
                for ((series, after), before) in series.iter_mut().zip(cpu(&rigs)?).zip(before) {
                    series.push(((after - before) / REQUESTS_A_ROUND).as_secs_f64() * 1e6);
                }
            }
        }
        let [stock, ours, daemon] = series;
        let stat = |name| rigs[1].stat("disk0", name);
        ensure!(
            stat("evictions")? > 10 * stat("fallbacks")?,
            "evictd did not govern"
        );
        let what =
            format!("CPU of Squid and the daemon a request, full disk cache of {objects} objects");
        table.ratio(
            &what,
            "µs",
            &ours,
            ("stock Squid", &stock),
            Target::AtMost(1.1),
        );
        let what = format!("the daemon's own part of that, {objects} objects");
        table.ratio(&what, "µs", &daemon, ("stock Squid", &stock), Target::None);
    }
    confine(process::id(), &all)
}

/// A stock Squid and a governed one, each with the most popular objects up to its low-water mark.
fn filled(objects: u64) -> Result<[Rig; 2]> {
    let megabytes = (objects * STORED_BYTES * 10 / 9) >> 20;
    let settings = format!(
        "{STOCK_READ_AHEAD}\ncache_mem 0 MB\ncache_dir ufs {{dir}}/cache {megabytes} 16 16"
    );
    let start = || Rig::stock(Path::new(EVICTD), "auto", &settings);
    let mut rigs = [start()?, start()?];
    rigs[0].squid.reconfigure()?;
    rigs[1].attach()?;
    for rig in &mut rigs {
        for key in (0..objects).rev() {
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
