//! The nginx module's host.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use fastrand::Rng;

use super::{ModuleHost, Site, get};
use crate::attach::{Nginx, StockProxy};
use crate::http::Client;
use crate::origin::{Object, Origin};
use crate::process::children;

const DOWNLOAD_CACHE: &str = include_str!("download-cache.conf");

impl Nginx {
    /// Sets the guide's one line, for the next reload or restart.
    pub fn set_module(&mut self, library: &Path) {
        // The master opens it, before any process gives up its rights.
        self.module = Some(library.into());
        // The module's manager does not sleep.
        self.backlog = None;
    }
}

impl ModuleHost for Nginx {
    const LIBRARY: &str = "libevictd_nginx.so";
    const CACHE: &str = "nginx:main";

    fn start_site(origin: &Origin, size: u64, site: Site, socket: &Path) -> Result<Self> {
        let mut nginx = Self::prepare(origin, size)?;
        (nginx.socket, nginx.log_level) = (Some(socket.into()), "notice");
        nginx.location += "proxy_force_ranges on;";
        // A key takes 128 bytes, and only the benchmarks need more than the default zone holds.
        if size > 512 << 20 {
            nginx.keys_zone = "256m";
        }
        if site == Site::Elaborate {
            // A second server cuts the origin's replies into the ranges that `slice` asks for.
            let ranges = format!("unix:{}", nginx.path("ranges.sock").display());
            nginx.http = format!(
                "upstream ranged_origin {{ server {ranges}; }}
                server {{
                    listen {ranges};
                    proxy_http_version 1.1;
                    proxy_set_header Connection '';
                    proxy_set_header Range '';
                    proxy_max_temp_file_size 0;
                    location / {{ proxy_pass http://origin; proxy_force_ranges on; }}
                }}"
            );
            nginx.main = "worker_processes 3;".into();
            nginx.limits += " min_free=1m";
            nginx.location = DOWNLOAD_CACHE.into();
        }
        nginx.restart()?;
        Ok(nginx)
    }

    fn load_module(&mut self, library: &Path) -> Result<()> {
        self.set_module(library);
        self.reload()
    }

    fn unload_module(&mut self) -> Result<()> {
        self.module = None;
        self.reload()
    }

    fn reload_unchanged(&mut self) -> Result<()> {
        self.reload()
    }

    fn mode_file(&self) -> PathBuf {
        self.path("evictd.mode")
    }

    fn log(&self) -> String {
        let log = self.errors();
        let is_routine = |line: &&str| line.contains("[notice]") && !line.contains("evictd");
        let lines: Vec<_> = log.lines().filter(|line| !is_routine(line)).collect();
        lines.join("\n")
    }

    fn ensure_unharmed(&self) -> Result<()> {
        let signs = ["[crit]", "[alert]", "[emerg]", "panicked", "bug of its own"];
        let log = self.log();
        ensure!(
            !signs.iter().any(|sign| log.contains(sign)),
            "nginx was harmed:\n{log}"
        );
        Ok(())
    }

    fn processes(&self) -> Result<Vec<u32>> {
        let master = self.pid()?;
        Ok([vec![master], children(master)].concat())
    }

    fn burst_bytes(size: u64) -> u64 {
        size / 4
    }

    fn trimmed_bytes(size: u64) -> u64 {
        size
    }

    fn visit(client: &mut Client, object: &Object, rng: &mut Rng) -> Result<()> {
        let (path, size) = (object.to_string(), object.size);
        let first = rng.u64(..size.max(1));
        let last = rng.u64(first..size.max(1));
        let (range, etag) = (
            format!("bytes={first}-{last}"),
            format!("\"{}\"", object.key),
        );
        let (method, path, header, expected) = match rng.u8(..100) {
            0..=4 => ("HEAD", path, None, (200, 0)),
            5..=9 => ("GET", path, Some(("If-None-Match", &*etag)), (304, 0)),
            10..=12 => ("GET", path + "?nocache=1", None, (200, size)),
            13..=70 if size > 0 => (
                "GET",
                path,
                Some(("Range", &*range)),
                (206, last + 1 - first),
            ),
            _ => return get(client, object, &[]),
        };
        let reply = client.request(method, &path, header.as_slice())?;
        let got = (reply.status, reply.body.len() as u64);
        ensure!(
            got == expected && reply.body.iter().all(|&byte| byte == object.filler()),
            "{method} {path} with {header:?}: status and bytes are {got:?}"
        );
        Ok(())
    }

    fn keep_trimming(&mut self) -> Result<()> {
        match self.module {
            Some(_) => Ok(()),
            None => self.keep_manager_awake(),
        }
    }
}
