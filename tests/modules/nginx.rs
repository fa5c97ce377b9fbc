//! The nginx module.

mod builds;
mod costs;
mod features;
mod limits;
mod processes;
mod upstreams;

use std::collections::BTreeSet;

use evictd_protocol::Query;
use evictd_testkit::attach::{Nginx, StockProxy, cache_files};

use crate::*;

every_module::test_module!(Nginx);

/// An nginx whose configuration `edit` has changed, with the module attached by the same reload.
fn configured(policy: &str, site: Site, edit: impl FnOnce(&mut Nginx)) -> Result<Rig<Nginx>> {
    let mut rig = Rig::stock(EVICTD, policy, SIZE, site)?;
    edit(&mut rig.proxy);
    rig.attach()?;
    Ok(rig)
}

/// The names of the cache's files, which are the daemon's keys.
fn file_names(rig: &Rig<Nginx>) -> BTreeSet<String> {
    let files = cache_files(&rig.proxy.path("cache"));
    let names = files.iter().filter_map(|file| file.file_name()?.to_str());
    names.map(String::from).collect()
}

/// Waits until the daemon has each file and no other object, to the byte.
fn wait_for_same_contents(rig: &Rig<Nginx>) -> Result<()> {
    rig.wait_until("the daemon to have the very files of nginx", |rig| {
        let (Ok(mut daemon), files) = (rig.daemon.inspect(Nginx::CACHE), file_names(rig)) else {
            return false;
        };
        let mut keys = files.iter().map(String::as_bytes);
        rig.stat("objects") == files.len() as u64
            && rig.stat("bytes") == rig.proxy.stored_bytes()
            && keys.all(|key| daemon.ask(Query::Explain { key }).is_ok())
    })
}

/// Waits for the daemon to count exactly these hits and stores.
#[track_caller]
fn assert_counts(rig: &Rig<Nginx>, hits: u64, admits: u64) -> Result<()> {
    rig.wait_for_stat("hits", hits)?;
    rig.wait_for_stat("admits", admits)?;
    wait_for_same_contents(rig)?;
    let counts = ["hits", "admits", "unknown_hits"].map(|name| rig.stat(name));
    assert_eq!(counts, [hits, admits, 0], "hits, admits and unknown hits");
    rig.proxy.ensure_unharmed()
}

/// Fetches `object` and waits until the daemon has counted its store, since nginx answers the client a
/// moment before it stores the file.
fn store(rig: &mut Rig<Nginx>, object: &Object) -> Result<()> {
    let admits = rig.stat("admits");
    rig.fetch(object)?;
    rig.wait_for_stat("admits", admits + 1)
}
