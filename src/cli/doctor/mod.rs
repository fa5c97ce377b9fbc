//! `evictd doctor`.

mod finding;
mod module;
mod nginx;
mod processes;
mod proxy;
mod squid;
mod squid_build;
pub(super) mod tail;
mod varnish;

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Result, ensure};

use self::finding::{Finding, Level};
pub(super) use self::processes::{Process, is_in_container};
use super::connect::{self, SocketArg};
use super::text::{count, counted};
use crate::daemon::config::{Config, Flags};
use crate::daemon::report::{CacheReport, Report, share};

/// The share of victims that a proxy may choose itself before the doctor warns.
const MAX_FALLBACK_SHARE: f64 = 0.01;

/// Check the configuration, the socket, and each running Squid, nginx and Varnish, and say what to fix
///
/// It changes nothing. The exit status is 1 if something keeps evictd from working, so it can be a
/// container's health check.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sudo evictd doctor
  sudo evictd doctor --squid-pid \"$(cat /run/squid.pid)\"")]
pub struct Args {
    /// Look only at the Squid with this master process [default: every running proxy]
    #[arg(long, value_name = "PID")]
    squid_pid: Option<u32>,

    /// Look only at the nginx with this master process
    #[arg(long, value_name = "PID")]
    nginx_pid: Option<u32>,

    /// Look only at the Varnish with this manager process
    #[arg(long, value_name = "PID")]
    varnish_pid: Option<u32>,

    #[command(flatten)]
    socket: SocketArg,
}

pub fn run(args: Args) -> Result<()> {
    let socket = args.socket.path().ok();
    let report = args
        .socket
        .connect()
        .and_then(|mut client| connect::report(&mut client));
    let mut findings = vec![configuration()];
    match &report {
        Ok(report) => findings.extend(daemon(report)),
        Err(error) => findings.push(Finding::fail(format!("{error:#}"))),
    }
    findings.extend(socket.as_deref().and_then(socket_mode));
    let only = [args.squid_pid, args.nginx_pid, args.varnish_pid];
    let examiners = [squid::examine, nginx::examine, varnish::examine];
    for (pid, examine) in only.into_iter().zip(examiners) {
        if pid.is_some() || only == [None; 3] {
            findings.extend(examine(pid, socket.as_deref(), report.as_ref().ok()));
        }
    }
    findings.extend(
        report
            .iter()
            .flat_map(|report| &report.caches)
            .flat_map(cache),
    );

    let page: String = findings.iter().map(Finding::to_string).collect();
    let printed = write!(io::stdout(), "{page}");
    let failures = findings
        .iter()
        .filter(|finding| finding.level == Level::Fail)
        .count();
    ensure!(
        failures == 0,
        "{} to fix",
        counted(failures as u64, "problem")
    );
    Ok(printed?)
}

fn configuration() -> Finding {
    match Config::load(&Flags::default()) {
        Ok(Config {
            file: Some(file), ..
        }) => Finding::ok(format!("{} is valid", file.display())),
        Ok(_) => Finding::ok("there is no configuration file, so the defaults apply"),
        Err(error) => {
            Finding::fail(format!("{error:#}")).fix("correct the file: evictd cannot start with it")
        }
    }
}

fn daemon(report: &Report) -> Vec<Finding> {
    let Report {
        version,
        socket,
        pid,
        ..
    } = report;
    let mut findings = vec![Finding::ok(format!(
        "evictd {version} answers on {socket} (pid {pid})"
    ))];
    let installed = env!("CARGO_PKG_VERSION");
    if version != installed {
        let finding = Finding::warn(format!("this program is version {installed}"));
        findings.push(
            finding
                .fix("systemctl restart evictd")
                .fix_in_container("run doctor from the image that the daemon is in"),
        );
    }
    if let Some(error) = &report.config_error {
        let finding = Finding::warn(format!("the last reload was refused: {error}"));
        findings.push(
            finding
                .fix("correct the file, then systemctl reload evictd")
                .fix_in_container(format!("correct the file, then kill -HUP {pid}")),
        );
    }
    let snapshot = report.snapshot.as_ref();
    findings.push(match snapshot.map(|it| (&it.path, &it.error)) {
        None => Finding::warn("there are no snapshots, so a restart forgets what was learned")
            .fix("set state_dir in the configuration, or pass --state-dir")
            .fix_in_container("mount a volume, and name it with --state-dir or STATE_DIRECTORY"),
        Some((_, Some(error))) => {
            Finding::fail(error).fix("make room on that disk, or let evictd write there")
        }
        Some((path, None)) => Finding::ok(format!("snapshots go to {path}")),
    });
    findings.extend(
        snapshot
            .and_then(|it| it.set_aside.as_ref())
            .map(|message| {
                Finding::warn(message)
                    .fix("delete that file, unless a newer evictd wrote it and will be back")
            }),
    );
    if report.caches.is_empty() {
        let finding = Finding::warn("no proxy has attached yet");
        findings.push(
            finding.fix("load the plugin or module into your proxy, or see `evictd attach --help`"),
        );
    }
    findings
}

fn socket_mode(socket: &Path) -> Option<Finding> {
    let file = fs::metadata(socket).ok()?;
    let (mode, group) = (file.mode() & 0o777, processes::group_name_or_id(file.gid()));
    Some(if mode & 0o002 == 0 {
        Finding::ok(format!("the socket has mode {mode:04o} and group {group}"))
    } else {
        Finding::warn(format!(
            "the socket has mode {mode:04o}, so any user can steer the caches"
        ))
        .fix(format!("chmod 0660 {}", socket.display()))
    })
}

fn cache(cache: &CacheReport) -> Vec<Finding> {
    let CacheReport {
        name,
        policy,
        fallbacks,
        evictions,
        rejected,
        ..
    } = cache;
    let objects = counted(cache.objects, "object");
    let mut findings = vec![match (cache.connections, cache.watch_only) {
        (0, _) => Finding::warn(format!(
            "cache {name} holds {objects}, but no proxy is connected to it"
        ))
        .fix(format!(
            "start its proxy or adapter; if that is gone for good, evictd forget {name}"
        )),
        (_, true) => Finding::ok(format!("cache {name} holds {objects}, and is only watched")),
        (_, false) => Finding::ok(format!(
            "cache {name} holds {objects}, and evicts by {policy}"
        )),
    }];
    if let Some(why) = &cache.origin.suspended {
        let finding = Finding::fail(format!(
            "cache {name}: the plugin has stopped governing: {why}"
        ));
        findings.push(
            finding.fix("build the plugin for this very proxy; if it was, report this as a bug"),
        );
    }
    if let Some(idle) = &cache.origin.nothing_to_decide {
        let text = format!("cache {name}: evictd has nothing to decide: {}", idle.cause);
        findings.push(match idle.is_lasting {
            true => Finding::warn(text).fix(&idle.remedy),
            false => Finding::ok(text),
        });
    }
    let own = share(*fallbacks as f64, *evictions as f64).filter(|_| !cache.watch_only);
    if let Some(own) = own.filter(|&own| own > MAX_FALLBACK_SHARE) {
        let finding = Finding::warn(format!(
            "cache {name}: the proxy chose {:.0}% of the victims itself",
            own * 100.0
        ));
        findings.push(
            finding
                .fix("none if evictd was down; if they rise in `evictd top`, it is short of CPU"),
        );
    }
    if *rejected > 0 {
        let finding = Finding::warn(format!(
            "cache {name}: events refused: {}",
            count(*rejected)
        ));
        findings.push(
            finding
                .fix("raise limits.objects if it is reached; else the client's log has the cause"),
        );
    }
    findings
}
