//! A private instance of the machine's stock nginx, as a caching reverse proxy.

use std::fs::{self, File};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use tempfile::TempDir;

use super::{StockProxy, bytes_on_disk, flags, open_folder};
use crate::http::Client;
use crate::origin::{Object, Origin};
use crate::ports::free_addr;
use crate::process::{Process, Signal, children, find_program, run, wait_until};

pub struct Nginx {
    master: Option<Process>,
    folder: TempDir,
    addr: SocketAddr,
    origin: SocketAddr,
    /// The origin server of a second cache, which is kept over its size so that nginx's cache manager
    /// never sleeps. See [`Self::keep_manager_awake`].
    pub(crate) backlog: Option<Origin>,
    /// The module, for the next reload.
    pub(crate) module: Option<PathBuf>,
    /// `EVICTD_SOCKET`, for the next restart.
    pub(crate) socket: Option<PathBuf>,
    pub(crate) log_level: &'static str,
    /// The module that caches, `proxy` or `fastcgi`, for the next restart.
    pub(crate) protocol: &'static str,
    /// The `levels` of the cache's folders, for the next restart.
    pub(crate) levels: &'static str,
    /// The size of a file system that holds only the cache, for the next restart. It needs root.
    pub(crate) partition: Option<u64>,
    /// The program, for the next restart.
    pub program: PathBuf,
    /// More lines for the main context, for the next reload.
    pub main: String,
    /// The size of the keys zone, for the next reload.
    pub keys_zone: &'static str,
    /// The end of the `proxy_cache_path` line, for the next reload.
    pub limits: String,
    /// More lines for the http block, for the next reload.
    pub http: String,
    /// More lines for the server block, for the next reload.
    pub server: String,
    /// What the location `/` has beside its cache, for the next reload.
    pub location: String,
}

impl Nginx {
    /// Ready for [`StockProxy::restart`].
    pub(crate) fn prepare(origin: &Origin, size: u64) -> Result<Self> {
        Ok(Self {
            master: None,
            folder: open_folder("evictd-nginx-")?,
            addr: free_addr()?,
            origin: origin.addr(),
            backlog: None,
            module: None,
            socket: None,
            log_level: "error",
            protocol: "proxy",
            levels: "1:2",
            partition: None,
            program: find_program("nginx"),
            main: String::new(),
            keys_zone: "8m",
            limits: format!("inactive=30d max_size={size}"),
            http: String::new(),
            server: String::new(),
            location: "proxy_pass http://origin;".into(),
        })
    }

    pub fn addr(&self) -> SocketAddr {
        self.addr
    }

    /// The child processes whose title has `role` in it, such as `worker`.
    pub fn children(&self, role: &str) -> Result<Vec<u32>> {
        let has_role = |pid: &u32| {
            fs::read_to_string(format!("/proc/{pid}/cmdline")).is_ok_and(|it| it.contains(role))
        };
        Ok(children(self.pid()?).into_iter().filter(has_role).collect())
    }

