//! The stock Squid without the plugin, with two disk directories and no memory cache.

use anyhow::{Context, Result};

use super::{StockProxy, bytes_on_disk, flags};
use crate::http::Client;
use crate::origin::Origin;
use crate::squid::Squid;

const DIRS: [&str; 2] = ["first", "second"];

pub struct ExternalSquid(pub Squid);

impl StockProxy for ExternalSquid {
    const NAME: &str = "squid";
    const ACCOUNT: (&str, &str) = ("proxy", "proxy");

    fn start(_origin: &Origin, size: u64) -> Result<Self> {
        // Squid trims once a second and stores nothing in a full directory. To be fair to it in a
        // fast test, each directory is larger than the whole cache, and has low watermarks.
        let megabytes = (2 * size).div_ceil(1 << 20);
        let percent = 100 * size / DIRS.len() as u64 / (megabytes << 20);
        let dirs = DIRS
            .map(|name| format!("cache_dir ufs {{dir}}/{name} {megabytes} 4 8\n"))
            .concat();
        let watermarks = format!("cache_swap_low {percent}\ncache_swap_high {}", percent + 1);
        Squid::start(&format!("cache_mem 0\n{dirs}{watermarks}")).map(Self)
    }

    fn adapter_args(&self) -> Vec<String> {
        let path = |name| self.0.dir().join(name).display().to_string();
        flags([
            ("--proxy", self.0.addr().to_string()),
            ("--cache-dir", path(DIRS[0])),
            ("--cache-dir", path(DIRS[1])),
            ("--log", path("evictd.log")),
            ("--store-log", path("store.log")),
        ])
    }

    fn configure(&mut self, printed: &str) -> Result<()> {
        self.0.add_setting(printed);
        self.0.reconfigure()
    }

    fn client(&self) -> Client {
        self.0.client()
    }

    fn stored_bytes(&self) -> u64 {
        DIRS.iter()
            .map(|name| bytes_on_disk(&self.0.dir().join(name)))
            .sum()
    }

    fn pid(&self) -> Result<u32> {
        self.0.workers().pop().context("Squid has no worker")
    }

    fn restart(&mut self) -> Result<()> {
        self.0.stop()?;
        self.0.launch()
    }

    fn rotate_logs(&mut self, _adapter_pid: u32) -> Result<()> {
        self.0.rotate()
    }
}
