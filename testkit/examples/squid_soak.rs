//! `make squid-soak`: steady traffic through Squid while policies are swapped, the daemon is killed
//! and frozen, and Squid is reconfigured. A stock Squid gets the same, to show Squid's own growth.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, anyhow, ensure};
use evictd_testkit::http::Client;
use evictd_testkit::origin::{Object, Origin, VARY_HEADER};
use evictd_testkit::process::{Signal, resident_bytes};
use evictd_testkit::squid::{Rig, built_evictd};
use evictd_testkit::workload::Workload;

const SETTINGS: &str = "cache_mem 4 MB\ncache_dir aufs {dir}/cache 16 4 4\ncache_swap_low 75";
const POLICIES: [&str; 8] = [
    "lppb-r2",
    "luv",
    "alfu",
    "tdif",
    "s3-fifo",
    "accumulative",
    "gdsf",
    "auto",
];
const REQUEST_GAP: Duration = Duration::from_millis(10);
const ROUNDS: u32 = 24;
/// The daemon is killed in these first rounds only, since a new process would hide a leak. Later it
/// is frozen instead.
const KILL_ROUNDS: u32 = 8;
/// Peak memory is compared between these rounds and the last three. By then the daemon has been
/// through every policy several times, which its allocator needs to reach its full size.
const BASELINE: RangeInclusive<u32> = 14..=16;
const FLAT_BYTES: i64 = 1 << 20;

fn main() -> Result<()> {
    let minutes: u64 = env::args()
        .nth(1)
        .and_then(|text| text.parse().ok())
        .context("usage: squid_soak MINUTES")?;
    let mut rig = Rig::attached(&built_evictd()?, "auto", SETTINGS)?;
    let stock = Rig::stock(&built_evictd()?, "auto", SETTINGS)?;
    let workers = rig.squid.workers();
    let clients = [rig.squid.client(), stock.squid.client()];
    let is_over = AtomicBool::new(false);

    let (requests, growth) = thread::scope(|scope| {
        let traffic = scope.spawn(|| {
            let sent = send_traffic(clients, &is_over);
            is_over.store(true, SeqCst);
            sent
        });
        let growth = disturb(
            &mut rig,
            &stock,
            Duration::from_secs(minutes * 60) / ROUNDS,
            &is_over,
        );
        is_over.store(true, SeqCst);
        anyhow::Ok((
            traffic
                .join()
                .map_err(|_| anyhow!("the client panicked"))??,
            growth?,
        ))
    })?;

    println!("{requests} requests in {minutes} minutes, none failed");
    ensure!(
        rig.squid.workers() == workers,
        "Squid's worker was restarted"
    );
    for cache in ["memory", "disk0"] {
        println!(
            "{cache}: evictd holds the same {} objects and bytes as Squid",
            rig.wait_for_agreement(cache)?
        );
    }
    let [squid, control, daemon] = growth.map(|bytes| bytes / 1024);
    println!(
        "growth of the peak over the last third: Squid {squid} KiB (stock {control} KiB), evictd {daemon} KiB"
    );
    ensure!(
        growth[0] - growth[1].max(0) < FLAT_BYTES && growth[2] < FLAT_BYTES,
        "memory is not flat"
    );
    Ok(())
}

/// Returns how many requests each Squid got.
fn send_traffic(mut clients: [Client; 2], is_over: &AtomicBool) -> Result<u64> {
    let origin = Origin::start()?;
    let mut random = fastrand::Rng::with_seed(1);
    let requests = (0..).flat_map(|_| Workload::Mixed.requests(20_000, 1));
    let mut sent = 0;
    for request in requests.take_while(|_| !is_over.load(SeqCst)) {
        let due = Instant::now() + REQUEST_GAP;
        let plain = Object::new(request.key, request.size.min(1 << 20));
        let object = match request.key % 10 {
            0 => plain.vary(),
            1 => plain.chunked(),
            2 => plain.max_age(5),
            _ => plain,
        };
        let dice = random.u8(..100);
        let headers = match dice {
            0 => ("Cache-Control", "no-cache"),
            _ => (VARY_HEADER, if dice < 50 { "a" } else { "b" }),
        };
        for client in &mut clients {
            client.fetch_with(&origin, &object, &[headers])?;
            if dice == 1 {
                client.request("PURGE", &origin.url(&object), &[headers])?;
            }
        }
        sent += 1;
        thread::sleep(due.saturating_duration_since(Instant::now()));
    }
    Ok(sent)
}

/// Returns how much the two Squids and the daemon have grown since the baseline.
fn disturb(
    rig: &mut Rig,
    stock: &Rig,
    round_time: Duration,
    is_over: &AtomicBool,
) -> Result<[i64; 3]> {
    let pause = |share: u32| thread::sleep(round_time / share);
    let (mut baseline, mut last) = ([0; 3], [0; 3]);
    println!("round  resident KiB: Squid    stock   evictd");
    for round in (1..=ROUNDS).take_while(|_| !is_over.load(SeqCst)) {
        let ends = Instant::now() + round_time;
        if round <= KILL_ROUNDS {
            rig.daemon.kill();
            pause(10);
            rig.daemon.launch()?;
        } else {
            rig.daemon.signal(Signal::STOP)?;
            pause(10);
            rig.daemon.signal(Signal::CONT)?;
        }
        for policy in POLICIES {
            pause(20);
            rig.daemon.run(&["policy", policy])?;
        }
        for squid in [&rig.squid, &stock.squid] {
            pause(10);
            squid.reconfigure()?;
            pause(10);
            squid.rotate()?;
        }
        thread::sleep(ends.saturating_duration_since(Instant::now()));

        let worker = |rig: &Rig| rig.squid.workers().pop().context("Squid has no worker");
        let mut latest = [0; 3];
        for (at, pid) in [worker(rig)?, worker(stock)?, rig.daemon.pid()?]
            .into_iter()
            .enumerate()
        {
            latest[at] = resident_bytes(pid)? as i64;
            if BASELINE.contains(&round) {
                baseline[at] = latest[at].max(baseline[at]);
            } else if round > ROUNDS - 3 {
                last[at] = latest[at].max(last[at]);
            }
        }
        let [squid, control, daemon] = latest.map(|bytes| bytes / 1024);
        println!("{round:>5}  {squid:>19} {control:>8} {daemon:>8}");
    }
    Ok(std::array::from_fn(|at| last[at] - baseline[at]))
}
