//! How much the memory cache holds.

use anyhow::Result;

use crate::*;

/// Squid's count of pages in 4 MB. Each has 40 bytes besides its data.
const PAGES: u64 = (4 << 20) / 4136;

#[test]
fn a_set_that_just_fits_is_not_fetched_again() -> Result<()> {
    let mut rig = Rig::attached(evictd(), "lru", MEMORY)?;
    // Of four pages each, with a few to spare for the cache manager's report.
    let keys = 0..(PAGES - rig.squid.memory_bytes()? / 4096 - 8) / 4;
    fetch_all(&mut rig, keys.clone(), 15_000)?;
    agree_on(&rig, "memory", keys.end as usize)?;
    assert_eq!(fetch_all(&mut rig, keys.clone(), 15_000)? as u64, keys.end);
    Ok(())
}

/// LRU holds 11 objects in each 35 pages of this traffic, so about 310. `size` keeps the small ones,
/// of which 970 would fit. At 2.7 KB of overhead each, about 720 take the memory that LRU's do.
#[test]
fn small_objects_take_no_more_memory_than_those_of_lru() -> Result<()> {
    let mut rig = Rig::attached(evictd(), "size", MEMORY)?;
    for round in 0..110 {
        fetch_all(&mut rig, round * 10..round * 10 + 10, 300)?;
        rig.fetch(&Object::new(round, 100_000))?;
        rig.squid.wait_for_memory_trim(4 << 20)?;
    }
    rig.squid.wait_for("the overhead to be made up for", || {
        (rig.wait_for_agreement("memory")).is_ok_and(|held| (620..780).contains(&held))
    })
}
