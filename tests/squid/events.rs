use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Context, Result};
use evictd_protocol::{Query, field};
use evictd_testkit::origin::VARY_HEADER;
use evictd_testkit::process::wait_until;
use evictd_testkit::squid::STOCK_READ_AHEAD;

use crate::*;

/// A fact about the only object in the cache.
fn explain(rig: &Rig, cache: &str, name: &str) -> Result<f64> {
    agree_on(rig, cache, 1)?;
    let key = rig.squid.holdings(cache)?.keys.remove(0);
    let mut client = rig.daemon.inspect(&rig.cache_name(cache))?;
    let facts = client.ask(Query::Explain {
        key: key.as_bytes(),
    })?;
    Ok(field(facts, name)
        .with_context(|| format!("no {name} in {facts}"))?
        .parse()?)
}

#[test]
fn hits_are_counted_exactly() -> Result<()> {
    let mut rig = Rig::attached(evictd(), "lru", BOTH)?;
    fetch_small(&mut rig)?;
    agree_on(&rig, "memory", 20)?;
    assert_eq!(fetch_small(&mut rig)? + fetch_small(&mut rig)?, 40);
    // A reload looks the old version up, but is no hit. Nor is a reply that is not stored.
    assert!(!rig.client.fetch_with(
        &rig.origin,
        &Object::new(0, 1000),
        &[("Cache-Control", "no-cache")]
    )?);
    rig.fetch(&Object::new(50, 1000).no_store())?;
    rig.fetch(&Object::new(51, 1000))?;
    for cache in ["memory", "disk0"] {
        agree_on(&rig, cache, 21)?;
        rig.wait_for_stat(cache, "hits", 40)?;
        assert_eq!(
            (rig.stat(cache, "hits")?, rig.stat(cache, "admits")?),
            (40, 22),
            "{cache}"
        );
    }
    Ok(())
}

#[test]
fn a_chunked_reply_has_its_true_size_and_latency() -> Result<()> {
    let mut rig = Rig::attached(evictd(), "lru", BOTH)?;
    let started = Instant::now();
    rig.fetch(&Object::new(1, 300_000).chunked().delay_ms(250))?;
    let waited_ms = started.elapsed().as_secs_f64() * 1000.0;
    for cache in ["memory", "disk0"] {
        assert_eq!(explain(&rig, cache, "size")?, 303_104.0);
        let latency_ms = explain(&rig, cache, "latency")?;
        assert!(
            (200.0..=waited_ms + 50.0).contains(&latency_ms),
            "{cache}: {latency_ms} ms"
        );
    }
    Ok(())
}

#[test]
fn a_store_brings_its_origin() -> Result<()> {
    let mut rig = Rig::attached(evictd(), "lru", BOTH)?;
    rig.daemon.age_by_origin_alone()?;
    // Objects found by the first listing have no origin, so each attempt stores a new one.
    let mut key = 0;
    wait_until("a count to be cut with its origin's", || {
        key += 1;
        (0..3).all(|_| rig.fetch(&Object::new(key, 1000)).is_ok())
            && ["memory", "disk0"]
                .iter()
                .all(|cache| rig.stat(cache, "aged").is_ok_and(|aged| aged > 0))
    })
}

#[test]
fn a_slow_client_adds_nothing_to_the_latency() -> Result<()> {
    const STALL: Duration = Duration::from_secs(4);
    let settings = format!(
        "{STOCK_READ_AHEAD}\ncache_mem 100 MB\nmaximum_object_size_in_memory 40 MB\n\
        maximum_object_size 40 MB\ncache_dir ufs {{dir}}/cache 100 2 2"
    );
    let mut rig = Rig::attached(evictd(), "lru", &settings)?;
    let started = Instant::now();
    let mut reader = rig.begin_reading(&Object::new(1, 12 << 20).delay_ms(250))?;
    thread::sleep(STALL);
    io::copy(&mut reader, &mut io::sink())?;
    // The socket fills during the stall, which on a loaded machine takes a while.
    let at_most_ms = (started.elapsed() - STALL / 2).as_secs_f64() * 1000.0;
    // The cache manager cannot list its objects with the stock setting.
    rig.squid.add_setting("read_ahead_gap 4 MB");
    rig.squid.reconfigure()?;
    for cache in ["memory", "disk0"] {
        let latency_ms = explain(&rig, cache, "latency")?;
        assert!(
            (200.0..=at_most_ms).contains(&latency_ms),
            "{cache}: {latency_ms} ms"
        );
    }
    Ok(())
}

