//! Three sites behind one real proxy, and what `evictd purge` has to do to them.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use anyhow::{Context, Result, anyhow, ensure};

use crate::daemon::Daemon;
use crate::http::Client;
use crate::origin::{Object, Origin, SERIAL_HEADER, VARY_HEADER};
use crate::process::wait_until;

/// The daemon's configuration: it keeps names, and a snapshot.
pub fn configure(daemon: &Daemon) -> Result<()> {
    let state = daemon.path("state");
    daemon.configure(&format!("names = true\nstate_dir = {state:?}"))
}

/// One request, which is served from one stored copy.
struct Ask {
    object: Object,
    header: (&'static str, &'static str),
}

/// For each site: small objects, two variants, and two ranges that lie in different slices.
fn asks() -> Vec<Ask> {
    let mut asks = Vec::new();
    for site in 0..3 {
        let mut add = |object: Object, header| {
            let object = object.site(site);
            asks.push(Ask { object, header });
        };
        (0..8).for_each(|key| add(Object::new(key, 2000), (VARY_HEADER, "a")));
        for variant in ["a", "b"] {
            add(Object::new(8, 3000).vary(), (VARY_HEADER, variant));
        }
        add(Object::new(9, 100_000), (VARY_HEADER, "a"));
        for range in ["bytes=10-99", "bytes=70000-70089"] {
            add(Object::new(9, 100_000), ("Range", range));
        }
    }
    asks
}

pub struct Sites<'a> {
    pub origin: &'a Origin,
    pub daemon: &'a Daemon,
    pub connect: &'a dyn Fn() -> Client,
}

impl Sites<'_> {
    /// Has the proxy store every object, and returns the serial number of each copy.
    pub fn fill(&self) -> Result<Vec<u64>> {
        let (mut client, mut former) = ((self.connect)(), Vec::new());
        // A client can have its reply before the proxy has stored it, so the next may miss too.
        for _ in 0..100 {
            let serials = serials(&mut client, self.origin)?;
            if std::mem::replace(&mut former, serials) == former {
                return Ok(former);
            }
        }
        Err(anyhow!("the proxy does not keep the objects"))
    }

    /// Waits until the daemon lists at least the objects of [`Self::fill`], and all with names.
    pub fn wait_for_names(&self) -> Result<()> {
        let is_named = |object: &serde_json::Value| object["name"].is_string();
        wait_until("every object's name", || {
            let all = self.daemon.ls(&[]).unwrap_or_default();
            all.len() >= 3 * 11 && all.iter().all(is_named)
        })
    }

    /// Purges `site` while clients ask for all objects, and checks that exactly its copies are new.
    pub fn purge_under_load(&self, site: u8) -> Result<()> {
        let (before, fetches) = (self.fill()?, self.origin.fetches());
        let (is_over, origin) = (&AtomicBool::new(false), self.origin);
        let printed = thread::scope(|scope| {
            let clients = [(); 2].map(|()| {
                let mut client = (self.connect)();
                scope.spawn(move || {
                    while !is_over.load(SeqCst) {
                        serials(&mut client, origin)?;
                    }
                    anyhow::Ok(())
                })
            });
            let printed = self.daemon.run(&["purge", &format!("*/site={site}")]);
            is_over.store(true, SeqCst);
            for client in clients {
                client.join().map_err(|_| anyhow!("a client panicked"))??;
            }
            printed
        })?;
        let after = serials(&mut (self.connect)(), origin)?;
        for ((ask, before), after) in asks().iter().zip(before).zip(after) {
            let is_right = match ask.object.site == Some(site) {
                true => after >= fetches,
                false => after == before,
            };
            let Ask { object, header } = ask;
            ensure!(
                is_right,
                "{object} with {header:?} was copy {before}, is {after}: {printed}"
            );
        }
        Ok(())
    }

    /// Purges an object whose head and body are slow to come, and checks that no copy of it stays.
    pub fn purge_during_a_fetch(&self) -> Result<()> {
        let object = Object::new(0, 2000).delay_ms(900).site(9);
        let header = (VARY_HEADER, "a");
        let (ask, origin, fetches) = (&Ask { object, header }, self.origin, self.origin.fetches());
        let mut client = (self.connect)();
        let first = thread::scope(|scope| {
            let fetch = scope.spawn(|| serial(&mut client, origin, ask));
            wait_until("the fetch to begin", || origin.fetches() > fetches)?;
            self.daemon.run(&["purge", "*/site=9"])?;
            fetch.join().map_err(|_| anyhow!("a client panicked"))?
        })?;
        ensure!(
            serial(&mut client, origin, ask)? != first,
            "the old reply was stored"
        );
        Ok(())
    }
}

fn serials(client: &mut Client, origin: &Origin) -> Result<Vec<u64>> {
    (asks().iter().map(|ask| serial(client, origin, ask))).collect()
}

/// Checks the reply to `ask`, and returns the serial number of its copy.
fn serial(client: &mut Client, origin: &Origin, Ask { object, header }: &Ask) -> Result<u64> {
    let reply = client.request("GET", &client.target(origin, object), &[*header])?;
    let got = (reply.status, reply.body.len() as u64);
    // A proxy may answer a range that misses with the whole object.
    let is_whole = got == (200, object.size) || header.0 == "Range" && got == (206, 90);
    let is_intact = is_whole && reply.body.iter().all(|&byte| byte == object.filler());
    ensure!(
        is_intact,
        "{object} with {header:?}: status and bytes are {got:?}"
    );
    Ok(reply
        .head
        .header(SERIAL_HEADER)
        .context("no serial")?
        .parse()?)
}
