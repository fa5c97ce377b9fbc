mod costs;
mod room;

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use anyhow::Result;
use evictd_protocol::{Query, field};
use evictd_testkit::attach::{StockProxy, Varnish};
use evictd_testkit::module::get;
use evictd_testkit::origin::VARY_HEADER;
use evictd_testkit::process::Signal;

use crate::*;

every_module::test_module!(Varnish);

type Rig = evictd_testkit::module::Rig<Varnish>;

/// A rig whose first listing is complete, so that each later store is an admission.
fn synced(mut rig: Rig) -> Result<Rig> {
    let first = Object::new(u64::MAX, 1);
    rig.attach()?;
    rig.fetch(&first)?;
    rig.wait_for_stat("objects", 1)?;
    Ok(rig)
}

fn shop() -> Result<Rig> {
    synced(Rig::stock(EVICTD, POLICY, SIZE, Site::Elaborate)?)
}

/// Waits until the daemon has `count` objects besides that of [`synced`], and exactly Varnish's
/// bytes.
fn agree_on(rig: &Rig, count: u64) -> Result<()> {
    rig.wait_until(&format!("agreement on {count} objects"), |rig| {
        rig.stat("objects") == count + 1 && rig.stat("bytes") == rig.proxy.stored_bytes()
    })
}

fn threads(rig: &Rig) -> usize {
    let tasks = rig.proxy.pid().map(|pid| format!("/proc/{pid}/task"));
    let tasks = fs::read_dir(tasks.unwrap_or_default())
        .into_iter()
        .flatten();
    let names = tasks.filter_map(|task| fs::read_to_string(task.ok()?.path().join("comm")).ok());
    names.filter(|name| name.starts_with("evictd")).count()
}

#[test]
fn what_is_banned_purged_or_expired_leaves_the_budget() -> Result<()> {
    let mut rig = shop()?;
    fetch_all(&mut rig, 0..300, 5000)?;
    agree_on(&rig, 300)?;
    rig.client.request("BAN", "/42", &[])?;
    agree_on(&rig, 297)?;
    rig.client
        .request("PURGE", &Object::new(1, 5000).to_string(), &[])?;
    agree_on(&rig, 296)?;
    assert_eq!((rig.stat("removes"), rig.stat("fallbacks")), (4, 0));

    let mut rig: Rig = stock()?;
    rig.proxy.vcl = "sub vcl_backend_response { set beresp.grace = 0s; }".into();
    rig.proxy.admin(&["param.set", "shortlived", "0"])?;
    let mut rig = synced(rig)?;
    rig.fetch(&Object::new(1, 5000).max_age(2))?;
    rig.wait_for_stat("removes", 1)?;
    agree_on(&rig, 0)
}

#[test]
fn each_variant_and_each_hash_is_an_object_of_its_own() -> Result<()> {
    let mut rig = shop()?;
    let (hits, object) = (rig.stat("hits"), Object::new(1, 5000).vary().chunked());
    for _ in 0..2 {
        for cookie in ["currency=EUR", "currency=USD"] {
            for variant in ["a", "b", "c"] {
                let headers = [("Cookie", cookie), (VARY_HEADER, variant)];
                get(&mut rig.client, &object, &headers)?;
            }
        }
        agree_on(&rig, 6)?;
    }
    rig.wait_for_stat("hits", hits + 6)?;
    assert_eq!(rig.stat("evictions"), 0);
    Ok(())
}

#[test]
fn the_copies_that_hash_always_miss_hides_are_dropped() -> Result<()> {
    let mut rig = shop()?;
    let object = Object::new(1, LARGE);
    for _ in 0..20 {
        get(&mut rig.client, &object, &[("Cache-Control", "no-cache")])?;
    }
    // A hit names the fetch that it came from.
    let source = |rig: &mut Rig| {
        let reply = rig.client.request("GET", &object.to_string(), &[])?;
        let header = |name| reply.head.header(name);
        let numbers = header("X-Varnish")
            .or(header("X-Vinyl"))
            .unwrap_or_default();
        anyhow::Ok(numbers.split_once(' ').expect("a hit").1.to_owned())
    };
    let newest = source(&mut rig)?;
    agree_on(&rig, 1)?;
    assert_eq!(source(&mut rig)?, newest);
    Ok(())
}

