//! How room is made: the reserve of victims, the overdraft, and `nuke_limit`.

use super::*;

fn size_of_storage(rig: &Rig) -> u64 {
    let counter = |name| rig.proxy.counter(name).unwrap_or(0);
    counter("SMA.s0.g_bytes").wrapping_add(counter("SMA.s0.g_space"))
}

const HOT_OBJECTS: u64 = 700;
const NO_OVERDRAFT: &str = "sub vcl_init { vmod_evictd.set_overdraft(0B); }";

fn with_a_hot_set(policy: &str, vcl: &str) -> Result<Rig> {
    let mut rig = Rig::stock(EVICTD, policy, SIZE, Site::Plain)?;
    rig.proxy.vcl = vcl.into();
    let mut rig = synced(rig)?;
    for _ in 0..3 {
        fetch_hot(&mut rig)?;
    }
    rig.wait_for_stat("hits", 2 * HOT_OBJECTS)?;
    Ok(rig)
}

fn fetch_hot(rig: &mut Rig) -> Result<u64> {
    fetch_all(rig, 0..HOT_OBJECTS, 10_000)
}

fn wait_for_repayment(rig: &Rig) -> Result<()> {
    rig.wait_until("the storage to be back at its size", |rig| {
        size_of_storage(rig) == SIZE && rig.proxy.stored_bytes() <= SIZE
    })
}

#[test]
fn one_large_reply_does_not_cost_the_hot_set() -> Result<()> {
    let mut rig = with_a_hot_set("auto", "")?;
    let [eighth, most, triple] = [SIZE / 8, SIZE * 2 / 3, SIZE * 3].map(|it| Object::new(it, it));
    for object in [eighth, most.clone(), most.chunked(), triple] {
        rig.fetch(&object)?;
        wait_for_repayment(&rig)?;
        let hits = fetch_hot(&mut rig)?;
        assert!(hits >= HOT_OBJECTS * 49 / 50, "{hits} after {object}");
    }
    assert_eq!(rig.stat("fallbacks"), 0);
    Ok(())
}

#[test]
fn a_large_object_that_the_policy_wants_stays_within_the_size() -> Result<()> {
    let mut rig = with_a_hot_set("lru", "")?;
    let large = Object::new(HOT_OBJECTS, SIZE / 2);
    rig.fetch(&large)?;
    wait_for_repayment(&rig)?;
    assert!(rig.fetch(&large)?);
    rig.wait_for_agreement()?;
    assert_eq!(rig.stat("fallbacks"), 0);
    Ok(())
}

#[test]
fn a_loan_is_paid_back_when_the_daemon_freezes_and_when_the_vcl_goes() -> Result<()> {
    for is_detached in [false, true] {
        let mut rig = with_a_hot_set("auto", "")?;
        rig.daemon.signal(Signal::STOP)?;
        rig.fetch(&Object::new(HOT_OBJECTS, SIZE / 2))?;
        if is_detached {
            rig.proxy.unload_module()?;
        }
        wait_for_repayment(&rig)?;
        rig.proxy.ensure_unharmed()?;
    }
    Ok(())
}

#[test]
fn a_vcl_without_an_overdraft_gets_none_whatever_else_is_loaded() -> Result<()> {
    let mut rig = with_a_hot_set("auto", NO_OVERDRAFT)?;
    let (used, unused) = (rig.proxy.path("default.vcl"), rig.proxy.path("unused.vcl"));
    fs::write(&unused, fs::read_to_string(used)?.replace(NO_OVERDRAFT, ""))?;
    (rig.proxy).admin(&["vcl.load", "unused", &unused.to_string_lossy()])?;
    rig.fetch(&Object::new(HOT_OBJECTS, SIZE / 2))?;
    rig.wait_for_stat("fallbacks", HOT_OBJECTS / 4)
}

