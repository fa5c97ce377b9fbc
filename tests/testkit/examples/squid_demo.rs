//! `make demo` for Squid.

use std::env;
use std::path::Path;

use anyhow::Result;
use evictd_testkit::squid::{Rig, built_evictd};
use evictd_testkit::trial::demo::{self, CACHE_MB};

/// Squid trims once a second. The low water mark leaves room for a second of this demo's misses.
const TRIMMING: &str = "cache_swap_low 70\ncache_swap_high 75";

fn main() -> Result<()> {
    let settings =
        format!("cache_mem 0 MB\ncache_dir ufs {{dir}}/cache {CACHE_MB} 4 4\n{TRIMMING}");
    let trace = env::args_os().nth(1);
    demo::run(trace.as_ref().map(Path::new), || {
        Rig::stock(&built_evictd()?, "lru", &settings)
    })
}