#[test]
fn variants_purges_and_revalidations_keep_the_contents_equal() -> Result<()> {
    let mut rig = Rig::attached(evictd(), "lru", BOTH)?;
    let varying = Object::new(1, 5000).vary();
    for (variant, is_hit) in [("a", false), ("b", false), ("a", true), ("b", true)] {
        assert_eq!(
            rig.client
                .fetch_with(&rig.origin, &varying, &[(VARY_HEADER, variant)])?,
            is_hit
        );
    }
    // Two variants and their marker.
    agree_on(&rig, "disk0", 3)?;

    let purged = Object::new(2, 5000);
    rig.fetch(&purged)?;
    agree_on(&rig, "disk0", 4)?;
    assert_eq!(
        rig.client
            .request("PURGE", &rig.origin.url(&purged), &[])?
            .status,
        200
    );
    agree_on(&rig, "disk0", 3)?;

    let revalidated = Object::new(3, 5000);
    rig.fetch(&revalidated)?;
    rig.client
        .fetch_with(&rig.origin, &revalidated, &[("Cache-Control", "max-age=0")])?;
    agree_on(&rig, "disk0", 4)?;
    agree_on(&rig, "memory", 4)?;
    assert_unharmed(&rig);
    Ok(())
}

const HUGE: &str = "cache_mem 0 MB\nmaximum_object_size 40 MB\ncache_dir ufs {dir}/cache 100 2 2";

#[test]
fn a_locked_victim_stays_and_holds_up_no_other() -> Result<()> {
    let mut rig = Rig::attached(evictd(), "size", &format!("{HUGE}\ncache_swap_low 31"))?;
    let huge = Object::new(1, 30 << 20);
    rig.fetch(&huge)?;
    rig.wait_for_agreement("disk0")?;
    let mut reader = rig.begin_reading(&huge)?;
    fetch_all(&mut rig, 10..20, 300_000)?;
    rig.squid.wait_for("a trim", || {
        rig.squid.disk_bytes(0).is_ok_and(|bytes| bytes < 31 << 20)
    })?;
    assert!(rig.squid.disk_bytes(0)? > huge.size);
    assert!(io::copy(&mut reader, &mut io::sink())? > huge.size);
    assert!(rig.fetch(&huge)?);
    rig.wait_for_agreement("disk0")?;
    assert_unharmed(&rig);
    Ok(())
}

#[test]
fn an_object_released_while_it_is_read_leaves_under_its_own_key() -> Result<()> {
    let mut rig = Rig::attached(evictd(), "lru", HUGE)?;
    let huge = Object::new(1, 30 << 20);
    rig.fetch(&huge)?;
    rig.wait_for_agreement("disk0")?;

    let reader = rig.begin_reading(&huge)?;
    rig.client
        .fetch_with(&rig.origin, &huge, &[("Cache-Control", "no-cache")])?;
    rig.wait_for_stat("disk0", "admits", 2)?;
    drop(reader);
    // Removing the old version must not remove the new one.
    agree_on(&rig, "disk0", 1)?;

    let reader = rig.begin_reading(&huge)?;
    assert_eq!(
        rig.client
            .request("PURGE", &rig.origin.url(&huge), &[])?
            .status,
        200
    );
    drop(reader);
    agree_on(&rig, "disk0", 0)?;
    Ok(())
}
