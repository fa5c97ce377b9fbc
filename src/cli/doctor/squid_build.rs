//! Tests whether the plugin can govern a Squid binary, by loading it into a private instance that
//! serves nothing.

use std::fs::{self, File, Permissions};
use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{self, Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, geteuid, kill_process};

use super::finding::Finding;
use super::tail::tail;

pub const PLUGIN: &str = "libevictd_squid.so";
/// How long the private instance may take to report an outcome, and then to exit.
const TRIAL_TIMEOUT: Duration = Duration::from_secs(30);
/// The user and group `nobody`.
const NOBODY: u32 = 65_534;
/// Squid logs this right after it has loaded its modules.
const LOADED: &str = "plugin modules loaded";
/// The plugin logs this when it will try again.
pub const NOT_YET: &str = "not attached yet";

/// Paths are relative to the trial's directory, whose name squid.conf may be unable to quote.
const CONFIG: &str = "\
http_access deny all
visible_hostname localhost
dns_nameservers 127.0.0.1
pid_filename none
access_log none
cache_log /dev/null
shutdown_lifetime 0 seconds
pinger_enable off
cache_mem 1 MB
cache_dir ufs cache 1 1 1
";

/// Returns `None` unless `program` exists and belongs to root. Any user can name a process squid,
/// so no other binary is run.
pub fn examine(program: &Path, config: &Path) -> Option<Finding> {
    let is_roots =
        |path: &Path| fs::metadata(path).is_ok_and(|it| it.uid() == 0 && it.mode() & 0o002 == 0);
    if !program.file_name()?.to_str()?.starts_with("squid") || !program.ancestors().all(is_roots) {
        return None;
    }
    let Some(plugin) = installed_plugin() else {
        let finding = Finding::warn(format!("{PLUGIN} is not installed, so it was not tried"));
        return Some(finding.fix("install the evictd package, or use `evictd attach squid`"));
    };
    let layout = config.with_file_name("evictd.layout");
    Some(match try_plugin(program, &plugin, &layout) {
        Ok(log) => judge(program, &log),
        Err(error) => Finding::warn(format!("the plugin could not be tried: {error:#}")),
    })
}

/// The plugin that belongs to this evictd binary, in a build directory or under an install prefix.
pub fn installed_plugin() -> Option<PathBuf> {
    let program = env::current_exe().ok()?;
    let (folder, prefix) = (program.parent()?, program.parent()?.parent()?);
    let folders = [
        folder.to_owned(),
        prefix.join("lib/squid"),
        prefix.join("lib64/squid"),
        "/usr/lib/squid".into(),
    ];
    (folders.map(|folder| folder.join(PLUGIN)).into_iter()).find(|plugin| plugin.is_file())
}

