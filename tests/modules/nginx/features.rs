//! The directives that change what a hit or a store is.

use std::{fs, thread};

use evictd_testkit::module::get;
use evictd_testkit::origin::VARY_HEADER;

use super::*;

fn with_location(lines: &str) -> Result<Rig<Nginx>> {
    configured(POLICY, Site::Plain, |nginx| nginx.location += lines)
}

#[test]
fn each_variant_is_an_object_of_its_own() -> Result<()> {
    let mut rig = with_location("")?;
    let object = Object::new(1, 5000).vary();
    for variant in ["a", "b", "c", "c", "a", "b", "b"] {
        get(&mut rig.client, &object, &[(VARY_HEADER, variant)])?;
    }
    assert_counts(&rig, 4, 3)
}

#[test]
fn the_file_through_which_a_variant_is_found_stays_as_long_as_the_variant() -> Result<()> {
    let mut rig = configured("lru", Site::Plain, |_| ())?;
    let object = Object::new(1, 5000).vary();
    let wanted = [(VARY_HEADER, "second")];
    store(&mut rig, &object)?;
    get(&mut rig.client, &object, &wanted)?;
    for first in flood_keys(0).step_by(10) {
        fetch_all(&mut rig, first..first + 10, LARGE)?;
        rig.wait_for_trim(SIZE)?;
        assert!(rig.client.fetch_with(&rig.origin, &object, &wanted)?);
    }
    Ok(())
}

#[test]
fn only_what_is_stored_counts_under_min_uses_bypass_and_no_cache() -> Result<()> {
    let mut rig = with_location(
        "proxy_cache_min_uses 3; proxy_cache_bypass $http_bypass; proxy_no_cache $http_private;",
    )?;
    let (rare, wanted) = (Object::new(1, 5000), Object::new(2, 5000));
    for object in [&rare, &rare, &wanted, &wanted, &wanted, &wanted] {
        rig.fetch(object)?;
    }
    get(&mut rig.client, &rare, &[("Private", "1")])?;
    assert_counts(&rig, 1, 1)?;
    get(&mut rig.client, &wanted, &[("Bypass", "1")])?;
    assert_counts(&rig, 1, 2)
}

#[test]
fn clients_that_wait_for_a_huge_reply_get_it_and_the_hot_set_stays() -> Result<()> {
    let mut rig = configured("auto", Site::Plain, |nginx| {
        nginx.location +=
            "proxy_cache_lock on; proxy_cache_lock_timeout 1m; proxy_cache_lock_age 1m;";
    })?;
    let hot = 0..SIZE * 3 / 4 / LARGE;
    for _ in 0..5 {
        fetch_all(&mut rig, hot.clone(), LARGE)?;
    }
    // The reply is stored long before the waiting clients poll again.
    let (huge, fetches) = (
        Object::new(1000, 2 * SIZE).delay_ms(600),
        rig.origin.fetches(),
    );
    thread::scope(|scope| {
        let clients = [(); 3].map(|()| scope.spawn(|| get(&mut rig.proxy.client(), &huge, &[])));
        clients.into_iter().try_for_each(|it| it.join().unwrap())
    })?;
    assert_eq!(rig.origin.fetches(), fetches + 1);
    rig.wait_for_trim(SIZE)?;
    assert_eq!(fetch_all(&mut rig, hot.clone(), LARGE)?, hot.end);
    rig.proxy.ensure_unharmed()
}

#[test]
fn a_deleted_file_that_open_file_cache_still_has_is_not_counted() -> Result<()> {
    let mut rig = with_location("open_file_cache max=500 inactive=1h; open_file_cache_valid 1h;")?;
    // Until its loader has run, nginx looks for a file even where the zone has no node.
    for _ in 0..3 {
        for key in flood_keys(0) {
            fetch_all(&mut rig, key..key + 1, LARGE)?;
            fetch_all(&mut rig, key..key + 1, LARGE)?;
        }
        rig.wait_for_trim(SIZE)?;
    }
    rig.daemon.run(&["policy", "lru"])?;
    flood(&mut rig, 1)?;
    wait_for_same_contents(&rig)?;
    rig.proxy.ensure_unharmed()
}

#[test]
fn files_that_are_deleted_by_hand_give_up_their_room_whatever_the_policy_thinks_of_them()
-> Result<()> {
    for is_asked_for in [true, false] {
        let mut rig = attached::<Nginx>()?;
        fetch_all(&mut rig, 0..300, 1000)?;
        assert_counts(&rig, 0, 300)?;
        cache_files(&rig.proxy.path("cache"))
            .iter()
            .try_for_each(fs::remove_file)?;
        // A request for one of the files reveals the loss. Otherwise the check at each eviction
        // does.
        match is_asked_for {
            true => store(&mut rig, &Object::new(0, 1000))?,
            false => flood(&mut rig, 0)?,
        }
        wait_for_same_contents(&rig)?;
        assert_eq!(rig.stat("removes"), 300);
        rig.proxy.ensure_unharmed()?;
    }
    Ok(())
}

#[test]
fn background_updates_that_miss_their_slice_suspend_the_module_while_they_are_frequent()
-> Result<()> {
    let rig = configured(POLICY, Site::Plain, |nginx| {
        nginx.location += "slice 64k; proxy_cache_key $uri$slice_range;
            proxy_cache_use_stale updating; proxy_cache_background_update on;";
    })?;
    for (object, words) in [
        (
            Object::new(1, 1000).max_age(1),
            "suspended: stale slices are never refreshed",
        ),
        (Object::new(2, 1000), "no longer suspended"),
    ] {
        rig.wait_until(words, |rig| {
            let mut client = rig.proxy.client();
            (0..100).for_each(|_| _ = client.request("GET", &object.to_string(), &[]));
            rig.proxy.log().contains(words)
        })?;
    }
    rig.proxy.ensure_unharmed()
}

#[test]
fn hits_that_the_module_does_not_see_suspend_it_until_it_sees_them_again() -> Result<()> {
    // The reply to a `post_action` passes no filter.
    let object = Object::new(1, 1000);
    let mut rig = configured(POLICY, Site::Plain, |nginx| {
        nginx.server = format!("location /unseen {{ post_action {object}; return 204; }}");
        nginx.location += "proxy_cache_key $uri;";
    })?;
    store(&mut rig, &object)?;
    for (path, words) in [
        (
            "/unseen",
            "suspended: nginx serves hits that the module does not see",
        ),
        (&object.to_string(), "no longer suspended"),
    ] {
        rig.wait_until(words, |rig| {
            let _ = rig.proxy.client().request("GET", path, &[]);
            rig.proxy.log().contains(words)
        })?;
        rig.wait_until("status to say the same", |rig| {
            let status = rig.daemon.run(&["status"]);
            status.is_ok_and(|it| it.contains("does not see") == (path == "/unseen"))
        })?;
    }
    rig.proxy.ensure_unharmed()
}
