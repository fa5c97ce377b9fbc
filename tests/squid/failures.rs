use anyhow::Result;
use evictd_testkit::module::Impostor;
use evictd_testkit::process::Signal;

use crate::*;

/// Checks that Squid trims by LRU, and that the daemon governs again once it is back.
fn goes_on_and_recovers(mut rig: Rig, revive: impl FnOnce(&mut Rig) -> Result<()>) -> Result<()> {
    let workers = rig.squid.workers();
    fetch_small(&mut rig)?;
    flood_disk(&mut rig, 100)?;
    assert_eq!(fetch_small(&mut rig)?, 0);

    revive(&mut rig)?;
    rig.wait_for_stat("disk0", "fallbacks", 30)?;
    rig.wait_for_agreement("disk0")?;
    flood_disk(&mut rig, 200)?;
    assert_eq!(fetch_small(&mut rig)?, 20);
    assert_eq!(rig.squid.workers(), workers);
    assert_unharmed(&rig);
    Ok(())
}

#[test]
fn squid_outlasts_an_absent_daemon() -> Result<()> {
    let mut rig = Rig::stock(evictd(), "lppb-r2", DISK)?;
    rig.load_plugin()?;
    rig.wait_for_log("disk0: cannot connect to evictd")?;
    goes_on_and_recovers(rig, |rig| {
        assert_eq!(
            rig.squid.log().matches("disk0: cannot connect").count(),
            1,
            "it is said once"
        );
        rig.daemon.launch()
    })
}

#[test]
fn squid_outlasts_a_killed_daemon() -> Result<()> {
    let mut rig = Rig::attached(evictd(), "lppb-r2", DISK)?;
    rig.daemon.kill();
    goes_on_and_recovers(rig, |rig| rig.daemon.launch())
}

#[test]
fn squid_outlasts_a_stopped_daemon() -> Result<()> {
    let mut rig = Rig::attached(evictd(), "lppb-r2", DISK)?;
    rig.daemon.signal(Signal::STOP)?;
    goes_on_and_recovers(rig, |rig| rig.daemon.signal(Signal::CONT))
}

/// The impostor answers each call for victims with `reply`.
fn outlasts_an_impostor(reply: Vec<u8>) -> Result<()> {
    let mut rig = Rig::stock(evictd(), "lppb-r2", DISK)?;
    let impostor = Impostor::listen(&rig.daemon.socket(), &reply)?;
    rig.load_plugin()?;
    rig.wait_for_log("disk0: connected")?;
    goes_on_and_recovers(rig, |rig| {
        drop(impostor);
        // The fallbacks so far were reported to the impostor, and are lost.
        flood_disk(rig, 1000)?;
        fetch_small(rig)?;
        rig.daemon.launch()
    })
}

#[test]
fn squid_outlasts_a_daemon_that_talks_nonsense() -> Result<()> {
    outlasts_an_impostor(b"VICTIMS 3 -1 \xff\x00\n".repeat(1000))
}

#[test]
fn squid_outlasts_a_daemon_that_names_objects_it_does_not_have() -> Result<()> {
    outlasts_an_impostor(format!("VICTIMS 2 99999999 {} /other\n", "F".repeat(32)).into())
}

#[test]
fn a_full_memory_cache_falls_back_as_well() -> Result<()> {
    let mut rig = Rig::attached(evictd(), "lppb-r2", "cache_mem 1 MB")?;
    rig.daemon.signal(Signal::STOP)?;
    let mut key = 0;
    evictd_testkit::process::wait_until("LRU to take over", || {
        key += 10;
        fetch_all(&mut rig, key..key + 10, 30_000).expect("no request fails");
        rig.squid
            .log()
            .contains("memory: WARNING: evictd names no usable victims")
    })?;
    assert!(rig.squid.holdings("memory")?.bytes <= 1 << 20);
    rig.daemon.signal(Signal::CONT)?;
    rig.wait_for_stat("memory", "fallbacks", 1)?;
    rig.wait_for_agreement("memory")?;
    Ok(())
}

/// Only a debug build of the plugin can be made to panic.
#[cfg(debug_assertions)]
#[test]
fn squid_outlasts_a_panic_in_the_plugin() -> Result<()> {
    for place in ["load", "callback", "purge", "timer"] {
        let mut rig = Rig::stock(evictd(), "lppb-r2", DISK)?;
        rig.squid.stop()?;
        rig.squid.set_variable("EVICTD_PANIC_IN", place);
        rig.squid.launch()?;
        let workers = rig.squid.workers();
        rig.daemon.launch()?;
        rig.load_plugin()?;
        fetch_small(&mut rig)?;
        flood_disk(&mut rig, 100)?;
        assert_eq!(fetch_small(&mut rig)?, 0, "{place}: LRU evicts");
        assert_eq!(fetch_small(&mut rig)?, 20, "{place}: Squid caches on");
        assert_eq!(rig.squid.workers(), workers);
        let log = rig.squid.log();
        assert_eq!(log.matches("met a bug of its own").count(), 1, "{log}");
    }
    Ok(())
}

#[test]
fn an_overflowed_queue_is_repaired_by_a_resync() -> Result<()> {
    let mut rig = Rig::attached(evictd(), "lru", MEMORY)?;
    fetch_small(&mut rig)?;
    rig.wait_for_agreement("memory")?;
    rig.daemon.signal(Signal::STOP)?;
    // On a slow machine the connection may time out first, which must end the same way.
    let gave_up =
        |log: String| log.contains("overflowed; resyncing") || log.contains("did not respond");
    while !gave_up(rig.squid.log()) {
        for _ in 0..100 {
            assert_eq!(fetch_small(&mut rig)?, 20);
        }
    }
    fetch_all(&mut rig, 100..110, 1000)?;
    assert_eq!(
        rig.client
            .request("PURGE", &rig.origin.url(&Object::new(0, 1000)), &[])?
            .status,
        200
    );
    rig.daemon.signal(Signal::CONT)?;
    agree_on(&rig, "memory", 29)?;
    Ok(())
}
