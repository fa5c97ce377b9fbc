//! Debian's stock proxies, each with a daemon and its `evictd attach` adapter.

mod nginx;
mod squid;
mod varnish;

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use rustix::process::geteuid;
use tempfile::TempDir;

use crate::daemon::Daemon;
use crate::http::Client;
use crate::origin::{Object, Origin};
use crate::process::{Process, Signal, run, wait_until};
pub use nginx::Nginx;
pub use squid::ExternalSquid;
pub use varnish::Varnish;

/// A proxy as an operator runs it, before and after attaching evictd.
pub trait StockProxy: Sized {
    /// The word after `evictd attach`, and the cache's name in the daemon.
    const NAME: &str;
    /// The user and group of its systemd unit.
    const ACCOUNT: (&str, &str);

    /// Starts a proxy that evicts for itself at `size` bytes.
    fn start(origin: &Origin, size: u64) -> Result<Self>;
    /// The arguments by which the adapter finds this instance.
    fn adapter_args(&self) -> Vec<String>;
    /// Applies the output of `--print-config` as the guide says, and reloads.
    fn configure(&mut self, printed: &str) -> Result<()>;
    fn client(&self) -> Client;
    /// What the storage really holds, measured without evictd.
    fn stored_bytes(&self) -> u64;
    /// The process that holds the cache's index.
    fn pid(&self) -> Result<u32>;
    fn restart(&mut self) -> Result<()>;
    /// Has the proxy, or whatever carries its log to the adapter, start on a new log.
    fn rotate_logs(&mut self, adapter_pid: u32) -> Result<()>;
}

/// An origin, a proxy and a daemon, and the adapter once it is attached.
pub struct Rig<P> {
    adapter: Option<Adapter>,
    pub client: Client,
    pub proxy: P,
    pub daemon: Daemon,
    pub origin: Origin,
}

/// Stopped by SIGTERM, so that it ends its own children.
struct Adapter(Process);

impl Drop for Adapter {
    fn drop(&mut self) {
        let _ = self.0.signal(Signal::CONT);
        let _ = self.0.terminate();
    }
}

impl<P: StockProxy> Rig<P> {
    pub fn start(evictd: impl AsRef<Path>, policy: &str, proxy_size: u64) -> Result<Self> {
        let origin = Origin::start()?;
        let proxy = P::start(&origin, proxy_size)?;
        let daemon = Daemon::start(evictd.as_ref(), &["--policy", policy])?;
        // The proxy's user may be unable to reach the build directory.
        run(Command::new("install")
            .arg(evictd.as_ref())
            .arg(daemon.path("evictd")))?;
        Ok(Self {
            adapter: None,
            client: proxy.client(),
            proxy,
            daemon,
            origin,
        })
    }

    /// Reloads the proxy with what the adapter prints.
    pub fn configure(&mut self) -> Result<()> {
        let printed = run(&mut self.adapter_command(&["--print-config"]))?;
        self.proxy.configure(&printed)
    }

    /// Starts the adapter in place of any earlier one, and waits until it reports a hit to `cache`.
    pub fn attach_as(&mut self, cache: &str, arguments: &[&str]) -> Result<()> {
        self.detach();
        let mut command = self.adapter_command(arguments);
        command.stdout(File::create(self.daemon.path("adapter.out"))?);
        command.stderr(File::create(self.daemon.path("adapter.log"))?);
        self.adapter = Some(Adapter(Process::spawn(&mut command)?));
        self.wait_for_log("attached as")?;
        self.wait_for_a_hit(cache)
    }

    pub fn attach(&mut self, arguments: &[&str]) -> Result<()> {
        self.attach_as(P::NAME, arguments)
    }

    pub fn detach(&mut self) {
        self.adapter = None;
    }

    /// Runs the adapter, expects it to fail, and returns its error output.
    pub fn refusal(&self, arguments: &[&str]) -> Result<String> {
        let log = self.daemon.path("refusal.log");
        let status =
            Process::spawn(self.adapter_command(arguments).stderr(File::create(&log)?))?.wait()?;
        ensure!(!status.success(), "the adapter did not refuse");
        Ok(fs::read_to_string(log)?)
    }

