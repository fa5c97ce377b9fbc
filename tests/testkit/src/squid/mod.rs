//! A private instance of the machine's stock Squid, started as Debian's unit starts it.

pub mod harm;
mod holdings;
mod rig;

pub use rig::{Rig, built_evictd};

use std::env;
use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use rustix::process::geteuid;
use tempfile::TempDir;

use crate::http::Client;
use crate::ports::free_addr;
use crate::process::{Process, Signal, children, find_program, run, signal, wait_until};

const RUN_DIR: &str = "/run/squid";
const PLUGIN: &str = "libevictd_squid.so";

/// The Squid under test: `EVICTD_TEST_SQUID`, else the machine's.
pub fn binary() -> PathBuf {
    env::var_os("EVICTD_TEST_SQUID").map_or_else(|| find_program("squid"), PathBuf::from)
}

/// Whether Squid can run as several processes, which meet in a folder that only root can give it.
/// If not, this says that the test is skipped.
pub fn can_run_smp() -> bool {
    let is_root = geteuid().is_root();
    if !is_root {
        crate::skip::because(&format!("SMP Squid needs root, for {RUN_DIR}"));
    }
    is_root
}

/// Undoes the one test setting that could change a measurement.
pub const STOCK_READ_AHEAD: &str = "read_ahead_gap 16 KB";

/// A running Squid with its own folder, port and service name. Dropping it stops it.
pub struct Squid {
    folder: TempDir,
    name: String,
    addr: SocketAddr,
    settings: String,
    master: Option<Process>,
    environment: Vec<(&'static str, OsString)>,
    names_config_relatively: bool,
}

impl Squid {
    /// Starts Squid with `settings` added to a minimal squid.conf. In them `{dir}` stands for
    /// [`dir`](Self::dir), as in `cache_dir ufs {dir}/cache 16 4 4`. No access log is written
    /// unless they ask for one, and PURGE is allowed.
    pub fn start(settings: &str) -> Result<Self> {
        let mut squid = Self::prepare(settings)?;
        squid.launch()?;
        Ok(squid)
    }

    /// Like [`start`](Self::start), but leaves the starting to [`launch`](Self::launch).
    pub fn prepare(settings: &str) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("evictd-squid-").tempdir()?;
        if geteuid().is_root() {
            run(Command::new("chown").arg("proxy:proxy").arg(folder.path()))?;
            // Debian's unit makes this, and SMP Squid needs it.
            if !Path::new(RUN_DIR).exists() {
                run(Command::new("install").args(["-d", "-o", "proxy", "-g", "proxy", RUN_DIR]))?;
            }
        }
        fs::set_permissions(folder.path(), Permissions::from_mode(0o755))?;
        let addr = free_addr()?;
        let name = format!("evictd{}", addr.port());
        let socket = folder.path().join("no-daemon.sock");
        Ok(Self {
            environment: vec![("EVICTD_SOCKET", socket.into())],
            names_config_relatively: false,
            folder,
            name,
            addr,
            settings: settings.to_owned(),
            master: None,
        })
    }

    /// Adds a line to squid.conf, for the next launch or reconfigure.
    pub fn add_setting(&mut self, line: &str) {
        self.settings = format!("{}\n{line}", self.settings);
    }

    /// Starts a Squid that is not running, and waits until it serves and has indexed its cache.
    pub fn launch(&mut self) -> Result<()> {
        self.write_config()?;
        let has_disk = self.settings.contains("cache_dir");
        if has_disk {
            run(self.command().args(["--foreground", "-z"]))?;
        }
        let indexed = "Completed Validation Procedure";
        let before = self.log().matches(indexed).count();
        let accepting_before = self.accepting();
        let output = File::create(self.dir().join("stderr"))?;
        let mut command = self.command();
        command
            .args(["--foreground", "-YC"])
            .stdout(Stdio::null())
            .stderr(output);
        self.master = Some(Process::spawn(&mut command)?);
        self.wait_for("Squid to start", || {
            // Stock Squid's worker ends if a reconfigure comes before it has its socket.
            let workers = self.workers().len();
            self.is_listening()
                && (workers < 2 || self.accepting() >= accepting_before + workers)
                && (!has_disk || self.log().matches(indexed).count() > before)
        })
    }

    /// How often a worker has begun to accept requests.
    fn accepting(&self) -> usize {
        let log = self.log();
        log.matches("Accepting HTTP Socket connections").count()
    }

    /// Shuts Squid down cleanly, so that a later launch finds its cache.
    pub fn stop(&mut self) -> Result<()> {
        let processes = self.kids();
        let Some(mut master) = self.master.take() else {
            return Ok(());
        };
        let stopped = master.terminate();
        if stopped.is_err() {
            for pid in processes {
                let _ = signal(pid, Signal::KILL);
            }
        }
        stopped.map(drop)
    }

    /// `squid -k reconfigure`; returns when every worker accepts requests again.
    pub fn reconfigure(&self) -> Result<()> {
        self.write_config()?;
        let expected = self.accepting() + self.workers().len();
        run(self.command().args(["-k", "reconfigure"]))?;
        self.wait_for("Squid to reconfigure", || {
            self.accepting() >= expected && self.is_listening()
        })
    }

    /// `squid -k rotate`; returns when the logs have been renamed.
    pub fn rotate(&self) -> Result<()> {
        let rotations = || {
            self.log()
                .matches("storeDirWriteCleanLogs: Starting")
                .count()
        };
        let before = rotations();
        run(self.command().args(["-k", "rotate"]))?;
        self.wait_for("Squid to rotate its logs", || rotations() > before)
    }

