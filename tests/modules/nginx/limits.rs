//! Each of nginx's reasons to delete.

use std::thread;

use evictd_testkit::module::get;
use fastrand::Rng;

use super::*;

#[test]
fn inactive_objects_go_as_they_do_without_the_module_and_are_no_fallbacks() -> Result<()> {
    let mut rig = configured(POLICY, Site::Plain, |it| it.limits = "inactive=2s".into())?;
    fetch_small(&mut rig)?;
    rig.wait_for_stat("removes", SMALL_OBJECTS)?;
    assert_counts(&rig, 0, SMALL_OBJECTS)?;
    assert_eq!(
        ["objects", "evictions", "fallbacks"].map(|it| rig.stat(it)),
        [0; 3]
    );
    Ok(())
}

#[test]
fn evictd_names_what_goes_for_min_free() -> Result<()> {
    // No disk has this much room, so all has to go.
    let mut rig = configured(POLICY, Site::Plain, |it| {
        it.limits = "min_free=1000000g".into()
    })?;
    fetch_small(&mut rig)?;
    rig.wait_for_trim(0)?;
    rig.wait_for_stat("evictions", SMALL_OBJECTS)?;
    assert_eq!(rig.stat("fallbacks"), 0);
    rig.proxy.ensure_unharmed()
}

/// A keys zone of about 900 nodes, filled with objects that were each asked for `uses` times.
fn with_full_keys_zone(location: &str, uses: u64) -> Result<Rig<Nginx>> {
    let mut rig = configured("lfu", Site::Plain, |nginx| {
        (nginx.keys_zone, nginx.limits) = ("128k", "inactive=30d".into());
        nginx.location += location;
    })?;
    scan(&mut rig, 10_000, uses)?;
    rig.wait_for_log("the keys zone is full")?;
    Ok(rig)
}

/// Asks for 1,200 objects, slowly enough for the cache manager to keep some nodes free.
fn scan(rig: &mut Rig<Nginx>, first_key: u64, uses: u64) -> Result<()> {
    let probe = Object::new(999, 1);
    for first in (first_key..first_key + 1200).step_by(20) {
        let hits = rig.stat("hits");
        rig.wait_until("a tick", |rig| {
            get(&mut rig.proxy.client(), &probe, &[]).is_ok() && rig.stat("hits") > hits
        })?;
        for _ in 0..uses {
            fetch_all(rig, first..first + 20, 1000)?;
        }
    }
    Ok(())
}

#[test]
fn evictd_names_what_goes_from_a_full_keys_zone() -> Result<()> {
    let mut rig = with_full_keys_zone("", 1)?;
    for _ in 0..5 {
        fetch_small(&mut rig)?;
    }
    scan(&mut rig, 20_000, 1)?;
    assert_eq!(fetch_small(&mut rig)?, SMALL_OBJECTS);
    wait_for_same_contents(&rig)?;
    rig.proxy.ensure_unharmed()
}

#[test]
fn counters_of_min_uses_and_objects_share_a_full_keys_zone() -> Result<()> {
    let mut rig = with_full_keys_zone("proxy_cache_min_uses 2;", 2)?;
    let before = file_names(&rig).len();
    scan(&mut rig, 20_000, 1)?;
    wait_for_same_contents(&rig)?;
    let after = file_names(&rig).len();
    assert!(after > before / 2, "{after} of {before} objects are left");

    // Nor do the objects displace the counters: all 150 are still there for a second request.
    let admits = rig.stat("admits");
    fetch_all(&mut rig, 21_050..21_200, 1000)?;
    rig.wait_for_stat("admits", admits + 150)?;
    rig.proxy.ensure_unharmed()
}

#[test]
fn counts_of_min_uses_last_as_long_as_in_stock_nginx() -> Result<()> {
    const TURNOVER: u64 = SIZE / LARGE;
    let mut rig = configured(POLICY, Site::Plain, |nginx| {
        nginx.location += "proxy_cache_min_uses 2;"
    })?;
    let store_all = |rig: &mut Rig<Nginx>, mut keys: Range<u64>| {
        keys.try_for_each(|key| {
            fetch_all(rig, key..key + 1, LARGE)?;
            store(rig, &Object::new(key, LARGE)).and_then(|()| rig.wait_for_trim(SIZE))
        })
    };
    let is_stored_at_once = |rig: &mut Rig<Nginx>, object: &Object| -> Result<bool> {
        rig.fetch(object)?;
        rig.fetch(object)
    };
    // The policy keeps the small objects, so the old end of the queue stands still.
    fetch_small(&mut rig)?;
    fetch_small(&mut rig)?;
    let (old, young) = (Object::new(100, 1000), Object::new(101, 1000));
    rig.fetch(&old)?;
    store_all(&mut rig, 1000..1000 + TURNOVER)?;
    rig.fetch(&young)?;
    store_all(&mut rig, 2000..2000 + TURNOVER / 4)?;
    assert!(!is_stored_at_once(&mut rig, &old)?);
    assert!(is_stored_at_once(&mut rig, &young)?);

    // Stock nginx would still hold an object that evictd has just evicted.
    let huge = Object::new(102, SIZE / 2);
    rig.fetch(&huge)?;
    store(&mut rig, &huge)?;
    rig.wait_for_trim(SIZE)?;
    let fetches = rig.origin.fetches();
    store(&mut rig, &huge)?;
    assert_eq!(rig.origin.fetches(), fetches + 1);
    rig.proxy.ensure_unharmed()
}

#[test]
fn the_counts_stay_right_when_requests_race_with_deletions() -> Result<()> {
    const ROOM: u64 = 8;
    let mut rig = configured(POLICY, Site::Plain, |nginx| {
        nginx.main = "worker_processes 3;".into();
        nginx.limits = format!(
            "inactive=30d manager_files=10000 max_size={}",
            ROOM * 4096 + 4096
        );
    })?;
    let ask = |seed| {
        let (mut client, mut rng) = (rig.proxy.client(), Rng::with_seed(seed));
        (0..4000).try_for_each(|_| get(&mut client, &Object::new(rng.u64(..5 * ROOM), 1000), &[]))
    };
    thread::scope(|scope| {
        let clients = [1, 2, 3].map(|seed| scope.spawn(move || ask(seed)));
        clients.into_iter().try_for_each(|it| it.join().unwrap())
    })?;
    fetch_all(&mut rig, 100..100 + ROOM, 1000)?;
    rig.wait_until("the cache to be just full", |rig| {
        file_names(rig).len() as u64 == ROOM
    })?;
    wait_for_same_contents(&rig)?;
    rig.proxy.ensure_unharmed()
}
