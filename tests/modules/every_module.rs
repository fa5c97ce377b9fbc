//! What holds for each module. A proxy's file runs it all with [`test_module`].

use anyhow::Result;
use evictd_testkit::module::Impostor;
use evictd_testkit::process::{Signal, wait_until};

use crate::*;

macro_rules! test_module {
    ($proxy:ty) => {
        $crate::every_module::test_module!($proxy:
            a_plain_site_goes_through_everything_under_load
            an_elaborate_site_goes_through_everything_under_load
            what_was_cached_is_adopted_and_a_swap_changes_the_victims
            any_hit_spares_the_origin_the_whole_body
            a_store_brings_its_size_and_the_time_of_its_fetch
            a_store_brings_its_origin
            the_proxy_outlasts_an_absent_daemon
            the_proxy_outlasts_a_killed_daemon
            the_proxy_outlasts_a_frozen_daemon
            the_proxy_outlasts_a_daemon_that_talks_nonsense
            the_proxy_outlasts_a_daemon_that_names_objects_it_does_not_have
            watching_reports_and_leaves_the_victims_to_the_proxy
            switched_off_it_reports_nothing
            once_detached_the_proxy_keeps_its_cache_and_evicts_by_lru
        );
    };
    ($proxy:ty: $($name:ident)*) => {$(
        #[test]
        fn $name() -> anyhow::Result<()> {
            $crate::every_module::$name::<$proxy>()
        }
    )*};
}
pub(crate) use test_module;

const REQUESTS_A_SECOND: u32 = 400;

fn nonsense() -> Vec<u8> {
    b"VICTIMS 3 -1 \xff\x00\n".repeat(1000)
}

/// evictd chooses the victims: the small objects outlast a flood.
fn assert_governed<P: ModuleHost>(rig: &mut Rig<P>, round: u64) -> Result<()> {
    rig.wait_for_trim(P::trimmed_bytes(SIZE))?;
    rig.wait_for_agreement()?;
    fetch_small(rig)?;
    flood(rig, round)?;
    assert_eq!(fetch_small(rig)?, SMALL_OBJECTS, "{}", rig.proxy.log());
    rig.wait_for_agreement()?;
    rig.proxy.ensure_unharmed()
}

/// The proxy's LRU chooses them, and keeps the cache within its size.
fn assert_ungoverned<P: ModuleHost>(rig: &mut Rig<P>, round: u64) -> Result<()> {
    fetch_small(rig)?;
    flood_ungoverned(rig, round)?;
    assert_eq!(fetch_small(rig)?, 0, "{}", rig.proxy.log());
    Ok(())
}

fn goes_through_everything_under_load<P: ModuleHost>(site: Site) -> Result<()> {
    let mut rig = Rig::<P>::stock(EVICTD, POLICY, SIZE, site)?;
    flood_ungoverned(&mut rig, 0)?;
    let pid = rig.proxy.pid()?;
    let mut load = rig.start_load(REQUESTS_A_SECOND);
    let governs = |rig: &Rig<P>| {
        let (hits, evictions) = (rig.stat("hits"), rig.stat("evictions"));
        rig.wait_for_stat("hits", hits + 20)?;
        rig.wait_for_stat("evictions", evictions + 20)
    };
    load.go_on_for(100)?;
    rig.attach()?;
    governs(&rig)?;
    for policy in ["s3-fifo", "auto"] {
        rig.daemon.run(&["policy", policy])?;
        governs(&rig)?;
    }
    rig.proxy.reload_unchanged()?;
    governs(&rig)?;

    rig.daemon.signal(Signal::STOP)?;
    load.go_on_for(1000)?;
    rig.daemon.signal(Signal::CONT)?;
    governs(&rig)?;
    rig.daemon.kill();
    load.go_on_for(200)?;
    let impostor = Impostor::listen(&rig.daemon.socket(), &nonsense())?;
    wait_until("a call for victims", || impostor.answers() > 0)?;
    load.go_on_for(200)?;
    drop(impostor);
    rig.daemon.launch()?;
    governs(&rig)?;
    load.stop()?;
    rig.wait_for_trim(P::trimmed_bytes(SIZE))?;
    rig.wait_for_agreement()?;

    let mut load = rig.start_load(REQUESTS_A_SECOND);
    load.go_on_for(100)?;
    rig.proxy.unload_module()?;
    load.go_on_for(200)?;
    load.stop()?;
    rig.wait_for_trim(SIZE)?;
    assert_eq!(rig.proxy.pid()?, pid, "the proxy was restarted");
    rig.proxy.ensure_unharmed()
}

