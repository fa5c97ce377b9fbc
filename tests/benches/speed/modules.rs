//! The CPU time of a hit in nginx and Varnish with their modules, beside the stock proxy's.

use std::{process, thread};

use anyhow::{Result, anyhow, ensure};
use evictd_testkit::http::Client;
use evictd_testkit::module::{ModuleHost, Rig, Site, get};
use evictd_testkit::origin::Object;
use evictd_testkit::process::{confine, cores, cpu_time};

use crate::table::{Series, Table, Target};
use crate::{EVICTD, Plan};

const CACHE_BYTES: u64 = 256 << 20;
const CONNECTIONS: u64 = 4;
const OBJECT_BYTES: u64 = 7000;
const HOT_OBJECTS: u64 = 2000;
/// In a turn each object is asked for once. The two proxies take turns, so that both meet the same
/// state of the machine.
const TURNS: u64 = 20;
/// The differences are only a few percent, so this part runs three rounds for each round of the others.
const ROUNDS_FOR_ONE: usize = 3;

pub fn measure<P: ModuleHost>(plan: &Plan, table: &mut Table) -> Result<()> {
    // As for Squid, all that starts from here on shares one core.
    let all = cores()?;
    confine(process::id(), &all[..1])?;
    let rounds = (0..plan.rounds * ROUNDS_FOR_ONE).map(round::<P>);
    let rounds = rounds.collect::<Result<Vec<_>>>()?;
    let [stock, module] = [0, 1].map(|side| Series::of(rounds.iter().map(|round| round[side])));
    let title = P::TITLE;
    let (what, peer) = (format!("{title}'s CPU a hit"), format!("stock {title}"));
    table.ratio(&what, "µs", &module, (&peer, &stock), Target::AtMost(1.02));
    confine(process::id(), &all)
}

/// Microseconds of CPU a hit in a new pair of proxies, stock and with the module, over all their
/// processes and threads. The daemon runs its `auto`.
fn round<P: ModuleHost>(nth: usize) -> Result<[f64; 2]> {
    let start = || Rig::<P>::stock(EVICTD, "auto", CACHE_BYTES, Site::Plain);
    let mut rigs = [start()?, start()?];
    // Neither is always the one that was started first.
    rigs.rotate_left(nth % 2);
    rigs[0].proxy.reload_unchanged()?;
    rigs[1].attach()?;
    let connect = |rig: &Rig<P>| (0..CONNECTIONS).map(|_| rig.proxy.client()).collect();
    let mut clients: [Vec<_>; 2] = rigs.each_ref().map(connect);
    clients.iter_mut().try_for_each(|clients| turn(clients))?;
    rigs[1].wait_for_stat("objects", HOT_OBJECTS)?;

    let before = [cpu_us(&rigs[0])?, cpu_us(&rigs[1])?];
    for nth in 0..TURNS as usize {
        turn(&mut clients[nth % 2])?;
        turn(&mut clients[1 - nth % 2])?;
    }
    let hits = TURNS * HOT_OBJECTS;
    // The module is charged for everything, up to the last event that it has to deliver.
    rigs[1].wait_for_stat("hits", hits)?;
    let per_hit = |side: usize| {
        ensure!(
            rigs[side].origin.fetches() == HOT_OBJECTS,
            "there were misses"
        );
        Ok((cpu_us(&rigs[side])? - before[side]) / hits as f64)
    };
    Ok([per_hit(0)?, per_hit(1)?])
}

fn turn(clients: &mut [Client]) -> Result<()> {
    let ask = |(client, first): (&mut Client, u64)| {
        let mut keys = (first..HOT_OBJECTS).step_by(CONNECTIONS as usize);
        keys.try_for_each(|key| get(client, &Object::new(key, OBJECT_BYTES), &[]))
    };
    thread::scope(|scope| {
        let shares = clients.iter_mut().zip(0..);
        let threads: Vec<_> = shares
            .map(|share| scope.spawn(move || ask(share)))
            .collect();
        (threads.into_iter()).try_for_each(|run| run.join().map_err(|_| anyhow!("a panic"))?)
    })
}

fn cpu_us<P: ModuleHost>(rig: &Rig<P>) -> Result<f64> {
    let times = rig.proxy.processes()?.into_iter().map(cpu_time);
    times.map(|time| Ok(time?.as_secs_f64() * 1e6)).sum()
}