    pub fn adapter(&mut self) -> Result<&mut Process> {
        Ok(&mut self.adapter.as_mut().context("no adapter is attached")?.0)
    }

    /// Gets `object` through the proxy, checks the reply, and says whether it was a hit.
    pub fn fetch(&mut self, object: &Object) -> Result<bool> {
        self.client.fetch(&self.origin, object)
    }

    /// Requests one small object until the daemon counts a hit, which shows that the whole chain
    /// works.
    pub fn wait_for_a_hit(&mut self, cache: &str) -> Result<()> {
        let before = self.daemon.stat(cache, "hits")?;
        let mut failure = None;
        wait_until("a hit to reach the daemon", || {
            failure = self.fetch(&Object::new(u64::MAX, 1)).err();
            failure.is_some()
                || self
                    .daemon
                    .stat(cache, "hits")
                    .is_ok_and(|hits| hits > before)
        })
        .with_context(|| self.describe())?;
        failure.map_or(Ok(()), Err)
    }

    /// A counter of the adapter's cache; 0 while the daemon has no such cache.
    pub fn stat(&self, name: &str) -> u64 {
        self.daemon.stat(P::NAME, name).unwrap_or(0)
    }

    pub fn wait_until(&self, what: &str, condition: impl Fn(&Self) -> bool) -> Result<()> {
        wait_until(what, || condition(self)).with_context(|| self.describe())
    }

    pub fn wait_for_log(&self, text: &str) -> Result<()> {
        self.wait_until(&format!("{text:?} in the adapter's log"), |rig| {
            rig.log().contains(text)
        })
    }

    /// The adapter's standard error.
    pub fn log(&self) -> String {
        fs::read_to_string(self.daemon.path("adapter.log")).unwrap_or_default()
    }

    /// The adapter's standard output.
    pub fn output(&self) -> String {
        fs::read_to_string(self.daemon.path("adapter.out")).unwrap_or_default()
    }

    fn describe(&self) -> String {
        let (stored, known) = (self.proxy.stored_bytes(), self.stat("bytes"));
        format!(
            "{stored} bytes are stored and {known} known; the adapter said:\n{}",
            self.log()
        )
    }

    pub fn adapter_command(&self, arguments: &[&str]) -> Command {
        let mut command = as_account(P::ACCOUNT, self.daemon.path("evictd"));
        command
            .args(["attach", P::NAME])
            .args(self.proxy.adapter_args())
            .args(arguments);
        command.arg("--socket").arg(self.daemon.socket());
        command
    }
}

/// Root runs `program` as this user and group; anyone else as themselves.
fn as_account((user, group): (&str, &str), program: impl AsRef<Path>) -> Command {
    if !geteuid().is_root() {
        return Command::new(program.as_ref());
    }
    let mut command = Command::new("setpriv");
    command
        .args(["--reuid", user, "--regid", group, "--clear-groups"])
        .arg(program.as_ref());
    command
}

/// A folder that the proxy's user can enter.
fn open_folder(prefix: &str) -> Result<TempDir> {
    let folder = tempfile::Builder::new().prefix(prefix).tempdir()?;
    fs::set_permissions(&folder, Permissions::from_mode(0o755))?;
    Ok(folder)
}

/// The regular files in the subdirectories of `root`, where both nginx and Squid keep objects.
pub fn cache_files(root: &Path) -> Vec<PathBuf> {
    let (mut files, mut waiting) = (Vec::new(), vec![root.to_owned()]);
    while let Some(directory) = waiting.pop() {
        for entry in fs::read_dir(&directory).into_iter().flatten().flatten() {
            match entry.file_type() {
                Ok(kind) if kind.is_dir() => waiting.push(entry.path()),
                Ok(kind) if kind.is_file() && directory != root => files.push(entry.path()),
                _ => {}
            }
        }
    }
    files
}

fn bytes_on_disk(root: &Path) -> u64 {
    cache_files(root)
        .iter()
        .filter_map(|path| path.metadata().ok())
        .map(|file| file.blocks() * 512)
        .sum()
}

fn flags<const N: usize>(pairs: [(&str, String); N]) -> Vec<String> {
    pairs
        .into_iter()
        .flat_map(|(flag, value)| [flag.to_owned(), value])
        .collect()
}
