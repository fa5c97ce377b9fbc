//! Whether each running Squid can evict by evictd, and does.

use std::fs;
use std::path::{Path, PathBuf};

use super::finding::{Finding, Level};
use super::processes::{Process, is_in_container};
use super::proxy::{Fed, examine_each, obstacle};
use super::squid_build::{self, NOT_YET, PLUGIN};
use super::tail::tail;
use crate::cli::squid_config::SquidConfig;
use crate::daemon::report::Report;

const USUAL_PROGRAM: &str = "/usr/sbin/squid";
const USUAL_CONFIG: &str = "/etc/squid/squid.conf";
const USUAL_LOG: &str = "/var/log/squid/cache.log";
const SNIPPET: &str = "/usr/share/evictd/squid/evictd.conf";
/// The plugin runs one thread of this name for each cache that it has taken over.
const PLUGIN_THREAD: &str = "evictd";

pub fn examine(only: Option<u32>, socket: Option<&Path>, report: Option<&Report>) -> Vec<Finding> {
    let all = Process::all_named("squid");
    let is_master = |process: &&Process| all.iter().all(|other| other.pid != process.parent);
    let masters = all.iter().filter(is_master);
    let mut findings = examine_each(masters, only, "the master of a Squid", |master| {
        Squid::new(master, &all).examine(socket, report)
    });
    // A container without a running Squid is another proxy's.
    if findings.is_empty() && !is_in_container() {
        findings.push(Finding::ok("no Squid is running"));
        findings.extend(squid_build::examine(
            USUAL_PROGRAM.as_ref(),
            USUAL_CONFIG.as_ref(),
        ));
    }
    findings
}

struct Squid<'a> {
    master: &'a Process,
    workers: Vec<&'a Process>,
    name: &'a str,
    config: PathBuf,
}

impl<'a> Squid<'a> {
    fn new(master: &'a Process, all: &'a [Process]) -> Self {
        let is_helper = |title: &String| title.contains("-coord-") || title.contains("-disk-");
        let kids = all.iter().filter(|kid| kid.parent == master.pid);
        let workers: Vec<_> = kids
            .filter(|kid| !kid.arguments.first().is_some_and(is_helper))
            .collect();
        Self {
            master,
            workers: if workers.is_empty() {
                vec![master]
            } else {
                workers
            },
            name: master.option("-n").unwrap_or("squid"),
            // The master keeps its working directory, so a relative path resolves from there.
            config: fs::read_link(format!("/proc/{}/cwd", master.pid))
                .unwrap_or_default()
                .join(master.option("-f").unwrap_or(USUAL_CONFIG)),
        }
    }

    fn examine(&self, socket: Option<&Path>, report: Option<&Report>) -> Vec<Finding> {
        let program = self.master.program().filter(|program| program.exists());
        let mut findings = vec![Finding::ok(format!(
            "Squid runs as pid {} with {}",
            self.master.pid,
            self.config.display()
        ))];
        findings.extend(squid_build::examine(
            &program.unwrap_or(USUAL_PROGRAM.into()),
            &self.config,
        ));
        let is_active = self
            .workers
            .iter()
            .all(|worker| worker.has_thread(PLUGIN_THREAD));
        let fed = Fed::of(report);
        if let Some(adapter) = fed.by_adapter("squid").filter(|_| !is_active) {
            findings.push(adapter);
            return findings;
        }
        findings.extend(self.shared_memory());
        if fed.by_plugin(self.name) && is_active {
            findings.push(Finding::ok("the plugin is loaded and connected"));
            let log = self.plugin_log();
            let last_attached = log.iter().rposition(|line| line.contains(": attached to "));
            let still_applies = |&(at, line): &(usize, &String)| {
                let was_retried = line.contains("tries again") && Some(at) < last_attached;
                line.contains("left alone") && !line.contains("a shared memory") && !was_retried
            };
            let refusals = log
                .iter()
                .enumerate()
                .filter(still_applies)
                .map(|(_, line)| line.clone());
            findings.extend(refusals.map(Finding::warn));
            return findings;
        }
        let level = fed.level();
        let obstacle = socket.and_then(|socket| {
            obstacle("Squid", self.workers[0], socket, level, |user, group, _| {
                format!("adduser {user} {group} && squid -k reconfigure")
            })
        });
        findings.extend(self.chroot().filter(|_| !is_active));
        findings.push(match is_active {
            false => self.why_inactive(level),
            true if report.is_none() || obstacle.is_some() => Finding::ok("the plugin is loaded"),
            true => Finding::new(
                level,
                format!(
                    "the plugin is loaded, but not connected{}",
                    self.last_log_line()
                ),
            )
            .fix(format!(
                "see that {} does not say off, and that Squid is given the same socket",
                self.config.with_file_name("evictd.mode").display()
            )),
        });
        findings.extend(obstacle);
        findings
    }

