//! A real `evictd serve` with a private socket, configuration and log.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use anyhow::{Context, Result, bail};
use evictd_protocol::{Client, Mode, Query, field};
use tempfile::TempDir;

use crate::process::{DEADLINE, Process, Signal, run, wait_for, wait_until};

/// The daemon is killed and its directory removed when this is dropped.
pub struct Daemon {
    process: Option<Process>,
    binary: PathBuf,
    arguments: Vec<String>,
    directory: TempDir,
}

impl Daemon {
    /// Runs `binary serve arguments...` and waits until it answers.
    pub fn start(binary: impl AsRef<Path>, arguments: &[&str]) -> Result<Self> {
        let mut daemon = Self::prepare(binary, arguments)?;
        daemon.launch()?;
        Ok(daemon)
    }

    /// Makes the directory and an empty configuration, but starts nothing until [`Self::launch`].
    pub fn prepare(binary: impl AsRef<Path>, arguments: &[&str]) -> Result<Self> {
        let directory = tempfile::Builder::new().prefix("evictd-").tempdir()?;
        // Proxies drop to users of their own, which must reach the socket.
        fs::set_permissions(&directory, Permissions::from_mode(0o755))?;
        let arguments = arguments
            .iter()
            .map(|argument| argument.to_string())
            .collect();
        let daemon = Self {
            process: None,
            binary: binary.as_ref().into(),
            arguments,
            directory,
        };
        daemon.configure("")?;
        Ok(daemon)
    }

    /// Starts the daemon (killing the previous one) and waits until it answers. The socket is then
    /// opened to every user, for the proxy's sake.
    pub fn launch(&mut self) -> Result<()> {
        let mut command = self.command();
        command.arg("serve").args(&self.arguments);
        self.launch_with(command)?;
        Ok(fs::set_permissions(
            self.socket(),
            Permissions::from_mode(0o666),
        )?)
    }

    /// [`Self::launch`] by a command of the caller's own, which leaves the socket's mode alone.
    pub fn launch_with(&mut self, mut command: Command) -> Result<()> {
        self.kill();
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.path("log"))?;
        let mut process = Process::spawn(command.stdout(log.try_clone()?).stderr(log))?;
        let ended = wait_for("evictd to answer", || match process.exit_status() {
            Some(status) => Some(Some(status)),
            None => self
                .connect()
                .ok()?
                .ask(Query::Ping)
                .is_ok()
                .then_some(None),
        })?;
        if let Some(status) = ended {
            bail!("evictd ended with {status}:\n{}", self.log());
        }
        self.process = Some(process);
        Ok(())
    }

    /// The `evictd` program, set to find this daemon and no other.
    pub fn command(&self) -> Command {
        self.wrapped_command(&[])
    }

    /// [`Self::command`] behind a wrapper such as `prlimit --as=...`.
    pub fn wrapped_command(&self, wrapper: &[&str]) -> Command {
        let mut words = wrapper.iter().map(Path::new).chain([self.binary.as_path()]);
        let mut command = Command::new(words.next().unwrap_or(&self.binary));
        command.args(words).current_dir(&self.directory);
        command
            .env("EVICTD_SOCKET", self.socket())
            .env("EVICTD_CONFIG", self.path("evictd.toml"));
        for inherited in [
            "STATE_DIRECTORY",
            "NOTIFY_SOCKET",
            "JOURNAL_STREAM",
            "WATCHDOG_USEC",
        ] {
            command.env_remove(inherited);
        }
        command
    }

    /// Runs a subcommand that must succeed, and returns what it printed.
    pub fn run(&self, arguments: &[&str]) -> Result<String> {
        run(self.command().args(arguments))
    }

    /// A file in the daemon's directory, which is also its working directory.
    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn socket(&self) -> PathBuf {
        self.path("evictd.sock")
    }

    /// Replaces the configuration file. A running daemon reads it on SIGHUP.
    pub fn configure(&self, toml: &str) -> Result<()> {
        Ok(fs::write(self.path("evictd.toml"), toml)?)
    }

    /// Configures aging so that a count is lowered only when the object has a known origin and that
    /// origin has been idle for a millisecond.
    pub fn age_by_origin_alone(&mut self) -> Result<()> {
        self.configure("aging_period = '5ms'")?;
        self.signal(Signal::HUP)?;
        let spec = Some("lppb-r2:idle=never,origin_idle=1ms");
        self.connect()?.ask(Query::Policy { spec, all: true })?;
        Ok(())
    }

    /// All that the daemon has logged, over all its starts.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path("log")).unwrap_or_default()).into_owned()
    }

    pub fn wait_for_log(&self, text: &str) -> Result<()> {
        wait_until(&format!("{text:?} in the log"), || {
            self.log().contains(text)
        })
        .with_context(|| self.log())
    }

    pub fn connect(&self) -> Result<Client> {
        Ok(Client::connect(&self.socket(), DEADLINE)?)
    }

    /// A connection to a cache that exists, which leaves its mode as it is.
    pub fn inspect(&self, cache: &str) -> Result<Client> {
        let mut client = self.connect()?;
        client.ask(Query::Hello {
            cache,
            create: false,
            mode: Mode::Govern,
        })?;
        Ok(client)
    }

    pub fn caches(&self) -> Result<Vec<String>> {
        Ok(self
            .connect()?
            .ask(Query::Caches)?
            .split_whitespace()
            .map(String::from)
            .collect())
    }

    /// One counter of a cache's `STATS`.
    pub fn stat(&self, cache: &str, name: &str) -> Result<u64> {
        let mut client = self.inspect(cache)?;
        let stats = client.ask(Query::Stats)?;
        Ok(field(stats, name)
            .with_context(|| format!("no {name} in {stats}"))?
            .parse()?)
    }

    /// What `evictd status --json` shows.
    pub fn report(&self) -> Result<serde_json::Value> {
        Ok(serde_json::from_str(self.connect()?.ask(Query::Report)?)?)
    }

    /// The lines of `evictd ls --json` with these arguments.
    pub fn ls(&self, arguments: &[&str]) -> Result<Vec<serde_json::Value>> {
        let lines = self.run(&[&["ls", "--json"], arguments].concat())?;
        lines
            .lines()
            .map(|it| Ok(serde_json::from_str(it)?))
            .collect()
    }

    pub fn pid(&self) -> Result<u32> {
        Ok(self
            .process
            .as_ref()
            .context("evictd is not running")?
            .pid())
    }

    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        self.process
            .as_mut()
            .context("evictd is not running")?
            .signal(signal)
    }

    /// Sends SIGTERM and waits.
    pub fn terminate(&mut self) -> Result<ExitStatus> {
        self.process
            .take()
            .context("evictd is not running")?
            .terminate()
    }

    /// Sends SIGKILL and waits. The socket's file stays.
    pub fn kill(&mut self) {
        self.process = None;
    }
}
