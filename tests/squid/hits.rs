//! What counts as a hit, and what it is worth.

use std::fs::{self, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::thread;

use anyhow::Result;
use evictd_testkit::origin::VARY_HEADER;

use crate::*;

const ROOMY_DISK: &str =
    "cache_mem 0 MB\nmaximum_object_size 40 MB\ncache_dir aufs {dir}/cache 100 2 2";
const ROOMY_MEMORY: &str = "cache_mem 64 MB\nmaximum_object_size_in_memory 4 MB";

/// Stores an object, whose admission reaches the daemon after all earlier events.
fn flush(rig: &mut Rig, cache: &str) -> Result<()> {
    for key in [9000, 9001] {
        let admits = rig.stat(cache, "admits")?;
        rig.fetch(&Object::new(key + 2 * admits, 10))?;
        rig.wait_for_stat(cache, "admits", admits + 1)?;
    }
    Ok(())
}

/// Sends whole, range, HEAD and conditional requests for stored objects, and returns their body bytes.
fn send_mix(rig: &Rig, objects: &[Object], seed: u64) -> Result<u64> {
    let (mut random, mut client) = (fastrand::Rng::with_seed(seed), rig.squid.client());
    let mut bytes = 0;
    for _ in 0..100 {
        let object = &objects[random.usize(..objects.len())];
        let start = random.u64(..object.size - 2000);
        let range = format!("bytes={start}-{}", start + 1999);
        let etag = format!("\"{}\"", object.key);
        let (method, header, status) = match random.u8(..6) {
            0 => ("GET", None, 200),
            1 => ("HEAD", None, 200),
            2 => ("GET", Some(("If-None-Match", &*etag)), 304),
            3 => ("GET", Some(("If-None-Match", "\"other\"")), 200),
            // Squid serves no ranges of a reply that came without a length.
            _ if object.chunked => ("GET", None, 200),
            _ => ("GET", Some(("Range", &*range)), 206),
        };
        let response = client.request(method, &rig.origin.url(object), header.as_slice())?;
        assert_eq!(response.status, status);
        bytes += response.body.len() as u64;
    }
    Ok(bytes)
}

/// The difference between the daemon's `hit_bytes` and what `clients` got.
fn error_of_hit_bytes(rig: &mut Rig, cache: &str, clients: u64) -> Result<f64> {
    let objects = [
        Object::new(1, 3_000_000),
        Object::new(2, 200_000).chunked(),
        Object::new(3, 500_000).vary(),
        Object::new(4, 5000),
    ];
    for object in &objects {
        rig.fetch(object)?;
    }
    agree_on(rig, cache, 5)?;
    let (fetches, shared) = (rig.origin.fetches(), &*rig);
    let got: u64 = thread::scope(|scope| {
        let (objects, seeds) = (&objects, 0..clients);
        let start = |seed| scope.spawn(move || send_mix(shared, objects, seed));
        let clients: Vec<_> = seeds.map(start).collect();
        let bytes = clients.into_iter().map(|it| it.join().expect("no panic"));
        bytes.sum::<Result<u64>>()
    })?;
    assert_eq!(rig.origin.fetches(), fetches);
    rig.wait_for_stat(cache, "hits", 100 * clients)?;
    flush(rig, cache)?;
    assert_eq!(rig.stat(cache, "hits")?, 100 * clients);
    let reported = rig.stat(cache, "hit_bytes")?;
    println!("{cache}: clients got {got} bytes, and hit_bytes is {reported}");
    assert_unharmed(rig);
    Ok((reported as f64 / got as f64 - 1.0).abs())
}

#[test]
fn hit_bytes_are_what_the_clients_got() -> Result<()> {
    for (cache, settings) in [("disk0", ROOMY_DISK), ("memory", ROOMY_MEMORY)] {
        let mut rig = Rig::attached(evictd(), "lru", settings)?;
        let error = error_of_hit_bytes(&mut rig, cache, 4)?;
        assert!(error < 0.002, "{cache}: {error}");
    }
    Ok(())
}

/// After a helper's answer, Squid does not know which transaction it is working on.
#[test]
fn hit_bytes_are_known_behind_a_helper_too() -> Result<()> {
    let mut rig = Rig::attached(evictd(), "lru", ROOMY_DISK)?;
    let helper = rig.squid.dir().join("helper");
    fs::write(&helper, "#!/bin/sh\nwhile read -r _; do echo ERR; done\n")?;
    fs::set_permissions(&helper, Permissions::from_mode(0o755))?;
    rig.squid.add_setting("store_id_program {dir}/helper");
    rig.squid.reconfigure()?;
    let error = error_of_hit_bytes(&mut rig, "disk0", 4)?;
    assert!(error < 0.02, "{error}");
    Ok(())
}

#[test]
fn a_download_that_is_broken_off_counts_as_far_as_it_went() -> Result<()> {
    let mut rig = Rig::attached(evictd(), "lru", ROOMY_DISK)?;
    let huge = Object::new(1, 39 << 20);
    rig.fetch(&huge)?;
    agree_on(&rig, "disk0", 1)?;
    rig.begin_reading(&huge)?.read_exact(&mut [0; 100_000])?;
    rig.wait_for_stat("disk0", "hits", 1)?;
    let bytes = rig.stat("disk0", "hit_bytes")?;
    assert!((90_000..huge.size / 2).contains(&bytes), "{bytes}");
    Ok(())
}

#[test]
fn a_client_that_shares_a_fetch_has_a_hit() -> Result<()> {
    let mut rig = Rig::attached(evictd(), "lru", ROOMY_DISK)?;
    let huge = Object::new(1, 30 << 20);
    let first = rig.begin_reading(&huge)?;
    rig.squid.wait_for("the file to be begun", || {
        (rig.squid.report("objects")).is_ok_and(|it| it.contains("SWAPOUT_WRITING"))
    })?;
    let second = rig.begin_reading(&huge)?;
    thread::scope(|scope| {
        for mut reader in [first, second] {
            scope.spawn(move || io::copy(&mut reader, &mut io::sink()));
        }
    });
    assert_eq!(rig.origin.fetches(), 1);
    rig.wait_for_stat("disk0", "hits", 1)?;
    flush(&mut rig, "disk0")?;
    assert_eq!(rig.stat("disk0", "hit_bytes")?, huge.size);
    Ok(())
}

#[test]
fn a_marker_a_purge_a_new_body_and_a_revalidation_are_no_hits() -> Result<()> {
    let mut rig = Rig::attached(evictd(), "lru", BOTH)?;
    let Rig { client, origin, .. } = &mut rig;
    for variant in ["a", "b", "c"] {
        client.fetch_with(
            origin,
            &Object::new(1, 5000).vary(),
            &[(VARY_HEADER, variant)],
        )?;
    }
    let purged = Object::new(2, 5000);
    client.fetch(origin, &purged)?;
    assert_eq!(
        client.request("PURGE", &origin.url(&purged), &[])?.status,
        200
    );
    for _ in 0..5 {
        assert!(!client.fetch(origin, &Object::new(3, 5000).changing())?);
    }
    let revalidated = Object::new(4, 7000);
    client.fetch(origin, &revalidated)?;
    agree_on(&rig, "disk0", 6)?;
    let Rig { client, origin, .. } = &mut rig;
    client.fetch_with(origin, &revalidated, &[("Cache-Control", "max-age=0")])?;
    assert!(client.fetch(origin, &revalidated)?);
    for cache in ["memory", "disk0"] {
        rig.wait_for_stat(cache, "hits", 1)?;
        flush(&mut rig, cache)?;
        let counted = (rig.stat(cache, "hits")?, rig.stat(cache, "hit_bytes")?);
        assert_eq!(counted, (1, 7000), "{cache}");
    }
    Ok(())
}

#[test]
fn the_marker_of_a_popular_variant_stays() -> Result<()> {
    let mut rig = Rig::attached(evictd(), "lru", "cache_mem 1 MB")?;
    let varying = Object::new(1, 5000).vary();
    rig.fetch(&varying)?;
    for key in 100..200 {
        rig.fetch(&Object::new(key, 20_000))?;
        // An overfull Squid would drop the next object itself, and leave the daemon nothing to choose.
        rig.squid.wait_for_memory_trim(1 << 20)?;
        assert!(rig.fetch(&varying)?, "after {key}");
    }
    rig.wait_for_stat("memory", "evictions", 40)
}
