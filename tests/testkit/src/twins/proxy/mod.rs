//! Each proxy as a scenario configures it, and what an operator does to it.

mod nginx;
mod squid;
mod varnish;

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;

use super::incident::Incident;
use super::record::Load;
use super::scenario::{Proxy, Scenario};
use super::site::Id;
use super::traffic::Request;
use crate::attach::cache_files;
use crate::http::Client;
use crate::origin::Origin;
pub use nginx::can_mount;

/// What a proxy is started with.
pub struct Setup<'a> {
    pub scenario: &'a Scenario,
    pub capacity: u64,
    pub origin: &'a Origin,
    /// `None` for a stock proxy.
    pub plugin: Option<Plugin<'a>>,
}

#[derive(Clone, Copy)]
pub struct Plugin<'a> {
    /// The folder of the libraries.
    pub folder: &'a Path,
    pub socket: &'a Path,
}

/// The memory that a plugin's guide says it takes in the proxy, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct StatedMemory {
    pub fixed: u64,
    pub per_object: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Stored {
    pub bytes: u64,
    pub objects: u64,
}

/// A running proxy.
pub trait Twin: Send + Sync {
    fn client(&self) -> Client;
    /// The folder of its configuration, its logs and `evictd.mode`.
    fn folder(&self) -> PathBuf;
    /// How many caches the plugin has.
    fn caches(&self) -> usize;
    /// Applies the proxy's part of an incident, if any, and returns when it has taken effect.
    fn undergo(&mut self, incident: Incident) -> Result<()>;
    /// Measured without evictd.
    fn stored(&self) -> Result<Stored>;
    fn memory_bytes(&self) -> Result<u64>;
    /// Whether it has had to evict, given the most bytes that it was seen to store, and its origin's load.
    fn has_filled(&self, peak_bytes: u64, origin: Load) -> Result<bool>;
    /// Its own messages and the plugin's.
    fn log(&self) -> String;
    /// Completes its access log, which has the usual format with cache statuses, and names it.
    fn access_log(&self) -> Result<PathBuf>;

    /// How long beyond its lifetime this configuration may serve a copy.
    fn staleness(&self, id: Id, is_origin_down: bool) -> Duration;
    /// The body bytes that it fetches for a request if it has no copy.
    fn miss_bytes(&self, request: &Request) -> u64;

    /// The most bytes of victims that it keeps until it needs their room.
    fn waiting_bytes(&self) -> u64 {
        0
    }

    /// What the request line names.
    fn target(&self, id: Id) -> String {
        id.to_string()
    }

    /// Purges objects as an operator without evictd does.
    fn purge_each(&self, ids: &HashSet<Id>) -> Result<()> {
        let mut client = self.client();
        (ids.iter()).try_for_each(|&id| client.request("PURGE", &self.target(id), &[]).map(drop))
    }

    fn purge_method(&self) -> &'static str {
        "PURGE"
    }

    /// Keeps a proxy that trims on a slow timer at work. Called about once a second.
    fn keep_trimming(&self) -> Result<()> {
        Ok(())
    }
}

impl Proxy {
    pub(super) fn start(self, setup: &Setup) -> Result<Box<dyn Twin>> {
        Ok(match self {
            Self::Squid => Box::new(squid::SquidTwin::start(setup)?),
            Self::Nginx => Box::new(nginx::NginxTwin::start(setup)?),
            Self::Varnish => Box::new(varnish::VarnishTwin::start(setup)?),
        })
    }

    pub(super) fn stated_memory(self) -> StatedMemory {
        match self {
            Self::Squid => squid::STATED_MEMORY,
            Self::Nginx => nginx::STATED_MEMORY,
            Self::Varnish => varnish::STATED_MEMORY,
        }
    }
}

fn stored_in(folder: &Path) -> Stored {
    let files = cache_files(folder);
    let sizes = files.iter().filter_map(|path| path.metadata().ok());
    Stored {
        bytes: sizes.map(|file| file.blocks() * 512).sum(),
        objects: files.len() as u64,
    }
}

/// The sum of the named `lines` of the processes' `smaps_rollup`, in bytes. The `Pss_` lines count
/// a shared page once over all processes. A process that has ended counts as zero.
fn memory_of(pids: &[u32], lines: &[&str]) -> u64 {
    let read = |pid| fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).ok();
    let text: String = pids.iter().filter_map(read).collect();
    let kibibytes = text.lines().filter_map(|line| {
        let (name, value) = line.split_once(':')?;
        let value = value.trim().strip_suffix(" kB")?.parse::<u64>().ok();
        value.filter(|_| lines.contains(&name))
    });
    kibibytes.sum::<u64>() * 1024
}
