//! The plugin in a real Squid, with a real daemon. `cargo build --workspace` must have built it.

mod attaching;
mod costs;
mod events;
mod failures;
mod harm;
mod hits;
mod layout;
mod lifecycle;
mod memory;
mod names;
mod refusals;
mod storm;

use std::fs;
use std::ops::Range;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use evictd_testkit::origin::Object;
use evictd_testkit::process::{run, wait_for};
use evictd_testkit::squid::Rig;

/// Squid trims this to [`TRIMMED_BYTES`], which leaves a test ample room between two trims.
const DISK: &str =
    "cache_mem 0 MB\ncache_dir ufs {dir}/cache 8 2 2\ncache_swap_low 25\ncache_swap_high 30";
const TRIMMED_BYTES: u64 = 2 << 20;
const MEMORY: &str = "cache_mem 4 MB";
const BOTH: &str = "cache_mem 4 MB\ncache_dir aufs {dir}/cache 8 2 2";

const SMALL: Range<u64> = 0..20;

fn evictd() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_evictd"))
}

/// Fetches the objects, and says how many were hits.
fn fetch_all(rig: &mut Rig, keys: Range<u64>, size: u64) -> Result<usize> {
    keys.map(|key| Ok(usize::from(rig.fetch(&Object::new(key, size))?)))
        .sum()
}

fn fetch_small(rig: &mut Rig) -> Result<usize> {
    fetch_all(rig, SMALL, 1000)
}

/// Pushes one and a half times its trimmed size through a [`DISK`], and has Squid trim it in between.
fn flood_disk(rig: &mut Rig, first_key: u64) -> Result<()> {
    for start in [first_key, first_key + 30] {
        fetch_all(rig, start..start + 30, 50_000)?;
        let squid = &rig.squid;
        squid.wait_for("a trim", || {
            squid.disk_bytes(0).is_ok_and(|bytes| bytes < TRIMMED_BYTES)
        })?;
    }
    Ok(())
}

/// A client can have its reply before Squid has stored it, so agreement alone may come too early.
fn agree_on(rig: &Rig, cache: &str, objects: usize) -> Result<()> {
    let what = format!("{objects} objects in {cache}");
    wait_for(&what, || match rig.wait_for_agreement(cache) {
        Ok(count) if count != objects => None,
        outcome => Some(outcome.map(drop)),
    })?
}

fn stock(settings: &str) -> Result<Rig> {
    Rig::stock(evictd(), "lru", settings)
}

/// Loads `library` and returns its new lines in cache.log, once Squid has shown that it still caches.
fn load(rig: &mut Rig, library: &[u8]) -> Result<Vec<String>> {
    let (before, workers) = (rig.squid.log().len(), rig.squid.workers());
    rig.load(library)?;
    fetch_small(rig)?;
    assert!(fetch_small(rig)? > 0);
    assert_eq!(rig.squid.workers(), workers);
    assert_unharmed(rig);
    let log = rig.squid.log();
    let lines = log[before..].lines();
    Ok(lines
        .filter_map(|line| Some(line.split_once("evictd: ")?.1.to_owned()))
        .filter(|line| !line.contains("cannot connect") && !line.contains("not attached yet"))
        .collect())
}

fn load_plugin(rig: &mut Rig) -> Result<Vec<String>> {
    let library = rig.library()?;
    load(rig, &library)
}

/// A module for Squid that runs these C statements when it is loaded.
fn module_that_runs(statements: &str) -> Result<Vec<u8>> {
    let folder = tempfile::tempdir()?;
    let source = format!(
        "#include <sys/resource.h>\n__attribute__((constructor)) static void on_load(void) {{ {statements} }}"
    );
    fs::write(folder.path().join("module.c"), source)?;
    let arguments = ["-shared", "-fPIC", "-o", "module.so", "module.c"];
    run(Command::new("cc").args(arguments).current_dir(&folder))?;
    Ok(fs::read(folder.path().join("module.so"))?)
}

/// Checks that Squid's log shows no crash, and no panic of the plugin.
fn assert_unharmed(rig: &Rig) {
    let log = rig.squid.log();
    for sign in ["FATAL", "assertion failed", "BUG", "evictd: ERROR"] {
        assert!(!log.contains(sign), "{log}");
    }
}