pub fn a_plain_site_goes_through_everything_under_load<P: ModuleHost>() -> Result<()> {
    goes_through_everything_under_load::<P>(Site::Plain)
}

pub fn an_elaborate_site_goes_through_everything_under_load<P: ModuleHost>() -> Result<()> {
    goes_through_everything_under_load::<P>(Site::Elaborate)
}

pub fn what_was_cached_is_adopted_and_a_swap_changes_the_victims<P: ModuleHost>() -> Result<()> {
    let mut rig = stock::<P>()?;
    fetch_small(&mut rig)?;
    fetch_all(&mut rig, 100..130, LARGE)?;
    rig.attach()?;
    rig.wait_for_stat("objects", SMALL_OBJECTS + 30)?;
    rig.wait_for_agreement()?;
    flood(&mut rig, 0)?;
    assert_eq!(fetch_small(&mut rig)?, SMALL_OBJECTS);

    rig.wait_for_stat("hits", SMALL_OBJECTS)?;
    rig.daemon.run(&["policy", "lru"])?;
    flood(&mut rig, 1)?;
    assert_eq!(fetch_small(&mut rig)?, 0);
    rig.wait_for_agreement()?;
    assert_eq!(rig.stat("fallbacks"), 0);
    rig.proxy.ensure_unharmed()
}

pub fn any_hit_spares_the_origin_the_whole_body<P: ModuleHost>() -> Result<()> {
    let mut rig = attached::<P>()?;
    let object = Object::new(7, LARGE);
    rig.fetch(&object)?;
    rig.wait_for_stat("objects", 1)?;
    let mut hits = 0;
    for (method, header, status) in [
        ("GET", ("Accept", "*/*"), 200),
        ("GET", ("Range", "bytes=1000-2999"), 206),
        ("HEAD", ("Accept", "*/*"), 200),
        ("GET", ("If-None-Match", "\"7\""), 304),
    ] {
        let reply = rig.client.request(method, &object.to_string(), &[header])?;
        assert_eq!(reply.status, status);
        hits += 1;
        rig.wait_for_stat("hits", hits)?;
        assert_eq!(rig.stat("hit_bytes"), hits * LARGE, "{method} {header:?}");
    }
    assert_eq!((rig.stat("hits"), rig.origin.fetches()), (hits, 1));
    Ok(())
}

pub fn a_store_brings_its_size_and_the_time_of_its_fetch<P: ModuleHost>() -> Result<()> {
    let mut rig = attached::<P>()?;
    // Once a hit has arrived, the module is past its first listing, which knows no latencies.
    let first = Object::new(0, LARGE);
    while rig.stat("hits") == 0 {
        rig.fetch(&first)?;
    }
    let admits = rig.stat("admits");
    rig.fetch(&Object::new(1, LARGE).no_store())?;
    rig.fetch(&Object::new(2, 3 * LARGE).chunked().delay_ms(300))?;
    rig.wait_for_stat("objects", 2)?;
    rig.wait_for_agreement()?;
    assert_eq!(rig.stat("admits"), admits + 1);

    // The larger object is the first victim, which reveals its key.
    let mut daemon = rig.daemon.inspect(P::CACHE)?;
    let victims = daemon.evict(1, 1, false)?;
    let key = &victims.keys().next().expect("a victim").to_vec();
    daemon.send(evictd_protocol::Event::Keep { key })?;
    let facts = daemon.ask(evictd_protocol::Query::Explain { key })?;
    let latency: f64 = evictd_protocol::field(facts, "latency")
        .expect(facts)
        .parse()?;
    assert!((299.0..30_000.0).contains(&latency), "{facts}");
    Ok(())
}

pub fn a_store_brings_its_origin<P: ModuleHost>() -> Result<()> {
    let mut rig = attached::<P>()?;
    rig.daemon.age_by_origin_alone()?;
    // Objects found by the first listing have no origin, so each attempt stores a new one.
    let mut key = 0;
    wait_until("a count to be cut with its origin's", || {
        key += 1;
        (0..3).all(|_| rig.fetch(&Object::new(key, 1000)).is_ok()) && rig.stat("aged") > 0
    })
}

