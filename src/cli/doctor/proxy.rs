//! What is asked of every running proxy alike.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::finding::{Finding, Level};
use super::processes::{Process, group_name, user_name};
use crate::daemon::report::Report;

/// How to let a user open a socket that belongs to a group.
pub type Admission = fn(user: &str, group: &str, socket: &Path) -> String;

/// The names of the caches that some proxy feeds.
pub struct Fed<'a>(Vec<&'a str>);

impl<'a> Fed<'a> {
    pub fn of(report: Option<&'a Report>) -> Self {
        let caches = report.into_iter().flat_map(|report| &report.caches);
        let fed = caches.filter(|cache| cache.connections > 0);
        Self(fed.map(|cache| cache.name.as_str()).collect())
    }

    /// Whether a plugin that names its caches `stem:...` is connected.
    pub fn by_plugin(&self, stem: &str) -> bool {
        let prefix = format!("{stem}:");
        self.0.iter().any(|name| name.starts_with(&prefix))
    }

    /// A proxy that is governed from outside must not be told to load its plugin as well.
    pub fn by_adapter(&self, proxy: &str) -> Option<Finding> {
        (self.0.contains(&proxy))
            .then(|| Finding::ok(format!("`evictd attach {proxy}` is connected")))
    }

    /// That of a proxy which is not attached. Beside one that is, it may well be meant to stay so.
    pub fn level(&self) -> Level {
        match self.0.is_empty() {
            true => Level::Fail,
            false => Level::Warn,
        }
    }
}

/// What keeps a process of the proxy called `name` from the socket, and the remedy.
pub fn obstacle(
    name: &str,
    process: &Process,
    socket: &Path,
    level: Level,
    admission: Admission,
) -> Option<Finding> {
    let (path, user) = (process.obstacle_to(socket)?, user_name(process.user));
    let file = fs::metadata(&path).ok()?;
    let fix = match (file.is_dir(), file.gid()) {
        (true, _) => format!("let {user} search that directory, or move the socket"),
        (false, 0) => format!(
            "start evictd with --socket-group {}",
            group_name(process.group()?)
        ),
        (false, group) => admission(&user, &group_name(group), &path),
    };
    let text = format!("{name}'s user {user} may not open {}", path.display());
    Some(Finding::new(level, text).fix(fix))
}

/// The findings for each process that `only` allows, or a failure if that names none of them.
pub fn examine_each<'a>(
    masters: impl Iterator<Item = &'a Process>,
    only: Option<u32>,
    role: &str,
    examine: impl Fn(&'a Process) -> Vec<Finding>,
) -> Vec<Finding> {
    let masters = masters.filter(|master| only.is_none_or(|pid| pid == master.pid));
    let findings: Vec<_> = masters.flat_map(examine).collect();
    match only {
        Some(pid) if findings.is_empty() => {
            vec![Finding::fail(format!("process {pid} is not {role}"))]
        }
        _ => findings,
    }
}