    pub fn addr(&self) -> SocketAddr {
        self.addr
    }

    pub fn client(&self) -> Client {
        Client::forward(self.addr)
    }

    /// The folder of squid.conf and cache.log. Squid's user may write to it.
    pub fn dir(&self) -> &Path {
        self.folder.path()
    }

    /// The service name, as given with `-n`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Sets `EVICTD_SOCKET` for the next launch. Until then it names a socket that is not there.
    pub fn set_evictd_socket(&mut self, socket: PathBuf) {
        self.set_variable("EVICTD_SOCKET", socket);
    }

    /// Sets a variable of Squid's environment, for the next launch.
    pub fn set_variable(&mut self, name: &'static str, value: impl Into<OsString>) {
        self.environment.push((name, value.into()));
    }

    /// Gives it the service name of another Squid, for the next launch.
    pub fn set_name(&mut self, name: &str) {
        self.name = name.to_owned();
    }

    /// From the next launch on, Squid is started in its folder with `-f squid.conf`.
    pub fn name_config_relatively(&mut self) {
        self.names_config_relatively = true;
    }

    /// All of cache.log, which is never renamed.
    pub fn log(&self) -> String {
        read_lossy(&self.dir().join("cache.log"))
    }

    /// Names the plugin in squid.conf, for the next launch or reconfigure.
    pub fn add_plugin(&mut self, library: &[u8]) -> Result<()> {
        // Squid's user may not be allowed into the build folder. Squid loads each name only once.
        let loads = self.settings.matches(PLUGIN).count();
        let copy = self.dir().join("_".repeat(loads) + PLUGIN);
        fs::write(&copy, library)?;
        fs::set_permissions(&copy, Permissions::from_mode(0o755))?;
        self.add_setting(&format!("loadable_modules {}", copy.display()));
        Ok(())
    }

    /// A page of the cache manager, such as `storedir`.
    pub fn report(&self, page: &str) -> Result<String> {
        let url = format!(
            "http://localhost:{}/squid-internal-mgr/{page}",
            self.addr.port()
        );
        let response = self.client().request("GET", &url, &[])?;
        ensure!(response.status == 200, "{url}: status {}", response.status);
        Ok(String::from_utf8_lossy(&response.body).into_owned())
    }

    /// The process ids of the workers. They change if one crashes.
    pub fn workers(&self) -> Vec<u32> {
        let is_worker = |pid: &u32| {
            let title = read_lossy(Path::new(&format!("/proc/{pid}/cmdline")));
            !title.is_empty() && !title.contains("-coord-") && !title.contains("-disk-")
        };
        self.kids().into_iter().filter(is_worker).collect()
    }

    /// Waits for `condition`. The error of a time-out shows the end of Squid's log.
    pub fn wait_for(&self, what: &str, condition: impl FnMut() -> bool) -> Result<()> {
        wait_until(what, condition).with_context(|| {
            let log = self.log() + &read_lossy(&self.dir().join("stderr"));
            let lines: Vec<_> = log.lines().collect();
            format!(
                "Squid's log ends:\n{}",
                lines[lines.len().saturating_sub(20)..].join("\n")
            )
        })
    }

    fn is_listening(&self) -> bool {
        TcpStream::connect(self.addr).is_ok()
    }

    fn kids(&self) -> Vec<u32> {
        let master = self.master.as_ref();
        master.map_or(Vec::new(), |master| children(master.pid()))
    }

    fn command(&self) -> Command {
        let mut command = Command::new(binary());
        command.args(["-n", &self.name, "-f"]);
        if self.names_config_relatively {
            command.arg("squid.conf").current_dir(self.dir());
        } else {
            command.arg(self.dir().join("squid.conf"));
        }
        command.envs(self.environment.clone()).stdin(Stdio::null());
        command
    }

    fn write_config(&self) -> Result<()> {
        let access_log = if self.settings.contains("access_log") {
            ""
        } else {
            "access_log none"
        };
        let text = format!(
            "http_port {}\n{BASE_CONFIG}{access_log}\n{}\n{ACCESS_RULES}",
            self.addr, self.settings
        );
        let text = text.replace("{dir}", &self.dir().to_string_lossy());
        Ok(fs::write(self.dir().join("squid.conf"), text)?)
    }
}

impl Drop for Squid {
    fn drop(&mut self) {
        let _ = self.stop();
        let own = format!("{}-", self.name);
        for socket in fs::read_dir(RUN_DIR).into_iter().flatten().flatten() {
            if socket.file_name().to_string_lossy().starts_with(&own) {
                let _ = fs::remove_file(socket.path());
            }
        }
    }
}

/// Last, so that a test's own rules come first.
const ACCESS_RULES: &str = "\
acl PURGE method PURGE
cache deny manager
http_access allow localhost to_localhost
http_access allow localhost manager
http_access deny all
";

const BASE_CONFIG: &str = "\
visible_hostname localhost
pid_filename {dir}/squid.pid
cache_log {dir}/cache.log
coredump_dir {dir}
debug_options ALL,1 rotate=0
logfile_rotate 2
max_filedescriptors 1024
pinger_enable off
icp_port 0
htcp_port 0
netdb_filename none
digest_generation off
dns_nameservers 127.0.0.1
shutdown_lifetime 0 seconds
# A page of the cache manager that is longer than this never ends.
read_ahead_gap 4 MB
";

fn read_lossy(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}
