//! The simulator beside the real things: the daemon, and a log that Squid wrote.

use std::collections::HashSet;
use std::fs;

use anyhow::Result;
use evictd_protocol::{Client, Event, MAX_VICTIMS, Mode, Query};
use evictd_testkit::daemon::Daemon;
use evictd_testkit::origin::{Object, Origin};
use evictd_testkit::squid::Squid;
use serde_json::json;

use crate::support::*;

const CAPACITY: u64 = 1_000_000;

/// A proxy that keeps its own list of contents, and asks the daemon only for victims.
fn hits_over_socket(client: &mut Client, rows: &[Row], admit_first: bool) -> Result<(u64, u64)> {
    let mut resident = HashSet::new();
    let (mut used, mut hits, mut hit_bytes) = (0, 0, 0);
    for row in rows {
        let key = row.key.to_string().into_bytes();
        if resident.contains(&key) {
            client.send(Event::Hit { key: &key })?;
            (hits, hit_bytes) = (hits + 1, hit_bytes + row.size);
            continue;
        }
        let admit = Event::Admit {
            key: &key,
            size: row.size,
            latency_ms: Some(row.latency_ms),
        };
        resident.insert(key.clone());
        used += row.size;
        if admit_first {
            client.send(admit)?;
        }
        if used > CAPACITY {
            let victims = client.evict(used - CAPACITY, MAX_VICTIMS, admit_first)?;
            used -= victims.bytes;
            victims
                .keys()
                .for_each(|victim| assert!(resident.remove(victim)));
        }
        if !admit_first {
            client.send(admit)?;
        }
    }
    Ok((hits, hit_bytes))
}

#[test]
fn a_replay_over_the_socket_gives_the_simulators_hits() -> Result<()> {
    let rows = workload(12_000);
    let bytes: u64 = rows.iter().map(|row| row.size).sum();
    let folder = Folder::with(csv(&rows));
    let daemon = Daemon::start(EVICTD, &[])?;
    let policies = [
        "lru",
        "lppb-r2",
        "alfu",
        "luv:history=true",
        "accumulative",
        "tdif",
        "gdsf:goal=balanced",
        "sieve",
        "s3-fifo",
        "auto",
        "auto:goal=latency",
    ];
    for (index, policy) in policies.into_iter().enumerate() {
        for (order, admit_first) in [("evict-first", false), ("admit-first", true)] {
            let mut client = daemon.connect()?;
            client.hello(&format!("{index}-{order}"), Mode::Govern)?;
            client.ask(Query::Policy {
                spec: Some(policy),
                all: false,
            })?;
            let (hits, hit_bytes) = hits_over_socket(&mut client, &rows, admit_first)?;

            let report = folder.json(&format!(
                "trace --policy {policy} --order {order} --capacity {CAPACITY}"
            ));
            let count = |field: &str, all: u64| {
                (report["results"][0][field].as_f64().unwrap() * all as f64).round() as u64
            };
            let simulated = (
                count("hit_ratio", rows.len() as u64),
                count("byte_hit_ratio", bytes),
            );
            assert_eq!(simulated, (hits, hit_bytes), "{policy}, {order}");
        }
    }
    Ok(())
}

#[test]
fn the_log_of_a_real_squid_gives_what_its_client_saw() -> Result<()> {
    let origin = Origin::start()?;
    let mut squid = Squid::start("access_log stdio:{dir}/access.log squid\ncache_mem 64 MB")?;
    let mut client = squid.client();
    let rows = workload(300);
    let (mut hits, mut objects, mut body_bytes) = (0, 0, 0);
    for row in &rows {
        let object = Object::new(row.key, row.size).delay_ms(5);
        let object = if row.key % 3 == 0 {
            object.chunked()
        } else {
            object
        };
        if client.fetch(&origin, &object)? {
            hits += 1;
        } else {
            (objects, body_bytes) = (objects + 1, body_bytes + row.size);
        }
    }
    let url = origin.url(&Object::new(rows[0].key, rows[0].size));
    client.request("HEAD", &url, &[])?;
    client.request("PURGE", &url, &[])?;
    client.request("GET", &format!("http://{}/absent", origin.addr()), &[])?;
    drop(client);
    squid.stop()?;

    let log = fs::read_to_string(squid.dir().join("access.log"))?;
    let folder = Folder::with(&log);
    let report = folder.json("trace --policy lru --capacity 64MiB");
    let (trace, result) = (&report["trace"], &report["results"][0]);
    assert_eq!(report["warnings"], json!([]));
    assert_eq!(
        (
            &trace["requests"],
            &trace["objects"],
            &trace["new_versions"]
        ),
        (&json!(300), &json!(objects), &json!(0))
    );
    assert_eq!(trace["left_out"]["other_status"], 1);
    assert!(
        trace["left_out"]["other_method"].as_u64() >= Some(2)
            && trace["left_out"]["unreadable"].is_null()
    );
    let header_bytes = trace["unique_bytes"].as_u64().unwrap() - body_bytes;
    assert!(
        (100..1024).contains(&(header_bytes / objects)),
        "{header_bytes}"
    );

    let hit_ratio = f64::from(hits) / 300.0;
    assert!((result["hit_ratio"].as_f64().unwrap() - hit_ratio).abs() < 1e-9 && hits > 100);
    assert!(
        result["delay_savings"]
            .as_f64()
            .is_some_and(|savings| savings > 0.0)
    );
    assert_says(
        folder.text("trace --policy lru"),
        &format!("Squid itself served {:.2}%", 100.0 * hit_ratio),
    );
    Ok(())
}
