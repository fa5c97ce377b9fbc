//! `make squid-replay` and `make squid-auto`: a real trace through real Squids, with and without
//! evictd. Fails if a target is missed.

use std::fmt::Write;
use std::path::Path;
use std::{env, fs};

use anyhow::{Context, Result, bail, ensure};
use evictd_testkit::replay::{Pace, Tally};
use evictd_testkit::simulate;
use evictd_testkit::squid::{Rig, STOCK_READ_AHEAD, built_evictd};
use evictd_testkit::trace::{self, Request};
use evictd_testkit::trial::send_to_each;

const TRACE: &str = "bu95-b19.csv.gz";
const REQUESTS: usize = 50_000;
/// Squid trims a directory to this share of its size, once a second.
const LOW_WATER: f64 = 0.9;
/// The reply's headers and Squid's own, in front of each body on disk.
const OVERHEAD_BYTES: u64 = 330;

/// Who evicts.
#[derive(Clone, Copy)]
enum Rule {
    Squid(&'static str),
    Evictd(&'static str),
}
use Rule::{Evictd, Squid};

/// Ratios in percent.
struct Score {
    hits: f64,
    bytes: f64,
    fallbacks: f64,
}

struct Setting {
    requests: Vec<Request>,
    cache_mb: u64,
}

fn main() -> Result<()> {
    let mut requests = trace::read(&trace::folder().join(TRACE))?;
    let cache_mb =
        (trace::unique_bytes(&requests) as f64 / 100.0 / f64::from(1 << 20)).round() as u64;
    requests.truncate(REQUESTS);
    println!(
        "{} requests of {TRACE}; caches of {cache_mb} MB, 1% of its unique bytes",
        requests.len()
    );
    let setting = Setting { requests, cache_mb };
    let met = match env::args().nth(1).as_deref() {
        Some("lppb") => lppb(&setting)?,
        Some("auto") => auto(&setting)?,
        _ => bail!("usage: squid_replay lppb|auto"),
    };
    ensure!(met.iter().all(|&met| met), "a target was missed");
    Ok(())
}

fn lppb(setting: &Setting) -> Result<Vec<bool>> {
    let [disk_lru, disk, memory_lru, _, memory] = setting.race([
        ("disk0", Squid("lru")),
        ("disk0", Evictd("lppb-r2")),
        ("memory", Squid("lru")),
        // Separates the policy's gain from the gain of keeping some memory free.
        ("memory", Evictd("lru")),
        ("memory", Evictd("lppb-r2")),
    ])?;
    Ok(vec![
        judge(
            "disk: points over stock LRU, at least 4",
            disk.hits - disk_lru.hits,
            |gain| gain >= 4.0,
        ),
        judge(
            "memory: points over stock LRU, at least 6",
            memory.hits - memory_lru.hits,
            |gain| gain >= 6.0,
        ),
        judge(
            "fallbacks, under 1%",
            disk.fallbacks.max(memory.fallbacks),
            |share| share < 1.0,
        ),
    ])
}

fn auto(setting: &Setting) -> Result<Vec<bool>> {
    let [gdsf, hits, lfuda, bytes] = setting.race([
        ("disk0", Squid("heap GDSF")),
        ("disk0", Evictd("auto:goal=hits")),
        ("disk0", Squid("heap LFUDA")),
        ("disk0", Evictd("auto:goal=bytes")),
    ])?;
    let simulated = setting.simulate(&built_evictd()?, "auto:goal=hits")?;
    println!("simulated, auto:goal=hits: {simulated:.2}%");
    Ok(vec![
        judge(
            "goal=hits: points from its simulation, within 2",
            hits.hits - simulated,
            |gap| gap.abs() <= 2.0,
        ),
        judge(
            "goal=hits: points over heap GDSF, at least 0",
            hits.hits - gdsf.hits,
            |gain| gain >= 0.0,
        ),
        judge(
            "goal=bytes: points of bytes over heap LFUDA, above 0",
            bytes.bytes - lfuda.bytes,
            |gain| gain > 0.0,
        ),
    ])
}

fn judge(target: &str, figure: f64, is_met: fn(f64) -> bool) -> bool {
    println!(
        "{target}: {figure:.2}, {}",
        if is_met(figure) { "met" } else { "MISSED" }
    );
    is_met(figure)
}

impl Setting {
    fn cache_bytes(&self) -> f64 {
        (self.cache_mb << 20) as f64
    }

    fn race<const N: usize>(&self, entries: [(&str, Rule); N]) -> Result<[Score; N]> {
        let mut tallies = [Tally::default(); N];
        let mut rigs = entries
            .iter()
            .map(|&(cache, rule)| self.start(cache, rule))
            .collect::<Result<Vec<_>>>()?;
        // A second's misses must fit between the low-water mark and a full cache.
        let missed_bytes_per_second = self.cache_bytes() * (1.0 - LOW_WATER) * 0.7;
        let pace = Pace {
            requests_per_second: 1000.0,
            missed_bytes_per_second,
        };
        for requests in self.requests.chunks(5000) {
            send_to_each(&mut rigs, requests, pace, &mut tallies)?;
            eprintln!("{} requests sent", tallies[0].requests);
        }
        println!("cache   evicted by                hit ratio  byte hit ratio  fallbacks");
        let scores = entries
            .iter()
            .zip(rigs.iter().zip(tallies))
            .map(|(&(cache, rule), (rig, tally))| score(cache, rule, rig, tally));
        scores
            .collect::<Result<Vec<_>>>()?
            .try_into()
            .ok()
            .context("a score is missing")
    }

    fn start(&self, cache: &str, rule: Rule) -> Result<Rig> {
        let (own, policy) = match rule {
            Squid(own) => (own, "lru"),
            Evictd(policy) => ("lru", policy),
        };
        let mb = self.cache_mb;
        let settings = match cache {
            "memory" => format!("memory_replacement_policy {own}\ncache_mem {mb} MB"),
            _ => format!(
                "cache_replacement_policy {own}\ncache_mem 0 MB\ncache_dir ufs {{dir}}/cache {mb} 4 4"
            ),
        };
        let mut rig = Rig::stock(
            &built_evictd()?,
            policy,
            &format!("{settings}\n{STOCK_READ_AHEAD}"),
        )?;
        if let Evictd(_) = rule {
            rig.attach()?;
        }
        Ok(rig)
    }

    /// The hit ratio at the low-water mark, with sizes in whole blocks as Squid counts them.
    fn simulate(&self, evictd: &Path, policy: &str) -> Result<f64> {
        let mut text = String::from("time,key,size\n");
        for (time, request) in self.requests.iter().enumerate() {
            writeln!(
                text,
                "{time},{},{}",
                request.key,
                (request.size + OVERHEAD_BYTES).next_multiple_of(4096)
            )?;
        }
        let file = tempfile::Builder::new().suffix(".csv").tempfile()?;
        fs::write(&file, text)?;
        let capacity = (self.cache_bytes() * LOW_WATER).round() as u64;
        Ok(100.0 * simulate::hit_ratio(evictd, file.path(), policy, capacity)?)
    }
}

fn score(cache: &str, rule: Rule, rig: &Rig, tally: Tally) -> Result<Score> {
    let (hits, bytes) = (100.0 * tally.hit_ratio(), 100.0 * tally.byte_hit_ratio());
    let (name, fallbacks, detail) = match rule {
        Squid(own) => (format!("Squid's {own}"), 0.0, String::new()),
        Evictd(policy) => {
            let fallbacks = rig.stat(cache, "fallbacks")?;
            let evictions = rig.stat(cache, "evictions")?;
            let share = 100.0 * fallbacks as f64 / evictions.max(1) as f64;
            (
                format!("evictd's {policy}"),
                share,
                format!("{fallbacks} of {evictions}"),
            )
        }
    };
    println!("{cache:<7} {name:<25} {hits:>8.2}% {bytes:>14.2}%  {detail}");
    Ok(Score {
        hits,
        bytes,
        fallbacks,
    })
}