#[test]
fn the_stale_copy_behind_an_error_page_is_served_in_an_outage() -> Result<()> {
    let mut rig: Rig = stock()?;
    // A second client that waits for the fetch has Varnish keep the stale copy. So does this header.
    rig.proxy.vcl = r#"sub vcl_recv { set req.hash_always_miss = req.http.Fail == "yes"; }
        sub vcl_backend_fetch { if (bereq.http.Fail) { return (error(503)); } }
        sub vcl_backend_error { set beresp.ttl = 0.5s; if (bereq.is_bgfetch) { return (abandon); } }
        sub vcl_backend_response { set beresp.ttl = 1ms; set beresp.grace = 1h; }"#
        .into();
    rig.proxy.admin(&["param.set", "shortlived", "0"])?;
    let mut rig = synced(rig)?;
    let page = Object::new(1, LARGE);
    rig.fetch(&page)?;
    agree_on(&rig, 1)?;
    let error = (rig.client).request("GET", &page.to_string(), &[("Fail", "yes")])?;
    assert_eq!(error.status, 503);
    rig.wait_until("the error page to expire", |rig| {
        rig.proxy.counter("MAIN.n_expired").is_ok_and(|it| it > 0)
    })?;
    get(&mut rig.client, &page, &[("Fail", "still")])?;
    agree_on(&rig, 1)
}

#[test]
fn an_esi_page_and_its_fragment_each_save_their_own_bytes() -> Result<()> {
    let mut rig = shop()?;
    let page = format!("/page{}", Object::new(1, LARGE));
    rig.client.request("GET", &page, &[])?;
    agree_on(&rig, 2)?;
    let [hits, bytes] = ["hits", "hit_bytes"].map(|name| rig.stat(name));
    assert!(rig.client.request("GET", &page, &[])?.body.len() as u64 > LARGE);
    rig.wait_for_stat("hits", hits + 2)?;
    let saved = rig.stat("hit_bytes") - bytes;
    assert!((LARGE + 1..LARGE + 100).contains(&saved), "{saved}");
    Ok(())
}

#[test]
fn transient_objects_and_markers_are_left_alone() -> Result<()> {
    let mut rig: Rig = stock()?;
    rig.proxy.vcl = r#"sub vcl_backend_response {
        if (bereq.url ~ "^/object/1/") { set beresp.storage = storage.Transient; }
    }"#
    .into();
    let mut rig = synced(rig)?;
    let (transient, unstored) = (Object::new(1, 4 * LARGE), Object::new(2, LARGE).no_store());
    rig.fetch(&transient)?;
    rig.fetch(&unstored)?;
    flood(&mut rig, 0)?;
    assert!(rig.fetch(&transient)? && !rig.fetch(&unstored)?);
    rig.wait_until("the marker to be found", |rig| {
        rig.proxy
            .counter("MAIN.cache_hitmiss")
            .is_ok_and(|count| count == 1)
    })?;
    rig.wait_for_agreement()?;
    assert_eq!(rig.daemon.caches()?, [Varnish::CACHE]);
    Ok(())
}

/// A stock Varnish that stores every reply in the file storage `disk`.
fn with_a_file_storage(size: u64) -> Result<Rig> {
    let mut rig: Rig = stock()?;
    let path = rig.proxy.path("instance/disk");
    let file = format!("disk=file,{},{size}", path.display());
    (rig.proxy.arguments).extend(["-s", &file, "-s", "endless=malloc"].map(String::from));
    rig.proxy.vcl =
        "sub vcl_backend_response { set beresp.storage = storage.disk; set beresp.grace = 0s; }"
            .into();
    rig.proxy.restart()?;
    Ok(rig)
}

#[test]
fn each_malloc_and_file_storage_is_governed_at_its_own_size() -> Result<()> {
    let mut rig = with_a_file_storage(SIZE / 2)?;
    fetch_small(&mut rig)?;
    rig.attach()?;
    rig.wait_for_log("the storage endless has no size")?;
    let reserve = SIZE / 2 / 8;
    let settle = |rig: &Rig, stores| {
        rig.wait_until("the file to be trimmed and known", |rig| {
            let held = rig.proxy.counter("SMF.disk.g_bytes").unwrap_or(u64::MAX);
            let stat = |name| rig.daemon.stat("varnish:disk", name).unwrap_or(0);
            let waiting = (2 * reserve).min(stat("evicted_bytes"));
            stat("admits") >= stores
                && stat("bytes") <= SIZE / 2 - reserve
                && (stat("bytes")..=stat("bytes") + waiting).contains(&held)
        })
    };
    for key in 100..160 {
        settle(&rig, key - 100)?;
        rig.fetch(&Object::new(key, LARGE))?;
    }
    assert_eq!(fetch_small(&mut rig)?, SMALL_OBJECTS);
    assert_eq!(rig.daemon.caches()?, ["varnish:disk", "varnish:s0"]);
    rig.proxy.ensure_unharmed()
}

