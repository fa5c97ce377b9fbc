//! `evictd ls` and `evictd purge` with the modules.

use anyhow::Result;
use evictd_testkit::attach::{Nginx, StockProxy, Varnish};
use evictd_testkit::names::{self, Sites};

use crate::*;

fn with_sites<P: ModuleHost>(rig: &Rig<P>, act: impl FnOnce(Sites) -> Result<()>) -> Result<()> {
    act(Sites {
        origin: &rig.origin,
        daemon: &rig.daemon,
        connect: &|| rig.proxy.client(),
    })
}

/// The objects are from before the attach. Varnish learns their names from hits, nginx from files.
fn one_site_of_three_is_purged<P: ModuleHost>(site: Site, needs_hits: bool) -> Result<Rig<P>> {
    let mut rig = Rig::<P>::stock(EVICTD, POLICY, SIZE, site)?;
    names::configure(&rig.daemon)?;
    with_sites(&rig, |sites| sites.fill().map(drop))?;
    rig.attach()?;
    rig.wait_until("the names", |rig| {
        let hit_all = || with_sites(rig, |sites| sites.fill().map(drop));
        (!needs_hits || hit_all().is_ok())
            && rig
                .daemon
                .ls(&["*/site=*"])
                .is_ok_and(|named| !named.is_empty() && named.len() as u64 == rig.stat("objects"))
    })?;
    with_sites(&rig, |sites| {
        sites.wait_for_names()?;
        sites.purge_under_load(0)?;
        sites.purge_during_a_fetch()
    })?;
    rig.wait_for_agreement()?;

    rig.daemon.terminate()?;
    rig.set_mode("watch")?;
    rig.daemon.launch()?;
    rig.wait_for_mode("watch")?;
    with_sites(&rig, |sites| sites.purge_under_load(1))?;
    rig.wait_for_agreement()?;
    rig.proxy.ensure_unharmed()?;
    Ok(rig)
}

#[test]
fn nginx_purges_one_site_of_three_and_waits_for_no_slow_reader() -> Result<()> {
    let mut rig = one_site_of_three_is_purged::<Nginx>(Site::Elaborate, false)?;
    let slices = rig.daemon.ls(&["downloads|/object/9/100000/site=2"])?;
    assert_eq!(slices.len(), 2);
    let url = "http://example.com/object/0/2000/site=2";
    assert!(
        rig.daemon
            .run(&["explain", url])?
            .contains("site=2|bytes=0-65535")
    );

    let large = Object::new(1, 2 << 20);
    rig.fetch(&large)?;
    let (mut slow, fetches) = (rig.proxy.client().with_small_window(), rig.origin.fetches());
    slow.send("GET", &large.to_string(), &[]);
    rig.daemon.run(&["purge", "--all"])?;
    assert_eq!(slow.receive()?.body.len() as u64, large.size);
    rig.fetch(&large)?;
    assert!(rig.origin.fetches() >= fetches + large.size / (64 << 10));
    rig.wait_for_agreement()?;
    rig.proxy.ensure_unharmed()
}

/// The elaborate site's second server holds a reply's head back until its body comes.
#[test]
fn nginx_waits_for_a_fetch_and_does_not_overlook_files_that_it_has_not_loaded() -> Result<()> {
    let mut rig = stock::<Nginx>()?;
    names::configure(&rig.daemon)?;
    rig.attach()?;
    with_sites(&rig, |sites| sites.purge_during_a_fetch())?;
    rig.wait_for_agreement()?;
    rig.proxy.restart()?;
    let output = rig.daemon.command().args(["purge", "*/site=9"]).output()?;
    let complaint = String::from_utf8(output.stderr)?;
    assert!(complaint.contains("loading its cache"), "{complaint}");
    rig.proxy.ensure_unharmed()
}

#[test]
fn varnish_purges_one_site_of_three_and_the_victims_that_it_still_holds() -> Result<()> {
    let mut rig = one_site_of_three_is_purged::<Varnish>(Site::Plain, true)?;
    let name = format!("{}/object/8/3000/vary/site=2", rig.proxy.addr());
    assert_eq!(rig.daemon.ls(&[&name])?.len(), 2);

    rig.set_mode("govern")?;
    rig.wait_for_mode("govern")?;
    flood(&mut rig, 0)?;
    rig.wait_for_stat("evictions", 1)?;
    rig.daemon.run(&["purge", "*/100000"])?;
    let others = rig.stat("bytes");
    assert!(others < SIZE / 8, "{others}");
    rig.wait_for_trim(others)?;
    rig.proxy.ensure_unharmed()
}
