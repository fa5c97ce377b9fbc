//! The VMOD's host.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use fastrand::Rng;

use super::{ModuleHost, Site, get};
use crate::attach::{StockProxy, Varnish};
use crate::http::Client;
use crate::origin::{Object, Origin};

const SNIPPET: &str = include_str!("../../../../integration/varnish/evictd-vmod.vcl");
const SHOP: &str = include_str!("shop.vcl");

impl Varnish {
    /// The part of a full storage of `size` that the module fills with victims.
    pub fn reserve_bytes(size: u64) -> u64 {
        (size / 32).max(512 << 10).min(size / 8)
    }

    /// Puts the module and its snippet where this instance looks for them.
    fn install(&self, library: &Path) -> Result<()> {
        let copy = self.path(Self::LIBRARY);
        if !copy.exists() {
            fs::copy(library, copy)?;
        }
        fs::write(self.path("evictd-vmod.vcl"), SNIPPET)?;
        let folder = self.path("").display().to_string();
        let modules = Self::vmod_path(&self.path(""));
        self.admin(&["param.set", "vmod_path", &modules])?;
        self.admin(&["param.set", "vcl_path", &folder]).map(drop)
    }
}

impl ModuleHost for Varnish {
    const TITLE: &str = "Varnish";
    const LIBRARY: &str = "libvmod_evictd.so";
    const CACHE: &str = "varnish:s0";

    fn start_site(origin: &Origin, size: u64, site: Site, socket: &Path) -> Result<Self> {
        let mut varnish = Self::prepare(origin, size)?;
        varnish.environment.push(("EVICTD_SOCKET", socket.into()));
        // The ban lurker does not wait a minute.
        varnish.arguments = vec!["-pban_lurker_age=0".into()];
        if site == Site::Elaborate {
            varnish.vcl = SHOP.replace("OWN_PORT", &varnish.addr().port().to_string());
            // Shrink the log's ring and jemalloc's caches. They would otherwise dominate the
            // resident memory and vary by megabytes, which would hide a leak from a soak.
            varnish.arguments.push("-pvsl_space=1M".into());
            let frugal = "narenas:1,tcache:false,dirty_decay_ms:0,thp:never";
            varnish.environment.push(("MALLOC_CONF", frugal.into()));
        }
        varnish.restart()?;
        Ok(varnish)
    }

    fn load_module(&mut self, library: &Path) -> Result<()> {
        self.install(library)?;
        self.preamble = "include \"evictd-vmod.vcl\";".into();
        self.reload_unchanged()
    }

    fn unload_module(&mut self) -> Result<()> {
        self.preamble.clear();
        self.reload_unchanged()
    }

    fn reload_unchanged(&mut self) -> Result<()> {
        let former = self.reload()?;
        self.admin(&["vcl.discard", &former]).map(drop)
    }

    fn mode_file(&self) -> PathBuf {
        self.path("evictd.mode")
    }

    fn log(&self) -> String {
        self.output()
    }

    fn ensure_unharmed(&self) -> Result<()> {
        let log = self.log();
        let is_quiet = !["Panic", "panicked", "evictd: ERROR"]
            .iter()
            .any(|sign| log.contains(sign));
        ensure!(
            is_quiet && self.counter("MGT.child_start")? == 1,
            "Varnish was harmed:\n{log}"
        );
        Ok(())
    }

    fn processes(&self) -> Result<Vec<u32>> {
        Ok(vec![self.manager_pid()?, self.pid()?])
    }

    fn burst_bytes(size: u64) -> u64 {
        Self::reserve_bytes(size) * 3 / 4
    }

    fn trimmed_bytes(size: u64) -> u64 {
        size
    }

    /// The last victim may be larger than what the reserve lacked.
    fn waiting_bytes(size: u64) -> u64 {
        2 * Self::reserve_bytes(size)
    }

    fn visit(client: &mut Client, object: &Object, rng: &mut Rng) -> Result<()> {
        let currency = ["currency=EUR", "currency=USD"][rng.usize(..2)];
        let cookie = format!("session={}; {currency}", rng.u32(..));
        let cookie = ("Cookie", cookie.as_str());
        let (method, path, header, length) = match rng.u8(..100) {
            0 => ("BAN", format!("/{}", object.key % 100), cookie, None),
            1..=2 => ("PURGE", object.to_string(), cookie, None),
            3..=6 => return get(client, object, &[cookie, ("Cache-Control", "no-cache")]),
            7..=10 => return get(client, object, &[cookie, ("Authorization", "Basic x")]),
            11..=40 => {
                let length = "<p></p>".len() as u64 + object.size;
                ("GET", format!("/page{object}"), cookie, Some(length))
            }
            _ => return get(client, object, &[cookie]),
        };
        let reply = client.request(method, &path, &[header])?;
        let (status, got) = (reply.status, reply.body.len() as u64);
        ensure!(
            status == 200 && length.is_none_or(|length| length == got),
            "{method} {path}: status {status} and {got} bytes"
        );
        Ok(())
    }
}
