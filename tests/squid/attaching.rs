use std::fs;

use anyhow::Result;
use evictd_testkit::process::wait_until;
use evictd_testkit::squid::Squid;

use crate::*;

#[test]
fn stock_squid_loses_the_small_objects_that_evictd_keeps() -> Result<()> {
    let mut rig = Rig::stock(evictd(), "lppb-r2", DISK)?;
    fetch_small(&mut rig)?;
    flood_disk(&mut rig, 100)?;
    assert_eq!(fetch_small(&mut rig)?, 0);

    let (workers, held) = (rig.squid.workers(), rig.squid.holdings("disk0")?.keys.len());
    rig.attach()?;
    assert!(
        rig.wait_for_agreement("disk0")? >= held - 2,
        "the cache is adopted"
    );
    flood_disk(&mut rig, 200)?;
    assert_eq!(fetch_small(&mut rig)?, 20);
    assert_eq!(rig.squid.workers(), workers);
    rig.wait_for_agreement("disk0")?;
    assert_unharmed(&rig);
    Ok(())
}

#[test]
fn the_memory_cache_is_governed_too() -> Result<()> {
    let mut rig = Rig::attached(evictd(), "lppb-r2", MEMORY)?;
    fetch_small(&mut rig)?;
    // Twice the cache, one at a time: Squid itself would admit one a second once it is full.
    for key in 100..260 {
        rig.fetch(&Object::new(key, 50_000))?;
        rig.squid.wait_for_memory_trim(4 << 20)?;
    }
    assert_eq!(fetch_small(&mut rig)?, 20);
    assert!(rig.fetch(&Object::new(259, 50_000))?);
    rig.wait_for_stat("memory", "evictions", 60)?;
    rig.wait_for_agreement("memory")?;
    assert_unharmed(&rig);
    Ok(())
}

#[test]
fn a_large_memory_cache_is_trimmed_in_batches() -> Result<()> {
    let mut rig = Rig::attached(evictd(), "lppb-r2", "cache_mem 40 MB")?;
    fetch_small(&mut rig)?;
    fetch_all(&mut rig, 100..400, 200_000)?;
    rig.wait_for_stat("memory", "evictions", 1)?;
    rig.wait_for_agreement("memory")?;
    assert_eq!(fetch_small(&mut rig)?, 20);
    Ok(())
}

#[test]
fn a_swap_changes_what_squid_deletes() -> Result<()> {
    let mut rig = Rig::attached(evictd(), "lppb-r2", DISK)?;
    fetch_small(&mut rig)?;
    flood_disk(&mut rig, 100)?;
    assert_eq!(fetch_small(&mut rig)?, 20);
    rig.daemon.run(&["policy", "lru"])?;
    flood_disk(&mut rig, 200)?;
    assert_eq!(fetch_small(&mut rig)?, 0);
    assert!(rig.stat("disk0", "evictions")? >= 80);
    Ok(())
}

#[test]
fn each_kind_of_directory_is_a_cache_of_its_own() -> Result<()> {
    let dirs =
        ["ufs", "aufs", "diskd"].map(|kind| format!("cache_dir {kind} {{dir}}/{kind} 2 2 2\n"));
    let settings = format!(
        "{MEMORY}\nstore_dir_select_algorithm round-robin\ncache_swap_low 20\n{}",
        dirs.concat()
    );
    let mut rig = Rig::attached(evictd(), "lru", &settings)?;
    fetch_all(&mut rig, 0..90, 30_000)?;
    for cache in ["disk0", "disk1", "disk2"] {
        rig.wait_for_stat(cache, "evictions", 1)?;
        assert!(rig.wait_for_agreement(cache)? > 0);
    }
    rig.wait_for_agreement("memory")?;
    assert_unharmed(&rig);
    Ok(())
}

