//! The demo and the replay of the nginx and Varnish modules.

use std::path::Path;
use std::{env, thread};

use anyhow::{Result, anyhow, bail, ensure};
use evictd_testkit::attach::{Nginx, Varnish};
use evictd_testkit::module::{ModuleHost, Rig, Site};
use evictd_testkit::squid::built_evictd;
use evictd_testkit::trial::demo;
use evictd_testkit::trial::real::{TABLE_HEAD, Trace};

const USAGE: &str = "usage: module_trial nginx|varnish demo [TRACE] | replay POLICY [REQUESTS]";

fn main() -> Result<()> {
    let arguments: Vec<_> = env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["nginx", ref trial @ ..] => run::<Nginx>(trial, 9.0),
        ["varnish", ref trial @ ..] => run::<Varnish>(trial, 12.0),
        _ => bail!(USAGE),
    }
}

/// `gain` is the least gain in hit ratio, in points, that the replay must show.
fn run<P: ModuleHost>(trial: &[&str], gain: f64) -> Result<()> {
    let evictd = &built_evictd()?;
    let start = || Rig::<P>::stock(evictd, "lru", demo::CACHE_MB << 20, Site::Plain);
    match *trial {
        ["demo"] => demo::run(None, start),
        ["demo", trace] => demo::run(Some(Path::new(trace)), start),
        ["replay", policy] => replay::<P>(evictd, policy, None, gain),
        ["replay", policy, limit] => replay::<P>(evictd, policy, Some(limit.parse()?), gain),
        _ => bail!(USAGE),
    }
}

fn replay<P: ModuleHost>(
    evictd: &Path,
    policy: &str,
    limit: Option<usize>,
    gain: f64,
) -> Result<()> {
    let trace = Trace::read(limit)?;
    println!("{}\n", trace.summary());
    let mut stock = Rig::<P>::stock(evictd, policy, trace.cache_size, Site::Plain)?;
    let mut rig = Rig::<P>::attached(evictd, policy, trace.cache_size, Site::Plain)?;
    let (own, governed) = thread::scope(|scope| {
        let own = scope.spawn(|| trace.replay(&mut stock.proxy, &stock.origin, P::keep_trimming));
        let governed = trace.replay(&mut rig.proxy, &rig.origin, |_| Ok(()));
        let own = own.join().map_err(|_| anyhow!("a replay panicked"))?;
        anyhow::Ok((own?, governed?))
    })?;
    let name = P::TITLE;
    println!("{TABLE_HEAD}\n| {name} | its own | {}", own.cells());
    println!("| {name} | `{policy}` | {}\n", governed.cells());

    rig.wait_for_agreement()?;
    let [named, kept, fallbacks] = ["evictions", "kept", "fallbacks"].map(|name| rig.stat(name));
    let share = 100.0 * fallbacks as f64 / (named - kept + fallbacks).max(1) as f64;
    println!(
        "evictd named {named} victims and got {kept} back; {fallbacks} fallbacks, {share:.2}%"
    );
    rig.proxy.ensure_unharmed()?;
    ensure!(share < 1.0, "too many fallbacks");
    ensure!(
        governed.gain_over(&own) >= gain,
        "the gain is under {gain} points"
    );
    Ok(())
}