/// A storage that is full of objects of 1 KB, where Varnish's own LRU would have kept large ones.
fn with_small_objects_kept() -> Result<Rig> {
    let mut rig = Rig::stock(EVICTD, POLICY, SIZE / 2, Site::Plain)?;
    rig.proxy.vcl = NO_OVERDRAFT.into();
    rig.proxy.admin(&["param.set", "nuke_limit", "20"])?;
    // Idle threads would keep a VCL that is discarded from going cold.
    rig.proxy.admin(&["param.set", "debug", "+vclrel"])?;
    let mut rig = synced(rig)?;
    fetch_all(&mut rig, 0..3000, 1000)?;
    rig.wait_for_stat("admits", 3000)?;
    // Until victims wait in the reserve, Varnish would cut a large reply off at `nuke_limit`.
    for key in 5000..5010 {
        let admits = rig.stat("admits");
        rig.fetch(&Object::new(key, LARGE))?;
        rig.wait_for_stat("admits", admits + 1)?;
        rig.wait_until("a full reserve", |rig| {
            rig.stat("bytes") <= SIZE / 2 - Varnish::burst_bytes(SIZE / 2)
        })?;
    }
    rig.wait_for_stat("evictions", 1)?;
    Ok(rig)
}

#[test]
fn no_reply_runs_into_the_nuke_limit_for_what_evictd_has_kept() -> Result<()> {
    let mut rig = with_small_objects_kept()?;
    rig.proxy.vcl += r#"sub vcl_backend_response { set beresp.do_stream = !bereq.http.Whole; }"#;
    rig.proxy.reload_unchanged()?;
    let states: [fn(&mut Rig) -> Result<()>; 3] = [
        |_| Ok(()),
        |rig| (rig.set_mode("off")).and_then(|()| rig.wait_for_log("switched off")),
        |rig| {
            rig.proxy.vcl = rig.proxy.vcl.replace(NO_OVERDRAFT, "");
            rig.proxy.unload_module()?;
            rig.wait_for_log("detached")
        },
    ];
    for (round, enter) in (1..).zip(states) {
        enter(&mut rig)?;
        let nuked = rig.proxy.counter("MAIN.n_lru_nuked")?;
        let [plain, chunked, whole] =
            [0, 1, 2].map(|nth| Object::new(10_000 * round + nth, 3 * LARGE));
        let requests = [
            (plain, ("Accept", "*/*")),
            (chunked.chunked(), ("Accept", "*/*")),
            (whole, ("Whole", "yes")),
        ];
        thread::scope(|scope| {
            let clients = requests.map(|(object, header)| {
                let mut client = rig.proxy.client();
                scope.spawn(move || get(&mut client, &object, &[header]))
            });
            (clients.into_iter()).try_for_each(|client| client.join().expect("no panic"))
        })?;
        // While evictd governs, its victims may arrive fast enough to hide the limit.
        let nuked = rig.proxy.counter("MAIN.n_lru_nuked")? - nuked;
        assert!(round == 1 || nuked > 3 * 20, "{nuked} in round {round}");
    }
    assert_eq!(rig.proxy.counter("MAIN.n_lru_limited")?, 0);
    Ok(())
}

#[test]
fn a_reply_that_lru_could_never_have_room_for_does_not_empty_the_storage() -> Result<()> {
    let mut rig = with_small_objects_kept()?;
    assert!(rig.fetch(&Object::new(10_000, SIZE * 3 / 8)).is_err());
    assert!(rig.proxy.counter("MAIN.n_lru_nuked")? < 1000);
    assert_eq!(rig.proxy.counter("MAIN.n_lru_limited")?, 1);
    Ok(())
}

#[test]
fn victims_are_served_until_their_room_is_needed() -> Result<()> {
    let mut rig = synced(Rig::stock(EVICTD, "lru", SIZE, Site::Plain)?)?;
    let objects = SIZE / LARGE - 1;
    fetch_all(&mut rig, 0..objects, LARGE)?;
    rig.wait_for_stat("evictions", 3)?;
    for _ in 0..3 {
        assert_eq!(fetch_all(&mut rig, 0..objects, LARGE)?, objects);
    }
    rig.wait_for_stat("hits", 3 * objects)?;
    assert_eq!(rig.stat("unknown_hits"), 0);
    Ok(())
}

