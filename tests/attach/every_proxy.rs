//! What all three adapters promise.

use anyhow::Result;
use evictd_protocol::{Query, field};
use evictd_testkit::attach::{ExternalSquid, Nginx, Rig, StockProxy, Varnish};
use evictd_testkit::origin::{Object, VARY_HEADER};
use evictd_testkit::process::Signal;
use evictd_testkit::process::wait_until;

use crate::{CAPACITY, LARGE, LIMITS, attached, fetch_all, flood, settle, settle_full, started};

macro_rules! for_every_proxy {
    ($($test:ident,)*) => {$(
        mod $test {
            #[test]
            fn nginx() -> anyhow::Result<()> { super::$test::<super::Nginx>() }
            #[test]
            fn varnish() -> anyhow::Result<()> { super::$test::<super::Varnish>() }
            #[test]
            fn squid() -> anyhow::Result<()> { super::$test::<super::ExternalSquid>() }
        }
    )*};
}

for_every_proxy! {
    a_reload_attaches_to_a_full_cache_and_a_swap_changes_the_victims,
    the_budget_holds_across_rotation_and_restarts,
    a_dry_run_names_victims_and_deletes_nothing,
    hits_latencies_and_variants_reach_the_daemon,
    a_store_brings_its_origin,
    hostile_urls_are_evicted_like_any_other,
    a_hit_counts_the_bytes_that_a_miss_would_have_fetched,
}

fn a_reload_attaches_to_a_full_cache_and_a_swap_changes_the_victims<P: StockProxy>() -> Result<()> {
    let mut rig = started::<P>()?;
    let pid = rig.proxy.pid()?;
    fetch_all(&mut rig, 0..40, LARGE)?;
    rig.configure()?;
    assert_eq!(
        fetch_all(&mut rig, 0..40, LARGE)?,
        40,
        "the reload kept the cache"
    );
    assert!(rig.proxy.stored_bytes() > CAPACITY);

    rig.attach(&LIMITS)?;
    settle(&rig)?;
    let references = |rig: &Rig<P>| rig.stat("hits") + rig.stat("admits");
    let small_survivors = |rig: &mut Rig<P>, first: u64| {
        flood(rig, first..first + 20)?;
        settle(rig)?;
        let before = references(rig);
        for _ in 0..3 {
            fetch_all(rig, first + 50..first + 70, 1000)?;
        }
        rig.wait_until("the small objects' hits", |rig| {
            references(rig) >= before + 60
        })?;
        flood(rig, first + 20..first + 50)?;
        settle_full(rig)?;
        fetch_all(rig, first + 50..first + 70, 1000)
    };
    assert_eq!(small_survivors(&mut rig, 100)?, 0, "under LRU");
    rig.daemon.run(&["policy", "lppb-r2", "--cache", P::NAME])?;
    assert_eq!(small_survivors(&mut rig, 200)?, 20, "under LPPB-R");

    assert_eq!(rig.stat("fallbacks"), 0);
    assert_eq!(rig.stat("rejected"), 0);
    assert_eq!(rig.proxy.pid()?, pid);
    Ok(())
}

fn the_budget_holds_across_rotation_and_restarts<P: StockProxy>() -> Result<()> {
    let mut rig = attached::<P>()?;
    let adapter = rig.adapter()?.pid();
    flood(&mut rig, 0..20)?;
    settle_full(&rig)?;

    rig.proxy.rotate_logs(adapter)?;
    rig.wait_for_a_hit(P::NAME)?;
    flood(&mut rig, 100..120)?;
    settle_full(&rig)?;

    rig.proxy.restart()?;
    // Only Varnish loses its cache.
    settle(&rig)?;
    rig.wait_for_a_hit(P::NAME)?;
    flood(&mut rig, 200..220)?;
    settle_full(&rig)?;

    rig.daemon.signal(Signal::STOP)?;
    flood(&mut rig, 300..308)?;
    rig.daemon.kill();
    flood(&mut rig, 400..420)?;
    rig.daemon.launch()?;
    settle_full(&rig)?;
    rig.wait_until("the fallbacks to be counted", |rig| {
        rig.stat("fallbacks") >= 20
    })?;

    let evictions = rig.stat("evictions");
    flood(&mut rig, 500..520)?;
    settle_full(&rig)?;
    assert!(
        rig.stat("evictions") > evictions,
        "the daemon chooses again"
    );
    assert!(rig.adapter()?.terminate()?.success());
    Ok(())
}

fn a_dry_run_names_victims_and_deletes_nothing<P: StockProxy>() -> Result<()> {
    let mut rig = started::<P>()?;
    rig.configure()?;
    let cache = format!("{}-dry-run", P::NAME);
    rig.attach_as(&cache, &["--capacity", "2MiB", "--dry-run"])?;
    fetch_all(&mut rig, 0..1, LARGE)?;
    rig.wait_until("the oldest object to be known", |rig| {
        rig.daemon
            .stat(&cache, "bytes")
            .is_ok_and(|bytes| bytes > LARGE)
    })?;
    fetch_all(&mut rig, 1..40, LARGE)?;
    rig.wait_until("victims to be named", |rig| {
        rig.output().matches("would evict ").count() >= 20
    })?;
    assert!(rig.output().contains(&Object::new(0, LARGE).to_string()));
    assert_eq!(fetch_all(&mut rig, 0..40, LARGE)?, 40);
    assert_eq!(
        rig.daemon
            .caches()?
            .iter()
            .filter(|name| *name == P::NAME)
            .count(),
        0
    );
    Ok(())
}

