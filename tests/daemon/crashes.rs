//! kill -9 at random moments. `make crash-test` runs the long version.

use std::time::Instant;

use anyhow::{Result, ensure};
use evictd_protocol::{Client, Event, Query};

use crate::{feed, fill, serve_with_config};

/// The numbers of objects to try: few under `auto`, with its shadows, and several snapshot slices
/// under a plain policy.
const OBJECTS: [u64; 2] = [200, 5000];

/// Raises a counter and saves, until the daemon is gone. Returns how many saves were confirmed.
fn save_for_ever(mut client: Client) -> u64 {
    let mut round = || {
        (0..OBJECTS[0]).step_by(7).try_for_each(|key| {
            client.send(Event::Hit {
                key: key.to_string().as_bytes(),
            })
        })?;
        client.send(Event::Fallbacks { count: 1 })?;
        client.ask(Query::Save).map(drop)
    };
    (0..).take_while(|_| round().is_ok()).count() as u64
}

#[test]
fn every_restart_is_from_a_whole_snapshot_no_older_than_the_last_confirmed() -> Result<()> {
    let rounds: u32 = std::env::var("EVICTD_CRASHES").map_or(Ok(12), |rounds| rounds.parse())?;
    let mut daemon = serve_with_config("[cache.b]\npolicy = 'lppb-r2'", &["--state-dir", "state"])?;
    for (cache, objects) in ["a", "b"].into_iter().zip(OBJECTS) {
        fill(&mut feed(&daemon, cache)?, 0..objects)?;
    }
    let mut random = fastrand::Rng::with_seed(1);
    let (mut kills, mut during_a_snapshot, mut confirmed_in_all) = (0, 0, 0);
    while kills < rounds || during_a_snapshot < rounds / 4 {
        ensure!(kills < 20 * rounds, "the kills keep missing the snapshots");
        let before = daemon.stat("a", "fallbacks")?;
        let mut client = feed(&daemon, "a")?;
        // Draw the delay from the time that a few snapshots currently take on this machine.
        let started = Instant::now();
        client.ask(Query::Save)?;
        let delay = started.elapsed().mul_f64(3.0 * random.f64());
        let saver = std::thread::spawn(|| save_for_ever(client));
        std::thread::sleep(delay);
        daemon.kill();
        let confirmed = saver.join().unwrap();
        kills += 1;
        confirmed_in_all += confirmed;
        during_a_snapshot += u32::from(daemon.path("state/snapshot.new").exists());

        daemon.launch()?;
        assert!(!daemon.log().contains("set aside"), "{}", daemon.log());
        assert_eq!(
            [daemon.stat("a", "objects")?, daemon.stat("b", "objects")?],
            OBJECTS
        );
        let saved = daemon.stat("a", "fallbacks")? - before;
        assert!(
            saved == confirmed || saved == confirmed + 1,
            "{saved} of {confirmed}"
        );
    }
    println!(
        "{kills} kills, {during_a_snapshot} during a snapshot; {confirmed_in_all} snapshots confirmed"
    );
    Ok(())
}