/// An origin for the path `/slow`, whose replies a test writes by hand.
struct SlowOrigin(TcpListener);

impl SlowOrigin {
    fn add_to(rig: &mut Rig) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        rig.proxy.vcl += &format!(
            r#"backend slow {{ .host = "127.0.0.1"; .port = "{}"; }}
            sub vcl_backend_fetch {{ if (bereq.url == "/slow") {{ set bereq.backend = slow; }} }}"#,
            listener.local_addr()?.port()
        );
        rig.proxy.reload_unchanged()?;
        Ok(Self(listener))
    }

    /// Returns the client's end and the origin's, once the head of the reply has gone through.
    fn begin(&self, rig: &Rig) -> Result<(TcpStream, TcpStream)> {
        let mut client = TcpStream::connect(rig.proxy.addr())?;
        write!(client, "GET /slow HTTP/1.0\r\nHost: site\r\n\r\n")?;
        let (mut origin, _) = self.0.accept()?;
        write!(
            origin,
            "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\nx",
            LARGE + 1
        )?;
        client.read_exact(&mut [0])?;
        Ok((client, origin))
    }

    fn finish((mut client, mut origin): (TcpStream, TcpStream)) -> Result<(TcpStream, usize)> {
        origin.write_all(&[b'x'; LARGE as usize])?;
        Ok((origin, client.read_to_end(&mut Vec::new())?))
    }
}

#[test]
fn a_fetch_that_began_before_the_module_came_is_found() -> Result<()> {
    let mut rig: Rig = stock()?;
    let fetch = SlowOrigin::add_to(&mut rig)?.begin(&rig)?;
    let rig = synced(rig)?;
    assert_eq!(rig.stat("objects"), 1, "it is still being fetched");
    let _open = SlowOrigin::finish(fetch)?;
    agree_on(&rig, 1)
}

#[test]
fn a_fetch_outlasts_a_flood_and_one_that_breaks_off_leaves_nothing() -> Result<()> {
    let mut rig: Rig = stock()?;
    let slow = SlowOrigin::add_to(&mut rig)?;
    let mut rig = synced(rig)?;
    drop(slow.begin(&rig)?);
    agree_on(&rig, 0)?;
    let fetch = slow.begin(&rig)?;
    fetch_all(&mut rig, flood_keys(0), LARGE)?;
    rig.wait_for_stat("evictions", 1)?;
    assert!(SlowOrigin::finish(fetch)?.1 as u64 > LARGE);
    rig.wait_for_agreement()?;
    rig.proxy.ensure_unharmed()
}

#[test]
fn clients_that_join_a_fetch_are_hits_on_its_object() -> Result<()> {
    let mut rig: Rig = stock()?;
    rig.proxy.vcl = "import blob;
        sub vcl_deliver { set resp.http.Key = blob.encode(HEX, LOWER, req.hash); }"
        .into();
    let slow = SlowOrigin::add_to(&mut rig)?;
    let mut rig = synced(rig)?;
    let (hits, fetch) = (rig.stat("hits"), slow.begin(&rig)?);
    let mut key = String::new();
    for _ in 0..3 {
        let reply = rig.client.request("HEAD", "/slow", &[("Host", "site")])?;
        key = reply.head.header("Key").expect("a key")[..32].into();
    }
    let _open = SlowOrigin::finish(fetch)?;
    rig.wait_for_stat("hits", hits + 3)?;
    agree_on(&rig, 1)?;
    let mut daemon = rig.daemon.inspect(Varnish::CACHE)?;
    let facts = daemon.ask(Query::Explain {
        key: key.as_bytes(),
    })?;
    assert_eq!(field(facts, "refs"), Some("4"), "{facts}");
    Ok(())
}

