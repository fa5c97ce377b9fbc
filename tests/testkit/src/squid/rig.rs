//! A Squid, a daemon and an origin, ready for the plugin.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use evictd_protocol::{Query, field};

use super::holdings::Holdings;
use super::{PLUGIN, Squid};
use crate::daemon::Daemon;
use crate::http::Client;
use crate::origin::{Object, Origin};
use crate::process::{DEADLINE, wait_within};

/// The `evictd` program that was built along with the running example or benchmark.
pub fn built_evictd() -> Result<PathBuf> {
    let running = env::current_exe()?;
    let evictd = running
        .ancestors()
        .nth(2)
        .unwrap_or(&running)
        .join("evictd");
    ensure!(
        evictd.exists(),
        "{} is missing: run `cargo build --workspace`",
        evictd.display()
    );
    Ok(evictd)
}

/// Caches are named here by the last part of their name: `memory`, `disk0`, `kid1:memory`.
pub struct Rig {
    pub squid: Squid,
    pub daemon: Daemon,
    pub origin: Origin,
    pub client: Client,
    plugin: PathBuf,
}

impl Rig {
    /// A running stock Squid with `settings`, and a daemon for `policy` that is not yet launched.
    /// The plugin is `EVICTD_TEST_PLUGIN`, else the one beside `evictd`.
    pub fn stock(evictd: &Path, policy: &str, settings: &str) -> Result<Self> {
        let daemon = Daemon::prepare(evictd, &["--policy", policy])?;
        let mut squid = Squid::prepare(settings)?;
        squid.set_evictd_socket(daemon.socket());
        squid.launch()?;
        let client = squid.client();
        let plugin = env::var_os("EVICTD_TEST_PLUGIN")
            .map_or_else(|| evictd.with_file_name(PLUGIN), PathBuf::from);
        Ok(Self {
            squid,
            daemon,
            origin: Origin::start()?,
            client,
            plugin,
        })
    }

    /// Like [`Self::stock`], with the daemon launched and the plugin attached.
    pub fn attached(evictd: &Path, policy: &str, settings: &str) -> Result<Self> {
        let mut rig = Self::stock(evictd, policy, settings)?;
        rig.attach()?;
        Ok(rig)
    }

    /// Launches the daemon, loads the plugin, and waits until each cache it took has connected.
    pub fn attach(&mut self) -> Result<()> {
        self.daemon.launch()?;
        self.load_plugin()?;
        let log = self.squid.log();
        let refusal = log
            .lines()
            .find(|line| line.contains("Squid is left alone"));
        ensure!(refusal.is_none(), "{}", refusal.unwrap_or_default());
        self.squid.wait_for("the plugin to connect", || {
            let log = self.squid.log();
            (1..=log.matches(": connected;").count())
                .contains(&log.matches(": attached to").count())
        })
    }

    /// Does what an operator does: one line in squid.conf, and `squid -k reconfigure`.
    pub fn load_plugin(&mut self) -> Result<()> {
        self.load(&self.library()?)
    }

    /// On a loaded machine the plugin may run out of time, and then tries again at the next reconfigure.
    pub fn load(&mut self, library: &[u8]) -> Result<()> {
        self.squid.add_plugin(library)?;
        let mut seen = self.squid.log().len();
        self.squid.reconfigure()?;
        loop {
            let log = self.squid.log();
            if !log[seen..].contains("not attached yet") {
                return Ok(());
            }
            ensure!(log.matches("not attached yet").count() < 20, "{log}");
            seen = log.len();
            self.squid.reconfigure()?;
            let has_tried = || self.squid.log()[seen..].contains("evictd: ");
            self.squid.wait_for("another attempt", has_tried)?;
        }
    }

    /// The bytes of the plugin.
    pub fn library(&self) -> Result<Vec<u8>> {
        let path = self.plugin.display();
        fs::read(&self.plugin)
            .with_context(|| format!("{path} is missing: run `cargo build --workspace`"))
    }

    /// Asks for `object` and reads one byte. If the object is larger than the socket's buffers, Squid
    /// keeps it locked while the returned connection is open.
    pub fn begin_reading(&self, object: &Object) -> Result<TcpStream> {
        let mut reader = TcpStream::connect(self.squid.addr())?;
        reader.set_read_timeout(Some(DEADLINE))?;
        write!(reader, "GET {} HTTP/1.0\r\n\r\n", self.origin.url(object))?;
        reader.read_exact(&mut [0; 1])?;
        Ok(reader)
    }

    /// Fetches `object` through Squid, and returns whether it was a hit.
    pub fn fetch(&mut self, object: &Object) -> Result<bool> {
        self.client.fetch(&self.origin, object)
    }

    pub fn cache_name(&self, cache: &str) -> String {
        format!("{}:{cache}", self.squid.name())
    }

    pub fn stat(&self, cache: &str, name: &str) -> Result<u64> {
        self.daemon.stat(&self.cache_name(cache), name)
    }

    /// Waits until a counter of the daemon has reached `count`.
    pub fn wait_for_stat(&self, cache: &str, name: &str, count: u64) -> Result<()> {
        let has_reached = || self.stat(cache, name).is_ok_and(|now| now >= count);
        self.squid
            .wait_for(&format!("{count} {name} in {cache}"), has_reached)
    }

    pub fn wait_for_log(&self, text: &str) -> Result<()> {
        self.squid.wait_for(&format!("{text:?} in cache.log"), || {
            self.squid.log().contains(text)
        })
    }

    /// Waits until the daemon has exactly the objects and bytes that Squid says it holds, and
    /// returns how many objects those are.
    pub fn wait_for_agreement(&self, cache: &str) -> Result<usize> {
        let mut timeout = Duration::from_millis(50);
        loop {
            // Squid's report takes memory, which can make the plugin hold victims for seconds
            // before giving them back. So ask for the report with exponential backoff.
            let held = self.squid.holdings(cache)?;
            let _ = wait_within(timeout, "agreement", || self.compare(cache, &held).ok());
            match self.compare(cache, &held) {
                Err(_) if timeout < DEADLINE / 4 => timeout *= 2,
                outcome => return outcome,
            }
        }
    }

    fn compare(&self, cache: &str, held: &Holdings) -> Result<usize> {
        let mut daemon = self.daemon.inspect(&self.cache_name(cache))?;
        let number =
            |fields: &str, name| -> Result<u64> { Ok(field(fields, name).context(name)?.parse()?) };
        let stats = daemon.ask(Query::Stats)?;
        let known = (number(stats, "objects")?, number(stats, "bytes")?);
        let expected = (held.keys.len() as u64, held.bytes);
        ensure!(
            known == expected,
            "{cache}: Squid has {expected:?} objects and bytes, evictd {known:?}"
        );
        for key in &held.keys {
            daemon
                .ask(Query::Explain {
                    key: key.as_bytes(),
                })
                .with_context(|| format!("{cache}: {key}"))?;
        }
        Ok(held.keys.len())
    }
}
