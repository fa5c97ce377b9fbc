//! A private instance of the machine's stock Varnish.

use std::ffi::OsString;
use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use tempfile::TempDir;

use super::{StockProxy, flags, open_folder};
use crate::http::Client;
use crate::origin::Origin;
use crate::ports::free_addr;
use crate::process::{Process, Signal, children, find_program, run, signal, wait_until};

/// The guide's settings, and a ban lurker that tests need not wait a minute for.
const FOR_EVICTD: [(&str, &str); 3] = [
    ("vsl_mask", "+ExpKill"),
    ("vsl_reclen", "4084"),
    ("ban_lurker_age", "0"),
];

pub struct Varnish {
    manager: Option<Process>,
    folder: TempDir,
    addr: SocketAddr,
    origin: SocketAddr,
    is_configured: bool,
    /// What follows each `-s`, for the next restart.
    pub storages: Vec<String>,
    /// The first lines of the VCL, for the next reload or restart.
    pub preamble: String,
    /// Variables of varnishd, for the next restart.
    pub environment: Vec<(&'static str, OsString)>,
    reloads: u32,
    /// The operator's own VCL, for the next configure or restart.
    pub vcl: String,
    /// Arguments of varnishd, for the next restart.
    pub arguments: Vec<String>,
}

impl Varnish {
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn admin(&self, words: &[&str]) -> Result<String> {
        run(self.tool("varnishadm").args(["-t", "60"]).args(words)).with_context(|| self.output())
    }

    pub fn counter(&self, name: &str) -> Result<u64> {
        let line = run(self.tool("varnishstat").args(["-1", "-I", name]))?;
        Ok(line
            .split_whitespace()
            .nth(1)
            .with_context(|| format!("no counter {name}"))?
            .parse()?)
    }

    /// Ready for [`StockProxy::restart`].
    pub(crate) fn prepare(origin: &Origin, size: u64) -> Result<Self> {
        Ok(Self {
            manager: None,
            folder: open_folder("evictd-varnish-")?,
            addr: free_addr()?,
            origin: origin.addr(),
            storages: vec![format!("malloc,{size}")],
            is_configured: false,
            preamble: String::new(),
            environment: Vec::new(),
            reloads: 0,
            vcl: String::new(),
            arguments: Vec::new(),
        })
    }

    /// Loads the VCL anew and uses it, as `varnishreload` does. Returns the name of the former one.
    pub fn reload(&mut self) -> Result<String> {
        let name = |reloads| match reloads {
            0 => "boot".into(),
            nth => format!("reload_{nth}"),
        };
        let new = name(self.reloads + 1);
        self.admin(&["vcl.load", &new, &self.write_vcl()?.to_string_lossy()])?;
        self.admin(&["vcl.use", &new])?;
        self.reloads += 1;
        Ok(name(self.reloads - 1))
    }

    pub fn addr(&self) -> SocketAddr {
        self.addr
    }

    pub(crate) fn manager_pid(&self) -> Result<u32> {
        let manager = self.manager.as_ref();
        Ok(manager.context("Varnish is not running")?.pid())
    }