#[test]
fn retries_restarts_rollbacks_and_error_pages_come_out_right() -> Result<()> {
    let mut rig: Rig = stock()?;
    rig.proxy.vcl = r#"import std;
        sub vcl_backend_fetch { if (bereq.url == "/error") { return (error(200)); } }
        sub vcl_backend_error { set beresp.ttl = 1h; }
        sub vcl_backend_response {
            if (bereq.retries == 0) { std.rollback(bereq); return (retry); }
        }
        sub vcl_hit { if (req.method == "HEAD") { return (synth(200)); } }
        sub vcl_deliver { if (req.restarts == 0 && req.http.Again) { return (restart); } }"#
        .into();
    let mut rig = synced(rig)?;
    let object = Object::new(1, LARGE);
    rig.fetch(&object)?;
    rig.client.request("GET", "/error", &[])?;
    agree_on(&rig, 2)?;
    let [hits, bytes] = ["hits", "hit_bytes"].map(|name| rig.stat(name));
    rig.client.request("HEAD", &object.to_string(), &[])?;
    get(&mut rig.client, &object, &[("Again", "yes")])?;
    // Each of its two lookups is a hit, as in Varnish's own count.
    rig.wait_for_stat("hit_bytes", bytes + 2 * LARGE)?;
    assert_eq!(
        (rig.stat("hits"), rig.stat("hit_bytes")),
        (hits + 2, bytes + 2 * LARGE)
    );
    rig.proxy.ensure_unharmed()
}

#[test]
fn warm_vcls_share_one_attachment_that_ends_with_the_last() -> Result<()> {
    let mut rig: Rig = attached()?;
    let first = rig.proxy.reload()?;
    let second = rig.proxy.reload()?;
    rig.proxy.admin(&["vcl.discard", &first])?;
    assert_eq!(threads(&rig), 2);
    rig.proxy.unload_module()?;
    assert_eq!(threads(&rig), 2, "one is still warm");
    for _ in 0..2 {
        rig.proxy.admin(&["vcl.state", &second, "cold"])?;
        rig.wait_until("the threads to end", |rig| threads(rig) == 0)?;
        rig.proxy.admin(&["vcl.state", &second, "warm"])?;
        rig.wait_until("the threads to start", |rig| threads(rig) == 2)?;
    }
    rig.proxy.admin(&["vcl.use", &second])?;
    fetch_small(&mut rig)?;
    flood(&mut rig, 0)?;
    assert_eq!(fetch_small(&mut rig)?, SMALL_OBJECTS);
    rig.proxy.ensure_unharmed()
}

#[test]
fn a_module_that_sees_no_deliveries_is_suspended_and_says_so() -> Result<()> {
    let mut rig: Rig = attached()?;
    let working = rig.proxy.preamble.clone();
    for preamble in [
        "",
        &format!("sub vcl_deliver {{ return (deliver); }}\n{working}"),
    ] {
        let said = rig.proxy.log().matches("does not call the module").count();
        rig.proxy.preamble = preamble.into();
        rig.proxy.reload()?;
        rig.fetch(&Object::new(100 + said as u64, 1))?;
        rig.wait_until("the module to stand aside", |rig| {
            rig.proxy.log().matches("does not call the module").count() > said
        })?;
        let evictions = rig.stat("evictions");
        flood_ungoverned(&mut rig, said as u64)?;
        assert_eq!(rig.stat("evictions"), evictions);

        rig.proxy.preamble.clone_from(&working);
        rig.proxy.reload()?;
        fetch_small(&mut rig)?;
        rig.wait_for_trim(Varnish::trimmed_bytes(SIZE))?;
        rig.wait_for_agreement()?;
    }
    Ok(())
}

#[test]
fn a_module_that_hears_of_no_hits_is_suspended_until_it_does() -> Result<()> {
    let mut rig: Rig = attached()?;
    let working = rig.proxy.preamble.clone();
    let early_return = "sub vcl_deliver { if (obj.hits > 0) { return (deliver); } }";
    for (preamble, line) in [
        (
            format!("{early_return}\n{working}"),
            "suspended: Varnish counts hits",
        ),
        (working, "no longer suspended"),
    ] {
        rig.proxy.preamble = preamble;
        rig.proxy.reload_unchanged()?;
        rig.wait_until(line, |rig| {
            let _ = (0..10).try_for_each(|_| get(&mut rig.proxy.client(), &Object::new(1, 1), &[]));
            rig.proxy.log().contains(line)
        })?;
        rig.wait_until("status to agree with the log", |rig| {
            let status = rig.daemon.run(&["status"]).unwrap_or_default();
            status.contains("Varnish counts hits") == line.starts_with("suspended")
        })?;
    }
    Ok(())
}

