//! Ordinary traffic that must not make evictd worse than LRU. `make squid-harm` has the long forms.

use anyhow::Result;
use evictd_testkit::process::Signal;
use evictd_testkit::squid::harm::{self, HOT_OBJECTS, HotSet, Medium, Reader};

use crate::*;

fn one_large_reply_costs_little(goal: &str, medium: Medium) -> Result<()> {
    let mut hot_set = HotSet::new(evictd(), goal, medium)?;
    for (megabytes, reader) in [
        (14, Reader::Fast),
        (14, Reader::Stalling),
        (50, Reader::Slow),
    ] {
        let lost = hot_set.cost_of(megabytes * 1_000_000, reader)?;
        assert!(
            lost <= HOT_OBJECTS / 50,
            "{megabytes} MB, {reader:?}: {lost} lost"
        );
    }
    assert_unharmed(&hot_set.rig);
    Ok(())
}

#[test]
fn one_large_reply_costs_a_directory_at_most_2_percent_of_its_hot_set() -> Result<()> {
    one_large_reply_costs_little("bytes", Medium::Disk)
}

#[test]
fn one_large_reply_costs_memory_at_most_2_percent_of_its_hot_set() -> Result<()> {
    one_large_reply_costs_little("hits", Medium::Memory)
}

#[test]
fn a_large_object_that_proves_popular_gets_into_a_full_memory_cache() -> Result<()> {
    let HotSet { mut rig, .. } = HotSet::new(evictd(), "bytes", Medium::Memory)?;
    let large = Object::new(1 << 30, 8_000_000);
    evictd_testkit::process::wait_until("a hit", || rig.fetch(&large).expect("it is served"))?;
    rig.squid.wait_for("memory to be trimmed", || {
        (rig.squid.holdings("memory")).is_ok_and(|held| held.bytes <= 21 << 20)
    })
}

/// Waits until the plugin's heartbeat has run: until Squid shows more time left on that timer than
/// it did before.
fn wait_for_heartbeat(rig: &Rig) -> Result<()> {
    let mut before = f64::INFINITY;
    rig.squid.wait_for("a heartbeat of the plugin", || {
        let events = rig.squid.report("events").expect("Squid lists its timers");
        let timers = events
            .lines()
            .filter_map(|line| line.strip_prefix("evictd"));
        let seconds = timers.filter_map(|line| line.split_whitespace().next()?.parse().ok());
        let left = seconds.fold(0.0, f64::max);
        std::mem::replace(&mut before, left) < left
    })
}

/// If Squid finds room for a victim after all, it keeps the victim off the LRU list, where no policy
/// could ever evict it.
#[test]
fn a_reply_that_overflows_memory_between_two_ticks_strands_no_victim() -> Result<()> {
    const SIZE: u64 = 16_000;
    const EXTRA: Range<u64> = 1000..1005;
    let settings = format!("{MEMORY}\nmaximum_object_size_in_memory 2 MB");
    let mut rig = Rig::attached(evictd(), "lru", &settings)?;
    fetch_all(&mut rig, 0..280, SIZE)?;
    rig.wait_for_stat("memory", "admits", 280)?;
    rig.squid.wait_for_memory_trim(4 << 20)?;

    // The victims for these objects arrive only after their purge, so the plugin holds them unused.
    let named = rig.stat("memory", "evictions")?;
    rig.daemon.signal(Signal::STOP)?;
    fetch_all(&mut rig, EXTRA, SIZE)?;
    wait_for_heartbeat(&rig)?;
    for key in EXTRA {
        let url = rig.origin.url(&Object::new(key, SIZE));
        rig.client.request("PURGE", &url, &[])?;
    }
    rig.daemon.signal(Signal::CONT)?;
    rig.wait_for_stat("memory", "evictions", named + 1)?;

    // Larger than the usual loan, a quarter of `cache_mem`, so that Squid begins a purge.
    rig.fetch(&Object::new(2000, 2_000_000))?;
    rig.wait_for_agreement("memory")?;
    assert_unharmed(&rig);
    Ok(())
}

#[test]
fn pages_that_change_every_time_cost_at_most_one_and_a_half_points() -> Result<()> {
    let [stored, never] = harm::changing_pages(evictd(), "hits", Medium::Memory, 10_000)?;
    println!("hit ratio {stored:.3}, and {never:.3} if they are never stored");
    assert!(never > 0.2 && never - stored <= 0.015, "{stored} {never}");
    Ok(())
}

#[test]
fn a_directory_with_a_backlog_gives_back_under_a_tenth_of_the_victims() -> Result<()> {
    let victims = harm::backlog(evictd(), 10)?;
    println!("{victims:?}");
    assert!(victims.named > 1000, "{victims:?}");
    assert!(victims.given_back * 10 < victims.named, "{victims:?}");
    Ok(())
}
