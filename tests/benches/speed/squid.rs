//! Squid's CPU time per request with the plugin, beside stock Squid's.

use std::ops::Range;
use std::path::Path;
use std::{process, thread};

use anyhow::{Context, Result, anyhow, ensure};
use evictd_testkit::origin::Object;
use evictd_testkit::process::{confine, cores, cpu_time};
use evictd_testkit::squid::{Rig, STOCK_READ_AHEAD};

use crate::table::{Series, Table, Target};
use crate::{EVICTD, Plan};

const CONNECTIONS: u64 = 4;
const OBJECT_BYTES: u64 = 7000;
const HOT_OBJECTS: u64 = 2000;
/// More objects than fill Squid's default `cache_mem` of 256 MB.
const TO_FILL: u64 = 33_000;
/// Requests that one Squid gets before it is the other's turn, so that both meet the same state of the
/// machine.
const TURN: u64 = 500;
const TURNS: u64 = 20;
/// Multiplies `Plan::rounds` for this benchmark, as the two Squids differ by only a few percent.
const ROUNDS_FOR_ONE: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Load {
    /// Every request is a hit in memory, the cheapest thing that Squid does.
    Hits,
    /// Every request is a miss on a full memory cache. Stock Squid then stores about one object a
    /// second and drops the rest; with the plugin it stores each, and evicts another.
    Misses,
    /// Every request is a miss on a memory cache with room, so both Squids store each object.
    Filling,
}

pub fn measure(plan: &Plan, table: &mut Table) -> Result<()> {
    // On several cores, waking and locking across them adds more noise than the plugin costs. All
    // that starts from here on inherits the one core.
    let all = cores()?;
    confine(process::id(), &all[..1])?;
    for (load, name) in [
        (Load::Hits, "hits"),
        (Load::Filling, "misses, cache with room"),
        (Load::Misses, "misses, cache full"),
    ] {
        let (mut stock, mut plugin) = (Series::default(), Series::default());
        for _ in 0..plan.rounds * ROUNDS_FOR_ONE {
            let [stock_us, plugin_us] = round(load)?;
            stock.push(stock_us);
            plugin.push(plugin_us);
        }
        let what = format!("Squid's CPU a request, all {name}");
        table.ratio(
            &what,
            "µs",
            &plugin,
            ("stock Squid", &stock),
            Target::AtMost(1.03),
        );
    }
    confine(process::id(), &all)
}

/// Microseconds of CPU per request in a new pair of Squids, stock and with the plugin, over all
/// threads of the worker. The daemon's policy is `auto`.
fn round(load: Load) -> Result<[f64; 2]> {
    let start = || Rig::stock(Path::new(EVICTD), "auto", STOCK_READ_AHEAD);
    let mut rigs = [start()?, start()?];
    rigs[0].squid.reconfigure()?;
    rigs[1].attach()?;
    let warm_up = if load == Load::Misses {
        TO_FILL
    } else {
        HOT_OBJECTS
    };
    for rig in &rigs {
        send(rig, load, 0..warm_up)?;
    }
    let read = |rig: &Rig| anyhow::Ok((cpu_ns(rig)?, rig.origin.fetches()));
    let before = [read(&rigs[0])?, read(&rigs[1])?];
    for turn in 0..TURNS {
        let first = warm_up + turn * TURN;
        for side in [turn % 2, 1 - turn % 2] {
            send(&rigs[side as usize], load, first..first + TURN)?;
        }
    }
    let requests = TURNS * TURN;
    // The plugin is charged for everything, up to the last event it has to deliver.
    match load {
        Load::Hits => rigs[1].wait_for_stat("memory", "hits", requests)?,
        Load::Filling => rigs[1].wait_for_stat("memory", "admits", warm_up + requests)?,
        Load::Misses => rigs[1].wait_for_stat("memory", "evictions", requests / 2)?,
    }
    let per_request = |side: usize| {
        let (cpu, fetches) = read(&rigs[side])?;
        let misses = fetches - before[side].1;
        ensure!(
            misses == if load == Load::Hits { 0 } else { requests },
            "{misses} misses under {load:?}"
        );
        Ok((cpu - before[side].0) as f64 / 1000.0 / requests as f64)
    };
    Ok([per_request(0)?, per_request(1)?])
}

fn send(rig: &Rig, load: Load, numbers: Range<u64>) -> Result<()> {
    let (squid, origin) = (&rig.squid, &rig.origin);
    let connection = |nth: u64| {
        let mut client = squid.client();
        for number in numbers.clone().filter(|number| number % CONNECTIONS == nth) {
            let key = if load == Load::Hits {
                number % HOT_OBJECTS
            } else {
                number
            };
            client.fetch(origin, &Object::new(key, OBJECT_BYTES))?;
        }
        Ok(())
    };
    thread::scope(|scope| {
        let clients: Vec<_> = (0..CONNECTIONS)
            .map(|nth| scope.spawn(move || connection(nth)))
            .collect();
        clients
            .into_iter()
            .try_for_each(|client| client.join().map_err(|_| anyhow!("a client panicked"))?)
    })
}

fn cpu_ns(rig: &Rig) -> Result<u64> {
    let worker = *rig.squid.workers().first().context("Squid has no worker")?;
    Ok(cpu_time(worker)?.as_nanos() as u64)
}
