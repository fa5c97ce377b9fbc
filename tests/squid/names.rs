//! `evictd ls` and `evictd purge` with the plugin.

use anyhow::Result;
use evictd_testkit::names::{self, Sites};

use crate::*;

fn with_sites(rig: &Rig, act: impl FnOnce(Sites) -> Result<()>) -> Result<()> {
    act(Sites {
        origin: &rig.origin,
        daemon: &rig.daemon,
        connect: &|| rig.squid.client(),
    })
}

/// Squid stores the objects before the plugin is attached, so the plugin must look up their URLs
/// afterwards, in Squid's memory or in its cache files.
fn one_site_of_three_is_purged(settings: &str, caches: &[&str]) -> Result<()> {
    let mut rig = stock(settings)?;
    names::configure(&rig.daemon)?;
    with_sites(&rig, |sites| sites.fill().map(drop))?;
    rig.attach()?;
    with_sites(&rig, |sites| {
        sites.wait_for_names()?;
        sites.purge_under_load(0)?;
        sites.purge_during_a_fetch()
    })?;
    let url = rig.origin.url(&Object::new(8, 3000).vary().site(2));
    let cache = rig.cache_name(caches[0]);
    assert_eq!(
        rig.daemon.ls(&[&url, "--cache", &cache])?.len(),
        3,
        "a marker and two variants"
    );

    rig.daemon.terminate()?;
    fs::write(rig.squid.dir().join("evictd.mode"), "watch")?;
    rig.daemon.launch()?;
    rig.wait_for_log("evictd only watches")?;
    with_sites(&rig, |sites| sites.purge_under_load(1))?;
    for cache in caches {
        rig.wait_for_agreement(cache)?;
    }
    assert_unharmed(&rig);
    Ok(())
}

#[test]
fn one_site_of_three_is_purged_from_disk() -> Result<()> {
    one_site_of_three_is_purged(DISK, &["disk0"])
}

#[test]
fn one_site_of_three_is_purged_from_memory_and_disk() -> Result<()> {
    one_site_of_three_is_purged(BOTH, &["memory", "disk0"])
}