    /// Checks the worker's memory maps, because a reconfigure changes the setting but not the
    /// cache.
    fn shared_memory(&self) -> Option<Finding> {
        self.workers[0].has_loaded("-cache_mem_")?.then(|| {
            Finding::warn("Squid's memory cache is shared, so the plugin cannot govern it")
                .fix("set memory_cache_shared off and restart Squid; a reconfigure is not enough")
        })
    }

    fn chroot(&self) -> Option<Finding> {
        let root = self.setting("chroot")?;
        let plugin = squid_build::installed_plugin().unwrap_or(PLUGIN.into());
        let finding = Finding::warn(format!(
            "Squid runs under chroot {root}, and ends if it is told to load a library that is not in there"
        ));
        Some(finding.fix(format!(
            "first copy {} and the libraries that ldd lists for it to the same paths under {root}; \
            the socket and evictd.mode are looked for in there too",
            plugin.display()
        )))
    }

    /// The last value of a directive, in squid.conf and the files that it includes.
    fn setting(&self, directive: &str) -> Option<String> {
        let folder = self.config.parent().unwrap_or(Path::new(""));
        let config = SquidConfig::new(&tail(&self.config), folder);
        config.last(directive).map(String::from)
    }

    fn why_inactive(&self, level: Level) -> Finding {
        let load = if self.config.with_file_name("conf.d").is_dir() {
            let folder = self.config.with_file_name("conf.d/");
            format!(
                "ln -s {SNIPPET} {} && squid -k reconfigure",
                folder.display()
            )
        } else {
            let config = self.config.display();
            format!("echo include {SNIPPET} >> {config} && squid -k reconfigure")
        };
        let include = format!("add `include {SNIPPET}` to its configuration, and reconfigure");
        match self.workers[0].has_loaded(PLUGIN) {
            Some(true) if self.last_log_line().contains(NOT_YET) => {
                Finding::fail(format!("the plugin is loaded{}", self.last_log_line()))
                    .fix("run `squid -k reconfigure` when the machine is less busy")
            }
            Some(true) => Finding::fail(format!(
                "the plugin is loaded, but leaves Squid alone{}",
                self.last_log_line()
            ))
            .fix("remove the cause and restart Squid, or use `evictd attach squid`"),
            Some(false) => Finding::new(level, "the plugin is not loaded")
                .fix(load)
                .fix_in_container(&include),
            None => Finding::new(
                level,
                format!(
                    "the plugin is not loaded, or leaves Squid alone{}",
                    self.last_log_line()
                ),
            )
            .fix(load)
            .fix_in_container(&include),
        }
    }

    /// The plugin's last line in cache.log, as the end of a sentence.
    fn last_log_line(&self) -> String {
        self.plugin_log()
            .pop()
            .map(|line| format!("; {line}"))
            .unwrap_or_default()
    }

    /// The lines that the plugin has logged since Squid started, each with the log's name.
    fn plugin_log(&self) -> Vec<String> {
        let setting = self.setting("cache_log");
        let log = (setting.as_ref()).map_or(USUAL_LOG, |path| path.trim_start_matches("stdio:"));
        let log = PathBuf::from(log);
        let text = tail(&log);
        let this_run = text
            .rsplit("Starting Squid Cache")
            .next()
            .unwrap_or_default();
        let lines = this_run
            .lines()
            .filter_map(|line| line.split_once("| evictd: "));
        lines
            .map(|(_, words)| format!("{} says: {words}", log.display()))
            .collect()
    }
}
