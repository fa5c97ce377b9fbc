//! Tests specific to Varnish.

use std::fs;

use anyhow::Result;
use evictd_testkit::attach::{Rig, StockProxy, Varnish};
use evictd_testkit::origin::Object;
use evictd_testkit::process::{Signal, wait_until};

use crate::{
    CAPACITY, EVICTD, LARGE, LIMITS, attached_with, fetch_all, flood, settle, settle_full, started,
};

#[test]
fn purges_need_the_snippet_and_its_token() -> Result<()> {
    let mut rig = started::<Varnish>()?;
    let snippet = rig.daemon.run(&["attach", "varnish", "--print-config"])?;
    fs::write(rig.proxy.path("evictd.vcl"), snippet)?;
    assert!(rig.refusal(&LIMITS)?.contains("include the --vcl file"));

    rig.configure()?;
    let object = Object::new(1, LARGE);
    rig.fetch(&object)?;
    let guess = [("Evictd-Token", "0123456789abcdef0123456789abcdef")];
    assert_eq!(
        rig.client
            .request("PURGE", &object.to_string(), &guess)?
            .status,
        403
    );
    assert!(rig.fetch(&object)?);
    Ok(())
}

#[test]
fn objects_from_before_the_attach_are_adopted_when_hit() -> Result<()> {
    let mut rig = started::<Varnish>()?;
    fetch_all(&mut rig, 0..10, LARGE)?;
    rig.configure()?;
    rig.attach(&LIMITS)?;
    assert_eq!(fetch_all(&mut rig, 0..10, LARGE)?, 10);
    settle(&rig)?;
    flood(&mut rig, 100..120)?;
    settle_full(&rig)?;
    assert_eq!(
        rig.proxy.counter("MAIN.bans_added")?,
        1,
        "only the one that Varnish starts with"
    );
    assert_eq!(fetch_all(&mut rig, 0..10, LARGE)?, 0);
    Ok(())
}

#[test]
fn expiry_and_replacement_are_tracked() -> Result<()> {
    let mut rig = started::<Varnish>()?;
    rig.proxy.vcl = "sub vcl_backend_response {
            set beresp.grace = 0s;
            if (bereq.url ~ \"^/object/1/\") { set beresp.keep = 1h; }
        }"
    .into();
    rig.proxy.admin(&["param.set", "shortlived", "0"])?;
    rig.configure()?;
    rig.attach(&LIMITS)?;
    let (kept, expiring) = (
        Object::new(1, LARGE).max_age(2),
        Object::new(2, LARGE).max_age(2),
    );
    rig.fetch(&kept)?;
    rig.fetch(&expiring)?;
    rig.wait_until("one of two to expire", |rig| {
        let expired = rig
            .proxy
            .counter("MAIN.n_expired")
            .is_ok_and(|count| count > 0);
        expired && rig.stat("objects") == 2 && rig.stat("bytes") > LARGE
    })?;
    let admits = rig.stat("admits");

    assert!(
        !rig.fetch(&kept)?,
        "it is revalidated, which makes a new object"
    );
    rig.wait_until("the new version", |rig| rig.stat("admits") > admits)?;
    rig.wait_until("it to be counted once", |rig| {
        (LARGE..2 * LARGE).contains(&rig.stat("bytes"))
    })
}

#[test]
fn objects_lost_in_a_log_overrun_are_banned_and_the_rest_stay_governed() -> Result<()> {
    let mut rig = started::<Varnish>()?;
    rig.proxy.arguments = vec!["-pvsl_space=1M".into()];
    rig.proxy.restart()?;
    rig.configure()?;
    rig.attach(&LIMITS)?;

    // Enough to fill the pipe from varnishlog, and then the log several times over.
    rig.adapter()?.signal(Signal::STOP)?;
    let padding = format!("{}?{}", Object::new(0, 1), "x".repeat(3000));
    let fill_log = |rig: &mut Rig<Varnish>| {
        (0..1000).try_for_each(|_| rig.client.request("GET", &padding, &[]).map(drop))
    };
    fill_log(&mut rig)?;
    fetch_all(&mut rig, 100..140, LARGE)?;
    fill_log(&mut rig)?;
    assert!(rig.proxy.stored_bytes() > CAPACITY);
    rig.adapter()?.signal(Signal::CONT)?;

    rig.wait_for_log("stored meanwhile is unknown")?;
    rig.wait_until("the bans", |rig| rig.proxy.stored_bytes() <= CAPACITY)?;
    rig.wait_for_a_hit("varnish")?;
    let admits = rig.stat("admits");
    fetch_all(&mut rig, 200..230, LARGE)?;
    rig.wait_until("new objects to be governed", |rig| {
        rig.stat("admits") >= admits + 30 && rig.proxy.stored_bytes() <= CAPACITY
    })
}

