//! Replays bu95-b19 through each stock proxy twice: with its own eviction, and with an adapter.
//!
//! Usage: attach_replay EVICTD POLICY [REQUESTS]

use std::io::{self, Write};
use std::path::Path;
use std::{env, thread};

use anyhow::{Context, Result, anyhow, ensure};
use evictd_testkit::attach::{ExternalSquid, Nginx, Rig, StockProxy, Varnish};
use evictd_testkit::origin::Origin;
use evictd_testkit::trial::real::{Outcome, PACE, TABLE_HEAD, Trace};

const REQUIRED_GAIN_POINTS: f64 = 6.0;

struct Setup<'a> {
    evictd: &'a Path,
    policy: &'a str,
    trace: Trace,
}

fn main() -> Result<()> {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let [evictd, policy, limit @ ..] = arguments.as_slice() else {
        return Err(anyhow!("usage: attach_replay EVICTD POLICY [REQUESTS]"));
    };
    let setup = &Setup {
        evictd: &Path::new(evictd).canonicalize()?,
        policy,
        trace: Trace::read(limit.first().map(|limit| limit.parse()).transpose()?)?,
    };

    let mut out = io::stdout();
    writeln!(out, "{}\n", setup.trace.summary())?;
    let results = thread::scope(|scope| {
        let nginx = [
            scope.spawn(|| stock_nginx(setup)),
            scope.spawn(|| governed::<Nginx>(setup)),
        ];
        let varnish = [
            scope.spawn(|| stock_varnish(setup)),
            scope.spawn(|| governed::<Varnish>(setup)),
        ];
        let squid = [
            scope.spawn(|| stock_squid(setup)),
            scope.spawn(|| governed::<ExternalSquid>(setup)),
        ];
        let finish = |run: thread::ScopedJoinHandle<'_, Result<Outcome>>| {
            run.join().map_err(|_| anyhow!("a replay panicked"))?
        };
        [("nginx", nginx), ("Varnish", varnish), ("Squid", squid)]
            .map(|(name, runs)| (name, runs.map(finish)))
    });

    writeln!(out, "{TABLE_HEAD}")?;
    let mut short = Vec::new();
    for (name, [own, governed]) in results {
        let (own, governed) = (own.context(name)?, governed.context(name)?);
        writeln!(
            out,
            "| {name} | its own | {}\n| {name} | `{policy}` | {}",
            own.cells(),
            governed.cells()
        )?;
        if governed.gain_over(&own) < REQUIRED_GAIN_POINTS {
            short.push(name);
        }
    }
    ensure!(
        short.is_empty(),
        "the gain is under {REQUIRED_GAIN_POINTS} points for {}",
        short.join(", ")
    );
    Ok(())
}

fn governed<P: StockProxy>(setup: &Setup<'_>) -> Result<Outcome> {
    let mut rig = Rig::<P>::start(setup.evictd, setup.policy, 2 * setup.trace.cache_size)?;
    rig.configure()?;
    rig.attach(&["--capacity", &setup.trace.cache_size.to_string()])?;
    let outcome = setup
        .trace
        .replay(&mut rig.proxy, &rig.origin, |_| Ok(()))?;
    ensure!(
        rig.stat("fallbacks") == 0,
        "evictd did not choose every victim:\n{}",
        rig.log()
    );
    Ok(outcome)
}

fn stock_varnish(setup: &Setup<'_>) -> Result<Outcome> {
    let origin = Origin::start()?;
    setup.trace.replay(
        &mut Varnish::start(&origin, setup.trace.cache_size)?,
        &origin,
        |_| Ok(()),
    )
}

/// Squid trims once a second, so on average it holds half a second's misses above its watermark.
fn stock_squid(setup: &Setup<'_>) -> Result<Outcome> {
    let origin = Origin::start()?;
    let watermark = setup.trace.cache_size - PACE.missed_bytes_per_second as u64 / 2;
    setup.trace.replay(
        &mut ExternalSquid::start(&origin, watermark)?,
        &origin,
        |_| Ok(()),
    )
}

fn stock_nginx(setup: &Setup<'_>) -> Result<Outcome> {
    let origin = Origin::start()?;
    let mut nginx = Nginx::start(&origin, setup.trace.cache_size)?;
    setup
        .trace
        .replay(&mut nginx, &origin, Nginx::keep_manager_awake)
}