/// Checks that the proxy trims by LRU, and that the daemon governs again once it is back.
fn goes_on_and_recovers<P: ModuleHost>(
    mut rig: Rig<P>,
    revive: impl FnOnce(&mut Rig<P>) -> Result<()>,
) -> Result<()> {
    assert_ungoverned(&mut rig, 0)?;
    revive(&mut rig)?;
    rig.wait_for_stat("fallbacks", SMALL_OBJECTS)?;
    assert_governed(&mut rig, 2)
}

pub fn the_proxy_outlasts_an_absent_daemon<P: ModuleHost>() -> Result<()> {
    let mut rig = stock::<P>()?;
    rig.load_module()?;
    rig.wait_for_log("cannot connect")?;
    goes_on_and_recovers(rig, |rig| {
        let log = rig.proxy.log();
        assert_eq!(log.matches("cannot connect").count(), 1, "{log}");
        rig.daemon.launch()
    })
}

pub fn the_proxy_outlasts_a_killed_daemon<P: ModuleHost>() -> Result<()> {
    let mut rig = attached::<P>()?;
    rig.daemon.kill();
    goes_on_and_recovers(rig, |rig| rig.daemon.launch())
}

pub fn the_proxy_outlasts_a_frozen_daemon<P: ModuleHost>() -> Result<()> {
    let mut rig = attached::<P>()?;
    rig.daemon.signal(Signal::STOP)?;
    goes_on_and_recovers(rig, |rig| rig.daemon.signal(Signal::CONT))
}

fn outlasts_an_impostor<P: ModuleHost>(reply: &[u8]) -> Result<()> {
    let mut rig = stock::<P>()?;
    let impostor = Impostor::listen(&rig.daemon.socket(), reply)?;
    rig.load_module()?;
    rig.wait_for_log("connected")?;
    goes_on_and_recovers(rig, |rig| {
        wait_until("a call for victims", || impostor.answers() > 0)?;
        drop(impostor);
        // The fallbacks so far were reported to the impostor, and are lost.
        assert_ungoverned(rig, 1)?;
        rig.daemon.launch()
    })
}

pub fn the_proxy_outlasts_a_daemon_that_talks_nonsense<P: ModuleHost>() -> Result<()> {
    outlasts_an_impostor::<P>(&nonsense())
}

pub fn the_proxy_outlasts_a_daemon_that_names_objects_it_does_not_have<P: ModuleHost>() -> Result<()>
{
    outlasts_an_impostor::<P>(format!("VICTIMS 2 99999999 {} /other\n", "F".repeat(32)).as_bytes())
}

pub fn watching_reports_and_leaves_the_victims_to_the_proxy<P: ModuleHost>() -> Result<()> {
    let mut rig = attached::<P>()?;
    rig.set_mode("watch")?;
    rig.wait_for_mode("watch")?;
    assert_ungoverned(&mut rig, 0)?;
    rig.wait_for_agreement()?;
    assert_eq!(fetch_small(&mut rig)?, SMALL_OBJECTS);
    rig.wait_for_stat("hits", SMALL_OBJECTS)?;
    assert_eq!((rig.stat("evictions"), rig.stat("fallbacks")), (0, 0));

    rig.set_mode("govern")?;
    rig.wait_for_mode("govern")?;
    assert_governed(&mut rig, 1)
}

pub fn switched_off_it_reports_nothing<P: ModuleHost>() -> Result<()> {
    let mut rig = attached::<P>()?;
    rig.set_mode("off")?;
    rig.wait_for_log("switched off")?;
    assert_ungoverned(&mut rig, 0)?;
    assert_eq!(rig.stat("objects"), 0);

    std::fs::remove_file(rig.proxy.mode_file())?;
    assert_governed(&mut rig, 1)?;
    assert_eq!(rig.stat("fallbacks"), 0);
    Ok(())
}

pub fn once_detached_the_proxy_keeps_its_cache_and_evicts_by_lru<P: ModuleHost>() -> Result<()> {
    let mut rig = attached::<P>()?;
    assert_governed(&mut rig, 0)?;
    rig.proxy.unload_module()?;
    assert_eq!(fetch_small(&mut rig)?, SMALL_OBJECTS);
    let admits = rig.stat("admits");
    assert_ungoverned(&mut rig, 1)?;
    assert!(rig.stat("admits") <= admits + SMALL_OBJECTS);

    let hits = rig.stat("hits");
    rig.load_module()?;
    rig.wait_until("a hit to arrive", |rig| {
        let _ = rig.proxy.client().fetch(&rig.origin, &Object::new(0, 1000));
        rig.stat("hits") > hits
    })?;
    assert_governed(&mut rig, 2)
}
