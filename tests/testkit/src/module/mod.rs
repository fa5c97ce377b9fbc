//! Debian's stock nginx and Varnish, with evictd's module loaded into them as they run.

mod impostor;
mod load;
mod nginx;
mod varnish;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use evictd_protocol::{Query, field};
use fastrand::Rng;

use crate::attach::StockProxy;
use crate::daemon::Daemon;
use crate::http::Client;
use crate::origin::{Object, Origin};
use crate::process::wait_until;
pub use impostor::Impostor;
pub use load::{Load, get};

/// What the proxy is configured for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Site {
    /// One cache in front of the origin, and nothing else.
    Plain,
    /// The features of a large site: a download cache for nginx, a shop for Varnish. It must still
    /// answer [`Client::fetch`] with the whole object.
    Elaborate,
}

/// A proxy that can load evictd's module by a reload.
pub trait ModuleHost: StockProxy + Send {
    /// Its name in a sentence.
    const TITLE: &str = Self::NAME;
    /// The module's file, which is built into the folder of `evictd`.
    const LIBRARY: &str;
    /// The name in the daemon of the cache that [`Self::start_site`] sizes.
    const CACHE: &str;

    /// Starts a stock proxy with a cache of `size` bytes, and `EVICTD_SOCKET` set to `socket`.
    fn start_site(origin: &Origin, size: u64, site: Site, socket: &Path) -> Result<Self>;
    /// Adds the guide's one line and reloads. The proxy's user may be unable to reach `library`.
    fn load_module(&mut self, library: &Path) -> Result<()>;
    /// Follows the guide to detach the module.
    fn unload_module(&mut self) -> Result<()>;
    /// Reloads the configuration as it is, and leaves nothing of the former one behind.
    fn reload_unchanged(&mut self) -> Result<()>;
    fn mode_file(&self) -> PathBuf;
    /// Where the module's messages go.
    fn log(&self) -> String;
    /// Fails if a process has crashed, the proxy has logged a serious error, or the module has
    /// panicked.
    fn ensure_unharmed(&self) -> Result<()>;
    /// The proxy's current processes, for measuring CPU time and memory.
    fn processes(&self) -> Result<Vec<u32>>;

    /// The bytes that can be stored in one burst in a trimmed cache of `size`, without forcing the
    /// proxy to evict by itself.
    fn burst_bytes(size: u64) -> u64;
    /// The most that a governed cache of `size` holds once it is trimmed.
    fn trimmed_bytes(size: u64) -> u64;
    /// The most bytes of victims that a cache of `size` keeps until it needs their room.
    fn waiting_bytes(_size: u64) -> u64 {
        0
    }
    /// Sends one request, or a few, that use the features of [`Site::Elaborate`], and checks the
    /// replies. `object` is fresh for a year and has no Vary.
    fn visit(client: &mut Client, object: &Object, rng: &mut Rng) -> Result<()>;

    /// Makes a proxy that trims on a slow timer keep up with a replay, which is much faster than
    /// real traffic. Called before the first request and then every few seconds.
    fn keep_trimming(&mut self) -> Result<()> {
        Ok(())
    }
}

/// An origin, a proxy and a daemon.
pub struct Rig<P> {
    pub client: Client,
    pub proxy: P,
    pub daemon: Daemon,
    pub origin: Origin,
    pub size: u64,
    pub site: Site,
    library: PathBuf,
}

impl<P: ModuleHost> Rig<P> {
    /// A running stock proxy, and a daemon for `policy` that is not yet launched.
    pub fn stock(evictd: impl AsRef<Path>, policy: &str, size: u64, site: Site) -> Result<Self> {
        let daemon = Daemon::prepare(&evictd, &["--policy", policy])?;
        let origin = Origin::start()?;
        let proxy = P::start_site(&origin, size, site, &daemon.socket())?;
        Ok(Self {
            client: proxy.client(),
            proxy,
            daemon,
            origin,
            size,
            site,
            library: evictd.as_ref().with_file_name(P::LIBRARY),
        })
    }