fn a_store_brings_its_origin<P: StockProxy>() -> Result<()> {
    let mut rig = attached::<P>()?;
    rig.daemon.age_by_origin_alone()?;
    // Objects found by the first listing have no origin, so each attempt stores a new one.
    let mut key = 0;
    wait_until("a count to be cut with its origin's", || {
        key += 1;
        (0..3).all(|_| rig.fetch(&Object::new(key, 1000)).is_ok()) && rig.stat("aged") > 0
    })
}

fn hits_latencies_and_variants_reach_the_daemon<P: StockProxy>() -> Result<()> {
    let mut rig = attached::<P>()?;
    let object = Object::new(1, LARGE).vary().delay_ms(50);
    let fetch = |rig: &mut Rig<P>, variant| {
        rig.client
            .fetch_with(&rig.origin, &object, &[(VARY_HEADER, variant)])
    };
    let variants = ["a", "b, \"c\""];
    for variant in variants {
        assert!(!fetch(&mut rig, variant)?);
    }
    rig.fetch(&Object::new(2, LARGE).no_store())?;
    rig.fetch(&Object::new(3, LARGE).chunked())?;
    rig.wait_until("three replies to be known", |rig| {
        rig.stat("bytes") >= 3 * LARGE
    })?;
    settle(&rig)?;
    assert_eq!(
        rig.stat("objects"),
        3,
        "the variants, the chunked reply and the rig's own probe"
    );

    let key = match P::NAME {
        "nginx" => format!("http://origin{object}"),
        "varnish" => format!("{}{object}", rig.proxy.adapter_args()[1]),
        _ => rig.origin.url(&object),
    };
    let fact = |rig: &Rig<P>, name: &str| -> Option<f64> {
        let mut client = rig.daemon.inspect(P::NAME).ok()?;
        field(
            client
                .ask(Query::Explain {
                    key: key.as_bytes(),
                })
                .ok()?,
            name,
        )?
        .parse()
        .ok()
    };
    rig.wait_until("the latency", |rig| fact(rig, "latency") >= Some(49.0))?;
    let refs = fact(&rig, "refs");
    for variant in variants {
        assert!(fetch(&mut rig, variant)?);
    }
    rig.wait_until("a hit on each variant", |rig| {
        fact(rig, "refs") == refs.map(|refs| refs + 2.0)
    })?;

    // Squid's purge takes one variant and leaves the others out of reach.
    let left_behind = u64::from(P::NAME == "squid");
    fetch_all(&mut rig, 100..130, LARGE)?;
    rig.wait_until("the variants to be evicted", |rig| {
        fact(rig, "refs").is_none()
            && rig
                .proxy
                .stored_bytes()
                .abs_diff(rig.stat("bytes") + left_behind * LARGE)
                < LARGE / 4
    })?;
    assert!(!fetch(&mut rig, variants[0])?);
    Ok(())
}

fn hostile_urls_are_evicted_like_any_other<P: StockProxy>() -> Result<()> {
    let mut rig = attached::<P>()?;
    let long = "x".repeat(3000);
    let queries = [
        "%0d%0aHost:%20other%0d%0a%0d%0a",
        "%0aPOLICY%20fifo",
        "|\"\\n\\u000a'$(id)`;~",
        "é\u{202e}",
        "@other/../../",
        "http://other/",
        &long,
    ];
    let prefix = if P::NAME == "squid" {
        format!("http://{}", rig.origin.addr())
    } else {
        String::new()
    };
    let hits = |rig: &mut Rig<P>| -> Result<usize> {
        let before = rig.origin.fetches();
        for query in queries {
            let target = format!("{prefix}{}?{query}", Object::new(1, LARGE));
            assert_eq!(
                rig.client.request("GET", &target, &[])?.status,
                200,
                "{query}"
            );
        }
        Ok(queries.len() - (rig.origin.fetches() - before) as usize)
    };
    assert_eq!(hits(&mut rig)?, 0);
    rig.wait_until("all to be known", |rig| {
        rig.stat("objects") == queries.len() as u64 + 1
    })?;
    assert_eq!(hits(&mut rig)?, queries.len());
    rig.wait_for_a_hit(P::NAME)?;

    let fetches = rig.origin.fetches();
    flood(&mut rig, 100..132)?;
    settle_full(&rig)?;
    assert_eq!(
        rig.origin.fetches(),
        fetches + 32,
        "no purge reached the origin"
    );
    assert_eq!(hits(&mut rig)?, 0);
    assert_eq!(rig.stat("rejected"), 0);
    assert!(!rig.log().contains("skipping"), "{}", rig.log());
    Ok(())
}

fn a_hit_counts_the_bytes_that_a_miss_would_have_fetched<P: StockProxy>() -> Result<()> {
    let mut rig = attached::<P>()?;
    let object = Object::new(1, LARGE);
    rig.fetch(&object)?;
    rig.wait_until("the store", |rig| rig.stat("bytes") > LARGE)?;
    let target = match P::NAME {
        "squid" => rig.origin.url(&object),
        _ => object.to_string(),
    };
    let mut got = 0;
    for (method, headers) in [
        ("GET", &[][..]),
        ("GET", &[("Range", "bytes=0-1999")]),
        ("HEAD", &[]),
    ] {
        got += rig.client.request(method, &target, headers)?.body.len() as u64;
    }
    // The rig's own probe is hit too, and is tiny.
    rig.wait_for_a_hit(P::NAME)?;
    rig.wait_until("the bytes of the hits", |rig| {
        // Only Squid passes a range or a HEAD on. The others count a hit as the object's stored
        // size.
        let (least, slack) = match P::NAME {
            "squid" => (got, 1000),
            _ => (3 * LARGE, 8192 * rig.stat("hits")),
        };
        (least..least + slack).contains(&rig.stat("hit_bytes"))
    })
}
