//! The checks that all proxies share.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::finding::{Finding, Level};
use super::processes::{Process, group_name, group_name_or_id, is_in_container, user_name};
use crate::daemon::report::Report;

/// Builds the command that gives a user access to a socket owned by a group.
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

    /// A finding if `evictd attach` governs the proxy, which then must not be told to load its
    /// plugin too.
    pub fn by_adapter(&self, proxy: &str) -> Option<Finding> {
        (self.0.contains(&proxy))
            .then(|| Finding::ok(format!("`evictd attach {proxy}` is connected")))
    }

    /// The severity of a proxy that is not attached: only a warning if another proxy is, because
    /// leaving this one out may be deliberate.
    pub fn level(&self) -> Level {
        match self.0.is_empty() {
            true => Level::Fail,
            false => Level::Warn,
        }
    }
}

/// Reports the permission that keeps a process of the proxy `name` from the socket, with its fix.
pub fn obstacle(
    name: &str,
    process: &Process,
    socket: &Path,
    level: Level,
    admission: Admission,
) -> Option<Finding> {
    let path = process.obstacle_to(socket)?;
    let file = fs::metadata(&path).ok()?;
    let login = user_name(process.user);
    let user = login.clone().unwrap_or_else(|| process.user.to_string());
    // Nobody should join root's group, and a change to a container's groups does not last.
    let joinable = group_name(file.gid()).filter(|_| file.gid() != 0 && !is_in_container());
    let fix = match (file.is_dir(), login, joinable) {
        (true, ..) => format!("let {user} search that directory, or move the socket"),
        (false, Some(login), Some(group)) => admission(&login, &group, &path),
        _ => format!(
            "start evictd with --socket-group {}",
            group_name_or_id(process.group()?)
        ),
    };
    let text = format!("{name}'s user {user} may not open {}", path.display());
    Some(Finding::new(level, text).fix(fix))
}

/// Examines every master process, or just the pid `only`. Fails if `only` is not among them.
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