/// Runs the private instance, and returns its log.
fn try_plugin(program: &Path, plugin: &Path, layout: &Path) -> Result<String> {
    // Use /tmp, because root's TMPDIR may be unreadable to other users.
    let folder = tempfile::Builder::new()
        .prefix("evictd-trial-")
        .tempdir_in("/tmp")?;
    let here = |name: &str| folder.path().join(name);
    let write = |name: &str, content: &[u8]| {
        fs::write(here(name), content)?;
        fs::set_permissions(here(name), Permissions::from_mode(0o644))
    };
    fs::set_permissions(&folder, Permissions::from_mode(0o755))?;
    // Prefer a symlink, because a copy cannot be loaded if /tmp is mounted noexec.
    let is_open = |path: &Path| fs::metadata(path).is_ok_and(|it| it.mode() & 0o004 != 0);
    if plugin.ancestors().all(is_open) {
        symlink(plugin, here(PLUGIN))?;
    } else {
        write(PLUGIN, &fs::read(plugin)?)?;
    }
    if layout.is_file() {
        write("evictd.layout", tail(layout).as_bytes())?;
    }
    // Keep this Squid from connecting to the daemon.
    write("evictd.mode", b"off")?;

    let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
    let config = format!("http_port {port}\n{CONFIG}loadable_modules ./{PLUGIN}\n");
    write("squid.conf", config.as_bytes())?;

    let mut command = Command::new(program);
    // The service name keeps its shared memory apart from that of any other Squid.
    (command.args(["-N", "-d1", "-n", &format!("evictdtrial{}", process::id())]))
        .arg("-f")
        .arg(here("squid.conf"))
        .current_dir(&folder)
        .env_clear()
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(File::create(here("log"))?);
    fs::create_dir_all(here("cache/00/00"))?;
    if geteuid().is_root() {
        for name in ["cache/00/00", "cache/00", "cache"] {
            chown(here(name), Some(NOBODY), Some(NOBODY))?;
        }
        command.uid(NOBODY).gid(NOBODY);
    }
    let mut squid = command
        .spawn()
        .with_context(|| format!("cannot start {}", program.display()))?;
    if !ends_or(&mut squid, || has_outcome(&tail(&here("log")))) {
        kill_process(Pid::from_child(&squid), Signal::TERM)?;
        if !ends_or(&mut squid, || false) {
            squid.kill()?;
            squid.wait()?;
        }
    }
    Ok(tail(&here("log")))
}

/// Whether the plugin has finished. On a busy machine it may time out while loading, and then
/// retries.
fn has_outcome(log: &str) -> bool {
    let last_line = log.lines().rfind(|line| line.contains("| evictd: "));
    log.contains(LOADED) && !last_line.is_some_and(|line| line.contains(NOT_YET))
}

/// Waits until the child ends, `condition` holds or the timeout passes. Returns whether the child
/// ended.
fn ends_or(child: &mut Child, condition: impl Fn() -> bool) -> bool {
    let started = Instant::now();
    while matches!(child.try_wait(), Ok(None)) {
        if condition() || started.elapsed() > TRIAL_TIMEOUT {
            return false;
        }
        thread::sleep(Duration::from_millis(20));
    }
    true
}

fn judge(program: &Path, log: &str) -> Finding {
    let program = program.display();
    let said: Vec<_> = (log.lines())
        .filter_map(|line| Some(line.split_once("| evictd: ")?.1))
        .collect();
    let build = (said.iter()).find_map(|line| Some(line.split_once("disk0: attached to ")?.1));
    let warning = (said
        .iter()
        .filter(|line| build.is_none() || !line.contains(NOT_YET)))
    .find_map(|line| line.split_once("WARNING: "));
    match (build, warning) {
        (Some(build), None) => Finding::ok(format!(
            "the plugin can govern {build}: it attached to a private copy of {program}"
        )),
        (Some(build), Some((_, loss))) => {
            Finding::warn(format!("the plugin can govern {build}, but {loss}"))
        }
        (None, warning) => {
            let fatal = || log.lines().find_map(|line| line.split_once("FATAL: "));
            let why = (warning.or_else(fatal)).map_or("it ended or hung", |(_, why)| why);
            Finding::warn(format!(
                "the plugin did not attach to a private copy of {program}: {why}"
            ))
            .fix("do not load it into this Squid; `evictd attach squid` needs no plugin")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trial_is_judged_by_what_the_copy_logged() {
        let judged = |log: &str| judge(Path::new("squid"), log).to_string();
        let attached = "12:00:00| evictd: x:disk0: attached to Squid 7.1\n";
        assert!(judged(attached).starts_with("ok    the plugin can govern Squid 7.1"));
        let lacking = format!("12:00:00| evictd: WARNING: no latencies: why\n{attached}");
        assert!(judged(&lacking).starts_with("warn  the plugin can govern Squid 7.1, but no lat"));
        assert!(judged("12:00:00| FATAL: Bungled line 9").contains("squid: Bungled line 9"));
        assert!(judged("").contains("it ended or hung"));
    }
}
