//! How near this process's cgroup is to its memory limit.
//!
//! The daemon's `oom_score_adj` is not enough: Kubernetes has the kernel kill a whole container
//! (`memory.oom.group`), so the daemon has to go before the limit is reached.

use std::fs;
use std::path::{Path, PathBuf};

/// Version 1 writes "no limit" as a number of bytes above this one.
const UNLIMITED: u64 = 1 << 62;

/// The names that differ between the two versions of cgroups.
struct Version {
    /// The controller, as /proc/self/cgroup names it, and its folder below /sys/fs/cgroup.
    controller: &'static str,
    limit_file: &'static str,
    /// The keys of memory.stat that count what the kernel cannot drop. Cached files fill the rest
    /// of any limit, and do no harm.
    unreclaimable: [&'static str; 2],
}

const VERSIONS: [Version; 2] = [
    Version {
        controller: "",
        limit_file: "memory.max",
        unreclaimable: ["anon", "shmem"],
    },
    Version {
        controller: "memory",
        limit_file: "memory.limit_in_bytes",
        unreclaimable: ["total_rss", "total_shmem"],
    },
];

/// This process's cgroup and its ancestors, each of which may have a limit.
pub struct Cgroups(Vec<(PathBuf, &'static Version)>);

impl Cgroups {
    pub fn of_this_process() -> Self {
        let memberships = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        Self::find(&memberships, Path::new("/sys/fs/cgroup"))
    }

    /// A container may see the host's path for its cgroup, and have that cgroup mounted as the root.
    /// Then only the root is found.
    fn find(memberships: &str, mount: &Path) -> Self {
        let mut found = Vec::new();
        for version in &VERSIONS {
            let marker = format!(":{}:/", version.controller);
            let Some((_, own)) = memberships.lines().find_map(|it| it.split_once(&marker)) else {
                continue;
            };
            let folders = Path::new(own).ancestors();
            let folders = folders.map(|path| mount.join(version.controller).join(path));
            let existing = folders.filter(|folder| folder.join(version.limit_file).exists());
            found.extend(existing.map(|folder| (folder, version)));
        }
        Self(found)
    }

    /// The largest share of a limit that is in use and cannot be reclaimed; 0 without a limit.
    pub fn share_in_use(&self) -> f64 {
        let share = |(folder, version): &(PathBuf, &Version)| {
            let read = |name| fs::read_to_string(folder.join(name)).ok();
            let limit = read(version.limit_file)?.trim().parse().ok();
            let limit: u64 = limit.filter(|limit| (1..UNLIMITED).contains(limit))?;
            let stat = read("memory.stat")?;
            let counters = stat.lines().filter_map(|line| line.split_once(' '));
            let used = counters.filter(|(key, _)| version.unreclaimable.contains(key));
            let used: f64 = used.flat_map(|(_, bytes)| bytes.parse::<f64>()).sum();
            Some(used / limit as f64)
        };
        self.0.iter().filter_map(share).fold(0.0, f64::max)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn share(memberships: &str, files: &[(&str, &str)]) -> f64 {
        let mount = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = mount.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        Cgroups::find(memberships, mount.path()).share_in_use()
    }

    #[test]
    fn the_fullest_limit_counts_and_cached_files_do_not() {
        let files = [
            ("pod/memory.max", "1000\n"),
            ("pod/memory.stat", "anon 500\nfile 490\nshmem 250\n"),
            ("pod/proxy/memory.max", "max\n"),
            ("pod/proxy/memory.stat", "anon 500\n"),
        ];
        assert_eq!(share("0::/pod/proxy\n", &files), 0.75);
        assert_eq!(share("0::/other\n", &files), 0.0);
    }

    #[test]
    fn version_1_is_found_where_the_container_has_its_cgroup_as_the_root() {
        let files = [
            ("memory/memory.limit_in_bytes", "1000\n"),
            (
                "memory/memory.stat",
                "rss 1\ntotal_rss 400\ntotal_shmem 100\n",
            ),
        ];
        assert_eq!(share("4:memory:/docker/1f\n0::/\n", &files), 0.5);
    }
}