#[test]
fn a_purge_meets_its_object_despite_rewritten_urls_and_a_custom_hash() -> Result<()> {
    let mut rig = started::<Varnish>()?;
    rig.proxy.vcl = "sub vcl_recv { set req.url = req.url + \"?again\"; set req.http.Site = \"x\" + req.http.Site; }
        sub vcl_hash { hash_data(req.http.Site); }
        sub vcl_backend_fetch { set bereq.url = bereq.url + \"&backend\"; unset bereq.http.Site; }"
        .into();
    rig.configure()?;
    rig.attach(&[LIMITS.as_slice(), &["--hash-header", "Site"]].concat())?;
    flood(&mut rig, 0..40)?;
    settle_full(&rig)?;
    assert_eq!(rig.proxy.counter("MAIN.bans_added")?, 1);
    Ok(())
}

#[test]
fn evictions_by_varnish_itself_count_as_fallbacks() -> Result<()> {
    let mut rig = Rig::<Varnish>::start(EVICTD, "lru", 1 << 20)?;
    rig.configure()?;
    rig.attach(&LIMITS)?;
    fetch_all(&mut rig, 0..30, LARGE)?;
    rig.wait_until("the fallbacks", |rig| rig.stat("fallbacks") >= 20)?;
    settle(&rig)
}

/// Stores objects until the adapter logs `warning`.
fn warns(vcl: &str, warning: &str) -> Result<()> {
    let mut rig = attached_with::<Varnish>(|proxy| proxy.vcl = vcl.into())?;
    let mut keys = (1..).map(|key| Object::new(key, LARGE / 4));
    wait_until(warning, || {
        for object in keys.by_ref().take(4) {
            rig.client
                .fetch_with(&rig.origin, &object, &[("Cookie", "currency=EUR")])
                .unwrap();
        }
        rig.log().contains(warning)
    })
}

#[test]
fn objects_hashed_by_a_cookie_are_named_in_a_warning_beside_an_acl_called_purge() -> Result<()> {
    let vcl = "acl purge { \"127.0.0.1\"; }
        sub vcl_recv { if (client.ip ~ purge) { return (hash); } }
        sub vcl_hash { hash_data(req.http.Cookie); }";
    warns(vcl, "purges found nothing")?;
    warns(vcl, "hash_always_miss, or objects hashed by a cookie")
}

#[test]
fn a_logged_ban_is_counted_and_an_unlogged_one_brings_a_warning() -> Result<()> {
    let vcl =
        "sub vcl_recv { if (req.method == \"BAN\") { ban(req.http.X-Ban); return (synth(200)); } }
        sub vcl_miss { if (req.http.X-Only-Cached) { return (synth(504)); } }";
    let mut rig = attached_with::<Varnish>(|proxy| proxy.vcl = vcl.into())?;
    flood(&mut rig, 0..12)?;
    settle(&rig)?;

    // A ban on the request is applied at the lookup, which is logged at once.
    rig.client
        .request("BAN", "/", &[("X-Ban", "req.url ~ .")])?;
    let path = Object::new(0, LARGE).to_string();
    let reply = rig
        .client
        .request("GET", &path, &[("X-Only-Cached", "1")])?;
    assert_eq!(reply.status, 504);
    rig.wait_until("the removal", |rig| rig.stat("removes") == 1)?;
    flood(&mut rig, 0..12)?;
    assert!(!rig.log().contains("logs bans late"), "{}", rig.log());

    // When the lurker's records appear depends on the version of Varnish, so hide them.
    rig.proxy.admin(&["param.set", "vsl_mask", "-ExpBan"])?;
    rig.client
        .request("BAN", "/", &[("X-Ban", "obj.status == 200")])?;
    let mut keys = (100..).map(|key| Object::new(key, 1));
    wait_until("the warning", || {
        keys.next().is_some_and(|object| rig.fetch(&object).is_ok())
            && rig.log().contains("logs bans late")
    })
}