    /// What the manager has printed, which includes all that its child has.
    pub(crate) fn output(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    /// Whether this machine's Varnish is Vinyl Cache.
    pub fn is_vinyl() -> bool {
        find_program("vinyld").exists()
    }

    /// A `vmod_path` of `folder` and the folder of the bundled modules.
    pub(crate) fn vmod_path(folder: &Path) -> String {
        let lib = format!("/usr/lib/{}-linux-gnu", std::env::consts::ARCH);
        let folder = folder.display();
        format!("{folder}:{lib}/varnish/vmods:{lib}/vinyl-cache/vmods")
    }

    pub(crate) fn tool(&self, name: &str) -> Command {
        let mut command = Command::new(find_program(name));
        command.arg("-n").arg(self.path("instance"));
        command
    }

    fn launch(&mut self) -> Result<()> {
        // Vinyl Cache has the tools under their former names too, but its service runs `vinyld`.
        let is_vinyl = Self::is_vinyl();
        let mut command = self.tool(if is_vinyl { "vinyld" } else { "varnishd" });
        // It does not end until its idle threads have released their VCL, which takes them a minute.
        command.args(is_vinyl.then_some("-pdebug=+vclrel"));
        command.args(["-F", "-T", "127.0.0.1:0", "-a", &self.addr.to_string()]);
        command.args(self.storages.iter().flat_map(|storage| ["-s", storage]));
        command.arg("-f").arg(self.write_vcl()?);
        // With the default limit, a fetch fails if it has to displace more than 50 objects.
        command
            .args(["-p", "nuke_limit=1000000", "-p", "thread_pool_min=10"])
            .args(&self.arguments);
        if self.is_configured {
            command.args(FOR_EVICTD.map(|(name, value)| format!("-p{name}={value}")));
        }
        command.envs(self.environment.clone());
        self.reloads = 0;
        let log = File::create(self.path("log"))?;
        self.manager = Some(Process::spawn(
            command.stdout(log.try_clone()?).stderr(log),
        )?);
        let log = || self.output();
        wait_until("Varnish to start", || log().contains("Child starts")).with_context(log)
    }

    fn stop(&mut self) -> Result<()> {
        self.manager
            .take()
            .map_or(Ok(()), |mut manager| manager.terminate().map(drop))
    }

    fn write_vcl(&self) -> Result<PathBuf> {
        let preamble = &self.preamble;
        let (host, port, vcl) = (self.origin.ip(), self.origin.port(), &self.vcl);
        let text = format!(
            "vcl 4.1;\n{preamble}\nbackend default {{ .host = \"{host}\"; .port = \"{port}\"; }}\n{vcl}\n"
        );
        let path = self.path("default.vcl");
        fs::write(&path, text)?;
        Ok(path)
    }
}

impl StockProxy for Varnish {
    const NAME: &str = "varnish";
    const ACCOUNT: (&str, &str) = ("varnishlog", "varnish");

    fn start(origin: &Origin, size: u64) -> Result<Self> {
        let mut varnish = Self::prepare(origin, size)?;
        varnish.launch()?;
        Ok(varnish)
    }

    fn adapter_args(&self) -> Vec<String> {
        let path = |name| self.path(name).display().to_string();
        flags([
            ("--proxy", self.addr.to_string()),
            ("--instance", path("instance")),
            ("--vcl", path("evictd.vcl")),
            ("--ban-after", "0s".into()),
        ])
    }

    fn configure(&mut self, printed: &str) -> Result<()> {
        fs::write(self.path("evictd.vcl"), printed)?;
        self.preamble = format!("include \"{}\";", self.path("evictd.vcl").display());
        self.is_configured = true;
        for (name, value) in FOR_EVICTD {
            self.admin(&["param.set", name, value])?;
        }
        self.reload().map(drop)
    }

    fn client(&self) -> Client {
        Client::reverse(self.addr)
    }

    fn stored_bytes(&self) -> u64 {
        self.counter("SMA.s0.g_bytes").unwrap_or(u64::MAX)
    }

    fn pid(&self) -> Result<u32> {
        children(self.manager_pid()?)
            .pop()
            .context("Varnish has no child process")
    }

    fn restart(&mut self) -> Result<()> {
        self.stop()?;
        self.launch()
    }

    /// The log is a ring in memory. What can be replaced is the varnishlog that reads it.
    fn rotate_logs(&mut self, adapter_pid: u32) -> Result<()> {
        let is_reader = |pid: &u32| {
            fs::read_to_string(format!("/proc/{pid}/comm")).is_ok_and(|name| name == "varnishlog\n")
        };
        let reader = children(adapter_pid)
            .into_iter()
            .find(is_reader)
            .context("no varnishlog runs")?;
        signal(reader, Signal::KILL)?;
        wait_until("varnishlog to end", || !is_reader(&reader))
    }
}

impl Drop for Varnish {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}