    /// Writes the configuration and signals nginx to reload, without waiting for it to do so.
    pub fn begin_reload(&mut self) -> Result<()> {
        self.write_config()?;
        self.signal(Signal::HUP)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Returns when the former processes have all ended.
    pub fn reload(&mut self) -> Result<()> {
        let master = self.pid()?;
        // The loader lingers for a minute after each start.
        let is_lasting = |pid: &u32| {
            fs::read_to_string(format!("/proc/{pid}/cmdline"))
                .is_ok_and(|title| !title.contains("loader"))
        };
        let former: Vec<_> = children(master).into_iter().filter(is_lasting).collect();
        self.begin_reload()?;
        wait_until("nginx to reload", || {
            !children(master).iter().any(|pid| former.contains(pid))
        })
        .with_context(|| self.errors())
    }

    /// Keeps nginx's cache manager from sleeping. It sleeps ten seconds once no cache is over its
    /// size, during which a replay would store twice the cache. A second cache that is always over
    /// its size prevents that, if this is called every few seconds. The first call reloads.
    pub fn keep_manager_awake(&mut self) -> Result<()> {
        self.start_backlog()?;
        self.top_up_backlog(600)
    }

    /// Adds the second cache if it is missing, with enough files for ten seconds.
    pub(crate) fn start_backlog(&mut self) -> Result<()> {
        if self.backlog.is_none() {
            self.backlog = Some(Origin::start()?);
            self.reload()?;
            self.top_up_backlog(100)?;
            // The new manager finds the backlog before it first sleeps.
            self.reload()?;
        }
        Ok(())
    }

    /// Fills the second cache, if there is one, up to `files` files. The manager deletes ten a
    /// second.
    pub(crate) fn top_up_backlog(&self, files: usize) -> Result<()> {
        if self.backlog.is_some() {
            let mut client = self.client();
            for _ in self.path("backlog").read_dir()?.count()..files {
                let object = Object::new(fastrand::u64(..), 1);
                client.request("GET", &format!("/backlog{object}"), &[])?;
            }
        }
        Ok(())
    }

    pub fn errors(&self) -> String {
        fs::read_to_string(self.path("error.log")).unwrap_or_default()
    }

    pub fn stop(&mut self) -> Result<()> {
        self.master
            .take()
            .map_or(Ok(()), |mut master| master.terminate().map(drop))
    }

    fn launch(&mut self) -> Result<()> {
        self.write_config()?;
        let mut command = Command::new(&self.program);
        if let Some(bytes) = self.partition {
            // In a namespace of its own, the mount ends with nginx.
            let script =
                r#"mkdir -p "$0" && mount -t tmpfs -o "size=$1" cache "$0" && shift && exec "$@""#;
            command = Command::new("unshare");
            command.args(["--mount", "sh", "-c", script]);
            command
                .arg(self.path("cache"))
                .arg(bytes.to_string())
                .arg(&self.program);
        }
        command
            .arg("-c")
            .arg(self.path("nginx.conf"))
            .envs(self.socket.iter().map(|path| ("EVICTD_SOCKET", path)))
            .stderr(File::create(self.path("error.log"))?);
        let master = self.master.insert(Process::spawn(&mut command)?).pid();
        // The port opens before the master has a worker, or a handler for signals.
        wait_until("nginx to start", || {
            children(master).len() >= 2 && TcpStream::connect(self.addr).is_ok()
        })
        .with_context(|| self.errors())
    }

    fn signal(&mut self, signal: Signal) -> Result<()> {
        self.master
            .as_mut()
            .context("nginx is not running")?
            .signal(signal)
    }

    fn backlog_config(&self) -> (String, String) {
        let Some(origin) = &self.backlog else {
            return Default::default();
        };
        let (folder, origin) = (self.path("backlog"), origin.addr());
        (
            format!(
                "proxy_cache_path {} keys_zone=backlog:16m max_size=1k manager_files=1 manager_sleep=100ms;",
                folder.display()
            ),
            format!("location /backlog/ {{ proxy_pass http://{origin}/; proxy_cache backlog; }}"),
        )
    }

    fn write_config(&self) -> Result<()> {
        let Self {
            addr,
            origin,
            log_level,
            protocol,
            levels,
            main,
            keys_zone,
            limits,
            http,
            server,
            location,
            ..
        } = self;
        let dir = self.folder.path().display();
        let temp_paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {dir}/{kind};"))
            .concat();
        let module = self.module.as_ref();
        let module = module.map_or(String::new(), |it| format!("load_module {};", it.display()));
        let (backlog_zone, backlog_location) = self.backlog_config();
        let text = format!(
            "{module}
            user www-data; daemon off; pid {dir}/nginx.pid; error_log stderr {log_level};
            {main}
            events {{}}
            http {{
                {temp_paths}
                access_log {dir}/access.log;
                {protocol}_cache_path {dir}/cache levels={levels} keys_zone=main:{keys_zone} use_temp_path=off {limits};
                include evictd*.conf;
                {backlog_zone}
                {http}
                upstream origin {{ server {origin}; keepalive 16; }}
                server {{
                    listen {addr};
                    proxy_http_version 1.1;
                    proxy_set_header Connection '';
                    location / {{ {protocol}_cache main; {location} }}
                    {backlog_location}
                    {server}
                }}
            }}\n"
        );
        Ok(fs::write(self.path("nginx.conf"), text)?)
    }
}

impl StockProxy for Nginx {
    const NAME: &str = "nginx";
    const ACCOUNT: (&str, &str) = ("www-data", "www-data");

    fn start(origin: &Origin, size: u64) -> Result<Self> {
        let mut nginx = Self::prepare(origin, size)?;
        nginx.launch()?;
        // So that `nginx -T` works for the adapter too, which is not root.
        if rustix::process::geteuid().is_root() {
            run(Command::new("chown")
                .args(["-R", "www-data"])
                .arg(nginx.folder.path()))?;
        }
        Ok(nginx)
    }

    fn adapter_args(&self) -> Vec<String> {
        let path = |name| self.path(name).display().to_string();
        flags([
            ("--cache-dir", path("cache")),
            ("--log", path("evictd.log")),
            ("--nginx-conf", path("nginx.conf")),
        ])
    }

    fn configure(&mut self, printed: &str) -> Result<()> {
        fs::write(self.path("evictd.conf"), printed)?;
        self.limits = "inactive=30d min_free=1m".into();
        self.reload()?;
        // Reopening hands the new log to the workers' user.
        self.signal(Signal::USR1)?;
        let owner = |name| {
            fs::metadata(self.path(name))
                .map(|file| std::os::unix::fs::MetadataExt::uid(&file))
                .ok()
        };
        wait_until("nginx to reopen its logs", || {
            owner("evictd.log") == owner("cache")
        })
    }

    fn client(&self) -> Client {
        Client::reverse(self.addr)
    }

    fn stored_bytes(&self) -> u64 {
        bytes_on_disk(&self.path("cache"))
    }

    fn pid(&self) -> Result<u32> {
        Ok(self.master.as_ref().context("nginx is not running")?.pid())
    }

    fn restart(&mut self) -> Result<()> {
        self.stop()?;
        self.launch()
    }

    fn rotate_logs(&mut self, _adapter_pid: u32) -> Result<()> {
        let log = self.path("evictd.log");
        fs::rename(&log, self.path("evictd.log.1"))?;
        self.signal(Signal::USR1)?;
        wait_until("nginx to reopen its logs", || log.exists())
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}