#[test]
fn listings_amid_hits_bans_and_evictions_end_with_the_same_contents() -> Result<()> {
    let mut rig = Rig::stock(EVICTD, "auto", 4 << 20, Site::Elaborate)?;
    rig.proxy.admin(&["param.set", "lru_interval", "0"])?;
    let fill = |nth: u64| {
        let mut client = rig.proxy.client();
        (0..1500).try_for_each(|key| get(&mut client, &Object::new(4 * key + nth, 10), &[]))
    };
    thread::scope(|scope| {
        let fillers = [0, 1, 2, 3].map(|nth| scope.spawn(move || fill(nth)));
        fillers
            .into_iter()
            .try_for_each(|filler| filler.join().expect("no panic"))
    })?;
    let mut load = rig.start_load(4000);
    rig.attach()?;
    for _ in 0..3 {
        rig.wait_for_stat("evictions", 100)?;
        rig.daemon.launch()?;
    }
    rig.wait_for_stat("evictions", 100)?;
    load.stop()?;
    // The victims that still wait are given back.
    rig.set_mode("watch")?;
    rig.wait_until("close agreement", |rig| {
        rig.stat("bytes").abs_diff(rig.proxy.stored_bytes()) <= rig.size / 1000
    })?;
    rig.proxy.ensure_unharmed()
}

#[test]
fn a_restarted_child_gets_its_cache_back() -> Result<()> {
    let mut rig = synced(stock()?)?;
    fetch_small(&mut rig)?;
    agree_on(&rig, SMALL_OBJECTS)?;
    rig.proxy.admin(&["stop"])?;
    rig.proxy.admin(&["start"])?;
    rig.wait_until("the lost objects to go", |rig| rig.stat("objects") == 0)?;
    assert_eq!(rig.daemon.caches()?, [Varnish::CACHE]);
    assert!(!rig.proxy.log().contains("Panic"), "{}", rig.proxy.log());
    Ok(())
}

/// Only a debug build of the module can be made to panic.
#[cfg(debug_assertions)]
#[test]
fn varnish_outlasts_a_panic_on_each_kind_of_thread() -> Result<()> {
    for place in ["listing", "hit", "store", "departure", "allocation"] {
        let mut rig: Rig = stock()?;
        let variables = [("EVICTD_PANIC_IN", place), ("RUST_BACKTRACE", "1")];
        let variables = variables.map(|(name, value)| (name, value.into()));
        rig.proxy.environment.extend(variables);
        rig.proxy.restart()?;
        fetch_small(&mut rig)?;
        rig.daemon.launch()?;
        rig.load_module()?;
        match place {
            "listing" => rig.wait_for_log("evictd: ERROR")?,
            _ => rig.wait_for_stat("objects", SMALL_OBJECTS)?,
        }
        assert_eq!(fetch_small(&mut rig)?, SMALL_OBJECTS);
        fetch_all(&mut rig, 100..110, 1000)?;
        match place {
            "allocation" => flood_ungoverned(&mut rig, 1)?,
            _ => drop(rig.proxy.admin(&["ban", "obj.status == 200"])?),
        }
        rig.wait_for_log("evictd: ERROR")?;
        rig.wait_until("the threads to end", |rig| threads(rig) == 0)?;
        flood_ungoverned(&mut rig, 0)?;
        rig.proxy.unload_module()?;
        assert_eq!(rig.proxy.counter("MGT.child_start")?, 1, "{place}");
    }
    Ok(())
}

#[test]
fn a_ban_of_more_objects_than_the_queue_holds_needs_no_resync() -> Result<()> {
    const OBJECTS: u64 = 40_000;
    let mut rig = Rig::stock(EVICTD, "lru", 8 * SIZE, Site::Plain)?;
    // Varnish makes the objects itself, which is quicker than the origin.
    rig.proxy.vcl = "sub vcl_backend_fetch { return (error(200)); }
        sub vcl_backend_error { set beresp.ttl = 1h; return (deliver); }"
        .into();
    rig.proxy
        .admin(&["param.set", "ban_lurker_batch", "100000"])?;
    rig.proxy.reload_unchanged()?;
    for key in 0..OBJECTS {
        rig.client.request("GET", &format!("/{key}"), &[])?;
    }
    rig.attach()?;
    rig.wait_for_stat("objects", OBJECTS)?;
    rig.proxy.admin(&["ban", "obj.status == 200"])?;
    rig.wait_until("the objects to go", |rig| rig.stat("objects") == 0)?;
    assert_eq!(rig.stat("removes"), OBJECTS, "{}", rig.proxy.log());
    Ok(())
}
