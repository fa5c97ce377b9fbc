//! What the daemon is told of each request's cost at the origin, and of why objects leave.

use super::*;

/// A number in the cache's part of `evictd status --json`, by its JSON pointer.
fn reported(rig: &Rig, pointer: &str) -> u64 {
    let text = rig.daemon.run(&["status", "--json"]).unwrap_or_default();
    let status: serde_json::Value = serde_json::from_str(&text).unwrap_or_default();
    let number = status["caches"][0].pointer(pointer);
    number.and_then(serde_json::Value::as_u64).unwrap_or(0)
}

/// Runs `traffic`, and waits until each number has risen by exactly its amount.
fn expect_rises(
    rig: &mut Rig,
    rises: &[(&str, u64)],
    traffic: impl FnOnce(&mut Rig) -> Result<()>,
) -> Result<()> {
    let wanted = rises.iter().map(|&(at, by)| (at, reported(rig, at) + by));
    let wanted: Vec<_> = wanted.collect();
    traffic(rig)?;
    rig.wait_until(&format!("{wanted:?}"), |rig| {
        (wanted.iter()).all(|&(at, number)| reported(rig, at) == number)
    })
}

fn with_vcl(vcl: &str) -> Result<Rig> {
    let mut rig: Rig = stock()?;
    rig.proxy.vcl = vcl.into();
    let mut rig = synced(rig)?;
    // The first object may have been listed instead of admitted, so only a hit makes the counts
    // final.
    rig.fetch(&Object::new(u64::MAX, 1))?;
    rig.wait_for_stat("hits", 1)?;
    Ok(rig)
}

#[test]
fn a_stale_copy_costs_the_origin_a_request_and_after_a_304_no_bytes() -> Result<()> {
    let mut rig = with_vcl(
        r#"sub vcl_recv { if (req.http.Wait) { set req.grace = 0s; } }
        sub vcl_backend_fetch { if (bereq.http.Whole) { unset bereq.http.If-None-Match; } }
        sub vcl_backend_response {
            if (bereq.url ~ "^/object/1/") { set beresp.ttl = 1ms; set beresp.grace = 1h; }
        }"#,
    )?;
    let (object, any) = (Object::new(1, LARGE), ("Accept", "*/*"));
    let (wait, whole) = (("Wait", "yes"), ("Whole", "yes"));
    for (headers, hits, revalidations, bytes) in [
        ([any, any], 0, 0, LARGE),
        ([any, any], 1, 1, 0),
        ([any, whole], 1, 0, LARGE),
        ([wait, any], 0, 1, 0),
        ([wait, whole], 0, 0, LARGE),
    ] {
        let rises = [
            ("/requests", 1),
            ("/requested_bytes", LARGE),
            ("/origin_requests", 1),
            ("/origin_bytes", bytes),
            ("/hits", hits),
            ("/refreshes", hits),
            ("/revalidations", revalidations),
            ("/removes", 0),
        ];
        expect_rises(&mut rig, &rises, |rig| {
            get(&mut rig.client, &object, &headers)
        })?;
    }
    Ok(())
}

#[test]
fn a_reply_counts_with_the_origins_bytes_whether_it_is_passed_refused_or_zipped() -> Result<()> {
    let mut rig = with_vcl("sub vcl_backend_response { set beresp.do_gzip = true; }")?;
    let rises = [
        ("/requests", 4),
        ("/misses", 2),
        ("/origin_bytes", 3 * LARGE),
        ("/hit_bytes", LARGE),
    ];
    let object = Object::new(1, LARGE);
    expect_rises(&mut rig, &rises, |rig| {
        get(&mut rig.client, &object, &[("Cookie", "passes")])?;
        rig.fetch(&Object::new(2, LARGE).no_store())?;
        rig.fetch(&object)?;
        rig.wait_for_stat("objects", 2)?;
        rig.fetch(&object).map(drop)
    })?;
    assert!(rig.stat("bytes") < LARGE / 10, "it is stored zipped");
    Ok(())
}

#[test]
fn an_object_leaves_as_purged_or_as_expired() -> Result<()> {
    let mut rig = with_vcl(
        r#"sub vcl_recv { if (req.method == "PURGE") { return (purge); } }
        sub vcl_backend_response {
            if (bereq.url ~ "^/object/[12]/") { set beresp.ttl = 1ms; set beresp.grace = 1h; }
            if (bereq.url ~ "^/object/3/") { set beresp.ttl = 1s; set beresp.grace = 0s; }
            if (bereq.is_bgfetch) { set beresp.uncacheable = true; }
        }"#,
    )?;
    rig.proxy.admin(&["param.set", "shortlived", "0"])?;
    let [purged, replaced, expiring] = [1, 2, 3].map(|key| Object::new(key, 1000));
    let rises = [("/departures/purged", 1), ("/departures/expired", 2)];
    expect_rises(&mut rig, &rises, |rig| {
        rig.fetch(&purged)?;
        rig.fetch(&replaced)?;
        rig.wait_for_stat("objects", 3)?;
        rig.client.request("PURGE", &purged.to_string(), &[])?;
        rig.fetch(&replaced)?;
        rig.fetch(&expiring).map(drop)
    })?;
    agree_on(&rig, 0)
}
