//! Attaches to each proxy once it holds a million objects, or as many as two minutes store, under load.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use evictd_testkit::attach::{Nginx, Varnish};
use evictd_testkit::daemon::Daemon;
use evictd_testkit::http::Client;
use evictd_testkit::module::{self, ModuleHost, Site};
use evictd_testkit::origin::Object;
use evictd_testkit::process::{cpu_time, resident_bytes, wait_within};
use evictd_testkit::squid::{self, STOCK_READ_AHEAD};

use crate::table::{Series, Table, Target};
use crate::{EVICTD, Plan};

const OBJECT_BYTES: u64 = 100;
const FILL_TIME: Duration = Duration::from_secs(120);
const LISTING_TIMEOUT: Duration = Duration::from_secs(600);
/// Room for each object: a disk block, which is also more than Varnish takes.
const ROOM_BYTES: u64 = 4096;
/// The pause between two requests of the load during the attach.
const LOAD_PAUSE: Duration = Duration::from_millis(1);

/// A running stock proxy, with a daemon that is not launched yet.
trait Subject {
    fn client(&self) -> Client;
    /// The request target for an object.
    fn target(&self, object: &Object) -> String;
    fn daemon(&self) -> &Daemon;
    fn attach(&mut self) -> Result<()>;
    /// The objects that the daemon knows.
    fn objects(&self) -> u64;
    fn processes(&self) -> Result<Vec<u32>>;
}

impl<P: ModuleHost> Subject for module::Rig<P> {
    fn client(&self) -> Client {
        self.proxy.client()
    }

    fn target(&self, object: &Object) -> String {
        object.to_string()
    }

    fn daemon(&self) -> &Daemon {
        &self.daemon
    }

    fn attach(&mut self) -> Result<()> {
        self.attach()
    }

    fn objects(&self) -> u64 {
        self.stat("objects")
    }

    fn processes(&self) -> Result<Vec<u32>> {
        self.proxy.processes()
    }
}

impl Subject for squid::Rig {
    fn client(&self) -> Client {
        self.squid.client()
    }

    fn target(&self, object: &Object) -> String {
        self.origin.url(object)
    }

    fn daemon(&self) -> &Daemon {
        &self.daemon
    }

    fn attach(&mut self) -> Result<()> {
        self.attach()
    }

    fn objects(&self) -> u64 {
        self.stat("disk0", "objects").unwrap_or(0)
    }

    fn processes(&self) -> Result<Vec<u32>> {
        Ok(self.squid.workers())
    }
}

pub fn measure(plan: &Plan, table: &mut Table) -> Result<()> {
    let objects = plan.sizes[0] as u64;
    let room = 2 * objects * ROOM_BYTES;
    let settings = format!(
        "{STOCK_READ_AHEAD}\ncache_mem 8 MB\ncache_dir ufs {{dir}}/cache {} 64 64",
        room >> 20
    );
    let squid = squid::Rig::stock(Path::new(EVICTD), "auto", &settings)?;
    attach("Squid", squid, objects, Target::None, table)?;
    let nginx = module::Rig::<Nginx>::stock(EVICTD, "auto", room, Site::Plain)?;
    attach("nginx", nginx, objects, Target::None, table)?;
    let varnish = module::Rig::<Varnish>::stock(EVICTD, "auto", room, Site::Plain)?;
    attach("Varnish", varnish, objects, Target::AtMost(80.0), table)
}

fn get(client: &mut Client, url: &str) -> Result<()> {
    let status = client.request("GET", url, &[])?.status;
    ensure!(status == 200, "GET {url}: status {status}");
    Ok(())
}

fn attach(
    name: &str,
    mut subject: impl Subject,
    most: u64,
    memory_target: Target,
    table: &mut Table,
) -> Result<()> {
    let url = |key| subject.target(&Object::new(key, OBJECT_BYTES));
    let (mut client, began) = (subject.client(), Instant::now());
    let mut stored = 0;
    while stored < most && began.elapsed() < FILL_TIME {
        get(&mut client, &url(stored))?;
        stored += 1;
    }
    let memory = |subject: &dyn Subject| -> Result<u64> {
        subject.processes()?.into_iter().map(resident_bytes).sum()
    };
    let memory_before = memory(&subject)?;

    let is_done = AtomicBool::new(false);
    let urls: Vec<_> = (0..stored).step_by(97).map(url).collect();
    let mut load = || {
        let mut longest = Duration::ZERO;
        for url in urls.iter().cycle().take_while(|_| !is_done.load(Relaxed)) {
            let sent = Instant::now();
            get(&mut client, url)?;
            longest = longest.max(sent.elapsed());
            thread::sleep(LOAD_PAUSE);
        }
        Ok(longest)
    };
    let began = Instant::now();
    let longest = thread::scope(|scope| {
        let load = scope.spawn(&mut load);
        let listed = subject.attach().and_then(|()| {
            let has_all = || (subject.objects() >= stored).then_some(());
            wait_within(LISTING_TIMEOUT, "the daemon to know every object", has_all)
        });
        is_done.store(true, Relaxed);
        listed.and(load.join().map_err(|_| anyhow!("the load panicked"))?)
    })?;

    let seconds = began.elapsed().as_secs_f64();
    let added = memory(&subject)?.saturating_sub(memory_before) as f64 / stored as f64;
    let daemon_us = cpu_time(subject.daemon().pid()?)?.as_secs_f64() * 1e6 / stored as f64;
    for (what, unit, value, target) in [
        (
            "time until the daemon knows all",
            "s",
            seconds,
            Target::None,
        ),
        (
            "longest request meanwhile",
            "ms",
            longest.as_secs_f64() * 1e3,
            Target::None,
        ),
        ("the daemon's CPU an object", "µs", daemon_us, Target::None),
        (
            "the proxy's added memory an object",
            "B",
            added,
            memory_target,
        ),
    ] {
        let what = format!("attaching to {name} with {stored} objects: {what}");
        table.absolute(&what, unit, &Series::of([value]), None, target);
    }
    Ok(())
}