#[test]
fn each_smp_worker_has_its_own_caches() -> Result<()> {
    if !evictd_testkit::squid::can_run_smp() {
        return Ok(());
    }
    let settings = "workers 2\nmemory_cache_shared off\ncache_mem 4 MB\ncache_dir ufs {dir}/cache${process_number} 8 2 2";
    let rig = Rig::attached(evictd(), "lru", settings)?;
    for key in 0..40 {
        rig.squid
            .client()
            .fetch(&rig.origin, &Object::new(key, 1000))?;
    }
    for medium in ["memory", "disk0"] {
        let objects = |kid| rig.stat(&format!("kid{kid}:{medium}"), "objects").ok();
        wait_until("both workers to report", || {
            objects(1).zip(objects(2)).is_some_and(|(a, b)| a + b == 40)
        })?;
    }
    assert_eq!(rig.daemon.caches()?.len(), 4);
    Ok(())
}

#[test]
fn the_mode_file_switches_a_running_squid() -> Result<()> {
    let mut rig = Rig::stock(evictd(), "lppb-r2", DISK)?;
    let switch = rig.squid.dir().join("evictd.mode");
    fs::write(&switch, "watch\n")?;
    rig.attach()?;
    fetch_small(&mut rig)?;
    flood_disk(&mut rig, 100)?;
    assert_eq!(fetch_small(&mut rig)?, 0, "Squid evicts by its own LRU");
    rig.wait_for_agreement("disk0")?;
    assert_eq!(rig.stat("disk0", "fallbacks")?, 0);

    fs::write(&switch, "govern\n")?;
    rig.wait_for_log("disk0: connected; evictd chooses the victims")?;
    flood_disk(&mut rig, 200)?;
    assert_eq!(fetch_small(&mut rig)?, 20);

    fs::write(&switch, "wacth\n")?;
    rig.wait_for_log("says \"wacth\", not govern, watch or off; Squid evicts by LRU")?;
    fs::write(&switch, "off\n")?;
    rig.wait_for_log("disk0: switched off")?;
    flood_disk(&mut rig, 300)?;
    assert_eq!(fetch_small(&mut rig)?, 0);
    Ok(())
}

#[test]
fn a_relative_configuration_finds_the_files_beside_it() -> Result<()> {
    let mut rig = stock("coredump_dir /")?;
    rig.squid.stop()?;
    rig.squid.name_config_relatively();
    rig.squid.add_plugin(&rig.library()?)?;
    fs::write(rig.squid.dir().join("evictd.mode"), "off\n")?;
    rig.squid.launch()?;
    rig.wait_for_log("memory: switched off")?;

    rig.squid.stop()?;
    fs::write(rig.squid.dir().join("evictd.layout"), "nonsense")?;
    rig.squid.launch()?;
    rig.wait_for_log("evictd.layout: line 1")
}

#[test]
fn a_first_directory_that_a_reconfigure_adds_is_measured_and_governed() -> Result<()> {
    let mut rig = Rig::attached(evictd(), "lppb-r2", "cache_mem 0 MB")?;
    // Squid makes the folders of a new directory only when it is asked to.
    let made = Squid::start(DISK)?;
    let folder = made.dir().join("cache");
    let moved = rig.squid.dir().join("cache");
    fs::rename(folder, &moved)?;
    drop(made);
    rig.squid.add_setting(DISK);
    rig.squid.reconfigure()?;
    rig.wait_for_log("disk0: connected")?;
    fetch_small(&mut rig)?;
    flood_disk(&mut rig, 100)?;
    assert_eq!(fetch_small(&mut rig)?, 20);
    assert_unharmed(&rig);
    Ok(())
}

#[test]
fn the_plugins_thread_takes_no_signals() -> Result<()> {
    let rig = Rig::attached(evictd(), "lru", MEMORY)?;
    let threads = fs::read_dir(format!("/proc/{}/task", rig.squid.workers()[0]))?;
    let mut statuses = threads.flat_map(|thread| fs::read_to_string(thread?.path().join("status")));
    let status = statuses
        .find(|status| status.starts_with("Name:\tevictd"))
        .expect("the thread");
    let blocked = status
        .lines()
        .find_map(|line| line.strip_prefix("SigBlk:\t"))
        .expect("its mask");
    // All of the standard signals but SIGKILL and SIGSTOP, and the two faults that qemu keeps for itself.
    assert_eq!(u64::from_str_radix(blocked, 16)? & 0x7fff_fbbf, 0x7ffb_fabf);
    Ok(())
}