    /// Like [`Self::stock`], with the daemon launched and the module attached.
    pub fn attached(evictd: impl AsRef<Path>, policy: &str, size: u64, site: Site) -> Result<Self> {
        let mut rig = Self::stock(evictd, policy, size, site)?;
        rig.attach()?;
        Ok(rig)
    }

    /// Launches the daemon, loads the module, and waits until it has connected.
    pub fn attach(&mut self) -> Result<()> {
        self.daemon.launch()?;
        self.load_module()?;
        self.wait_for_mode("govern")
    }

    pub fn load_module(&mut self) -> Result<()> {
        let library = self.library.display();
        ensure!(
            self.library.exists(),
            "{library} is missing: run `make debug-modules`"
        );
        self.proxy.load_module(&self.library)
    }

    pub fn set_mode(&self, mode: &str) -> Result<()> {
        Ok(fs::write(self.proxy.mode_file(), mode)?)
    }

    /// Gets `object` through the proxy, checks the reply, and says whether it was a hit.
    pub fn fetch(&mut self, object: &Object) -> Result<bool> {
        self.client.fetch(&self.origin, object)
    }

    /// Starts traffic of the kind that the site is made for.
    pub fn start_load(&self, per_second: u32) -> Load {
        let visit = (self.site == Site::Elaborate).then_some(P::visit as load::Visit);
        Load::start(|| self.proxy.client(), visit, per_second)
    }

    /// A counter of the module's cache; 0 while the daemon has no such cache.
    pub fn stat(&self, name: &str) -> u64 {
        self.daemon.stat(P::CACHE, name).unwrap_or(0)
    }

    pub fn wait_until(&self, what: &str, condition: impl Fn(&Self) -> bool) -> Result<()> {
        wait_until(what, || condition(self)).with_context(|| self.describe())
    }

    /// Waits until a counter of the daemon has reached `count`.
    pub fn wait_for_stat(&self, name: &str, count: u64) -> Result<()> {
        self.wait_until(&format!("{count} {name}"), |rig| rig.stat(name) >= count)
    }

    /// Waits until the module has told the daemon that it is in `mode`.
    pub fn wait_for_mode(&self, mode: &str) -> Result<()> {
        self.wait_until(&format!("the mode {mode}"), |rig| {
            rig.stats()
                .is_ok_and(|stats| field(&stats, "mode") == Some(mode))
        })
    }

    pub fn wait_for_log(&self, text: &str) -> Result<()> {
        self.wait_until(&format!("{text:?} in the proxy's log"), |rig| {
            rig.proxy.log().contains(text)
        })
    }

    /// Waits until the proxy holds no more than `bytes`.
    pub fn wait_for_trim(&self, bytes: u64) -> Result<()> {
        self.wait_until(&format!("a trim to {bytes} bytes"), |rig| {
            rig.proxy.stored_bytes() <= bytes
        })
    }

    /// Waits until the daemon's bytes are within 2% of the proxy's, not counting victims that await
    /// deletion.
    pub fn wait_for_agreement(&self) -> Result<()> {
        self.wait_until("the daemon and the proxy to agree", |rig| {
            let stored = rig.proxy.stored_bytes();
            let waiting = P::waiting_bytes(rig.size).min(rig.stat("evicted_bytes"));
            let least = (stored - stored / 50).saturating_sub(waiting);
            (least..=stored.saturating_add(stored / 50)).contains(&rig.stat("bytes"))
        })
    }

    fn stats(&self) -> Result<String> {
        Ok(self.daemon.inspect(P::CACHE)?.ask(Query::Stats)?.into())
    }

    fn describe(&self) -> String {
        format!(
            "the proxy holds {} bytes; the daemon says {:?}; the log:\n{}",
            self.proxy.stored_bytes(),
            self.stats().map_err(|error| error.to_string()),
            self.proxy.log()
        )
    }
}