#[test]
fn objects_beyond_the_number_that_lru_would_hold_pay_for_their_memory() -> Result<()> {
    const STORAGE: u64 = 1 << 20;
    let mut rig = synced(Rig::stock(EVICTD, POLICY, STORAGE, Site::Plain)?)?;
    fetch_all(&mut rig, 0..2000, 10)?;
    agree_on(&rig, 2000)?;
    // LRU would now hold ten objects. The 2,000 fit the storage, but not with 700 bytes more for each.
    fetch_all(&mut rig, 5000..5011, LARGE)?;
    rig.wait_until("the objects' whole cost to fit", |rig| {
        let objects = rig.proxy.counter("MAIN.n_object").unwrap_or(STORAGE);
        rig.proxy.stored_bytes() + 700 * objects <= STORAGE + STORAGE / 20
    })?;
    assert!(rig.proxy.counter("MAIN.n_object")? > 300);
    Ok(())
}

#[test]
fn a_victim_stays_in_the_cache_while_it_is_being_read_and_others_pay_for_it() -> Result<()> {
    let mut rig = synced(Rig::stock(EVICTD, POLICY, 4 * SIZE, Site::Plain)?)?;
    // Larger than the sockets' buffers, so that the reader holds it.
    let film = Object::new(1, SIZE * 3 / 2);
    let mut slow = TcpStream::connect(rig.proxy.addr())?;
    write!(slow, "GET {film} HTTP/1.0\r\nHost: site\r\n\r\n")?;
    rig.wait_for_stat("objects", 2)?;
    fetch_all(&mut rig, 100..124, 10 * LARGE)?;
    rig.wait_for_stat("evicted_bytes", film.size + LARGE)?;
    rig.wait_for_trim(4 * SIZE)?;
    let fetches = rig.origin.fetches();
    (rig.client).request("HEAD", &film.to_string(), &[("Host", "site")])?;
    assert_eq!(rig.origin.fetches(), fetches);
    Ok(())
}

#[test]
fn a_loan_pays_for_a_victim_until_its_slow_client_has_it_whole() -> Result<()> {
    let mut rig = with_a_hot_set("auto", "")?;
    let large = Object::new(HOT_OBJECTS, 3 * SIZE);
    let mut slow = TcpStream::connect(rig.proxy.addr())?;
    write!(slow, "GET {large} HTTP/1.0\r\n\r\n")?;
    rig.wait_for_stat("evicted_bytes", large.size)?;
    assert_eq!(fetch_hot(&mut rig)?, HOT_OBJECTS);
    let mut reply = Vec::new();
    slow.read_to_end(&mut reply)?;
    assert!(reply.ends_with(&vec![large.filler(); large.size as usize]));
    wait_for_repayment(&rig)?;
    rig.proxy.ensure_unharmed()
}

#[test]
fn a_file_storage_keeps_its_reserve_while_a_slow_client_holds_an_expired_object() -> Result<()> {
    const STORAGE: u64 = 4 * SIZE;
    let mut rig = with_a_file_storage(STORAGE)?;
    rig.proxy.admin(&["param.set", "shortlived", "0"])?;
    rig.attach()?;
    let stat = |rig: &Rig, name| rig.daemon.stat("varnish:disk", name).unwrap_or(0);
    rig.wait_for_log("disk: connected")?;
    // Larger than the sockets' buffers, so that the reader holds it.
    let film = Object::new(1, SIZE * 3 / 2).max_age(1);
    let mut slow = TcpStream::connect(rig.proxy.addr())?;
    write!(slow, "GET {film} HTTP/1.0\r\nHost: site\r\n\r\n")?;
    rig.wait_until("the film to expire", |rig| {
        rig.proxy.counter("MAIN.n_expired").is_ok_and(|it| it > 0)
    })?;
    let admits = stat(&rig, "admits");
    for count in 1..=30 {
        rig.fetch(&Object::new(100 + count, 10 * LARGE))?;
        rig.wait_until("a full reserve", |rig| {
            stat(rig, "admits") >= admits + count
                && stat(rig, "bytes") + film.size <= STORAGE - STORAGE / 8
        })?;
    }
    assert!(stat(&rig, "evictions") > 0);
    assert_eq!(rig.proxy.counter("MAIN.n_lru_nuked")?, 0);
    Ok(())
}
