//! Changing the policy and the shadows while the daemon runs.

use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Result;
use evictd_protocol::{Event, Query};

use crate::wire::Wire;
use crate::{assert_has, feed, fill, serve};

#[test]
fn the_new_policy_ranks_by_the_history_already_gathered() -> Result<()> {
    let daemon = serve(&["--policy", "lru"])?;
    let mut wire = Wire::to(&daemon);
    wire.send("ADMIT often 1\nHIT often\nHIT often\nADMIT twice 1\nHIT twice\nADMIT once 1\n");
    assert_eq!(wire.ask("POLICY lfu"), "OK lfu");
    assert_eq!(wire.ask("EVICT 3"), "VICTIMS 3 3 once twice often");
    Ok(())
}

#[test]
fn a_bad_spec_says_what_is_allowed_and_changes_nothing() -> Result<()> {
    let daemon = serve(&["--policy", "lru"])?;
    let mut wire = Wire::to(&daemon);
    assert_has(&wire.ask("POLICY lur"), "ERR bad-policy ");
    assert_has(&wire.ask("POLICY lur"), "lppb-r2");
    assert_has(&wire.ask("POLICY lppb-r2:beta=2"), "below 1");
    assert_has(&wire.ask("SHADOWS gdsf lur"), "ERR bad-policy ");
    let many: Vec<_> = (1..=9).map(|p| format!("alfu:p={p}")).collect();
    assert_has(
        &wire.ask(format!("SHADOWS {}", many.join(" "))),
        "ERR limit ",
    );
    assert_eq!(
        (wire.ask("POLICY"), wire.ask("SHADOWS")),
        ("OK lru".into(), "OK lru".into())
    );
    Ok(())
}

#[test]
fn all_reaches_every_cache_and_those_yet_to_come() -> Result<()> {
    let daemon = serve(&["--policy", "lru"])?;
    let mut old = feed(&daemon, "old")?;
    let mut wire = Wire::to(&daemon);
    assert_eq!(wire.ask("POLICY gdsf all=true"), "OK gdsf");
    assert_eq!(
        wire.ask("SHADOWS fifo sieve fifo all=true"),
        "OK fifo sieve"
    );
    for client in [&mut old, &mut feed(&daemon, "new")?] {
        assert_has(client.ask(Query::Stats)?, "policy=gdsf ");
        assert_eq!(
            client.ask(Query::Shadows {
                specs: Default::default(),
                all: false
            })?,
            "fifo sieve"
        );
    }
    assert_eq!(daemon.caches()?, ["new", "old"]);
    Ok(())
}

#[test]
fn swaps_under_load_lose_no_object_count_or_connection() -> Result<()> {
    const OBJECTS: u64 = 30_000;
    let daemon = serve(&["--policy", "lru"])?;
    let mut client = feed(&daemon, "a")?;
    fill(&mut client, 0..OBJECTS)?;
    let is_done = AtomicBool::new(false);
    let rounds = std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            let mut rounds = 0;
            while rounds == 0 || !is_done.load(Ordering::Relaxed) {
                client.send(Event::Hit { key: b"7" })?;
                let victims = client.evict(1000, 10, true)?;
                let victims: Vec<_> = victims.keys().map(<[u8]>::to_vec).collect();
                victims
                    .iter()
                    .try_for_each(|key| client.send(Event::Keep { key }))?;
                rounds += 1;
            }
            client.ask(Query::Ping)?;
            anyhow::Ok(rounds)
        });
        let specs = [
            "lppb-r1",
            "auto",
            "alfu",
            "luv",
            "response-delay",
            "accumulative",
            "tdif",
            "lppb-r2",
        ];
        let swapped = specs.map(|spec| {
            daemon
                .run(&["policy", spec])
                .map(|said| said.trim() == spec)
        });
        is_done.store(true, Ordering::Relaxed);
        assert!(
            swapped.iter().all(|said| matches!(said, Ok(true))),
            "{swapped:?}"
        );
        load.join().unwrap()
    })?;
    assert_has(
        client.ask(Query::Explain { key: b"7" })?,
        &format!(" refs={} ", rounds + 1),
    );
    let all = client.evict(u64::MAX, u32::MAX, false)?;
    assert_eq!(
        all.keys().collect::<std::collections::HashSet<_>>().len() as u64,
        OBJECTS
    );
    Ok(())
}

/// The other connection can see an intermediate state only if it is served during the job.
#[test]
fn other_connections_are_served_in_the_middle_of_a_long_job() -> Result<()> {
    const OBJECTS: u64 = 300_000;
    for job in ["RESYNC\nRESYNCED\n", "EVICT 99999999999 max=999999\n"] {
        let daemon = serve(&["--policy", "lru"])?;
        fill(&mut feed(&daemon, "default")?, 0..OBJECTS)?;
        let (mut worker, mut watcher) = (Wire::to(&daemon), Wire::to(&daemon));
        assert_eq!(
            (worker.ask("PING"), watcher.ask("PING")),
            ("OK".into(), "OK".into())
        );
        // Both are queued before the daemon runs again, however the machine schedules this test.
        let pid = daemon.pid()?;
        crate::while_stopped(pid, || {
            worker.send(job);
            watcher.send("STATS\n".repeat(500));
        })?;
        let is_midway = |stats: String| {
            !stats.contains("objects=0 ") && !stats.contains(&format!("objects={OBJECTS} "))
        };
        assert!((0..500).any(|_| is_midway(watcher.line())), "{job}");
    }
    Ok(())
}
