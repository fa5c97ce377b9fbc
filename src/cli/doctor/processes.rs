//! What /proc tells of other processes.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

pub struct Process {
    pub pid: u32,
    pub parent: u32,
    pub arguments: Vec<String>,
    pub user: u32,
    groups: Vec<u32>,
}

impl Process {
    pub fn all_named(name: &str) -> Vec<Self> {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let is_named = |pid: &u32| {
            fs::read_to_string(format!("/proc/{pid}/comm")).is_ok_and(|it| it.trim() == name)
        };
        pids.filter(is_named).filter_map(Self::with_pid).collect()
    }

    /// `None` once the process has ended.
    pub fn with_pid(pid: u32) -> Option<Self> {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
        let field = |key: &str| {
            status
                .lines()
                .find_map(|line| line.strip_prefix(key))
                .map(str::trim)
        };
        let numbers = |key| {
            field(key)
                .unwrap_or("")
                .split_whitespace()
                .filter_map(|it| it.parse().ok())
        };
        if field("State:")?.starts_with('Z') {
            return None;
        }
        let command_line = fs::read(format!("/proc/{pid}/cmdline")).ok()?;
        Some(Self {
            pid,
            parent: numbers("PPid:").next()?,
            arguments: String::from_utf8_lossy(&command_line)
                .split_terminator('\0')
                .map(String::from)
                .collect(),
            // The last of the four ids is the file system id, which decides access to files.
            user: numbers("Uid:").next_back()?,
            groups: numbers("Groups:")
                .chain(numbers("Gid:").next_back())
                .collect(),
        })
    }

    /// The value of a short option, written as `-f x` or `-fx`.
    pub fn option(&self, flag: &str) -> Option<&str> {
        let at = self
            .arguments
            .iter()
            .position(|word| word.starts_with(flag))?;
        match &self.arguments[at][flag.len()..] {
            "" => self.arguments.get(at + 1).map(String::as_str),
            value => Some(value),
        }
    }

    /// The process's file system group.
    pub fn group(&self) -> Option<u32> {
        self.groups.last().copied()
    }

    pub fn program(&self) -> Option<PathBuf> {
        fs::read_link(format!("/proc/{}/exe", self.pid)).ok()
    }

    /// Whether the process has mapped `library`. `None` if the caller may not read its maps.
    pub fn has_loaded(&self, library: &str) -> Option<bool> {
        let maps = fs::read(format!("/proc/{}/maps", self.pid)).ok()?;
        Some(memchr::memmem::find(&maps, library.as_bytes()).is_some())
    }

    pub fn has_thread(&self, name: &str) -> bool {
        let mut threads = fs::read_dir(format!("/proc/{}/task", self.pid))
            .into_iter()
            .flatten()
            .flatten();
        threads.any(|thread| {
            fs::read_to_string(thread.path().join("comm")).is_ok_and(|it| it.trim() == name)
        })
    }

    /// The first component of the path `socket` whose permissions deny this process access.
    pub fn obstacle_to(&self, socket: &Path) -> Option<PathBuf> {
        const SEARCH: u32 = 1;
        const WRITE: u32 = 2;
        let socket = fs::canonicalize(socket).ok()?;
        let way: Vec<_> = socket.ancestors().collect();
        let needs = |path: &Path| if path == socket { WRITE } else { SEARCH };
        way.into_iter()
            .rev()
            .find(|path| !self.may(needs(path), path))
            .map(Path::to_owned)
    }

    fn may(&self, access: u32, path: &Path) -> bool {
        let Ok(file) = fs::metadata(path) else {
            return true;
        };
        let shift = match (file.uid() == self.user, self.groups.contains(&file.gid())) {
            (true, _) => 6,
            (false, true) => 3,
            (false, false) => 0,
        };
        self.user == 0 || (file.mode() >> shift | self.listed_access(path)) & access != 0
    }

    /// The permission bits that the file's POSIX ACL grants to this process's user and groups.
    fn listed_access(&self, path: &Path) -> u32 {
        const USER: u32 = 2;
        const GROUP: u32 = 8;
        let mut list = [0; 4096];
        let length = rustix::fs::getxattr(path, "system.posix_acl_access", &mut list).unwrap_or(0);
        // The attribute is a version, then for each entry a 16-bit tag, 16 permission bits and a
        // 32-bit id.
        let (words, _) = list[..length].as_chunks::<4>();
        let entries = words.get(1..).unwrap_or_default().chunks_exact(2);
        entries.fold(0, |granted, entry| {
            let (head, id) = (u32::from_le_bytes(entry[0]), u32::from_le_bytes(entry[1]));
            match head & 0xffff {
                USER if id == self.user => granted | head >> 16,
                GROUP if self.groups.contains(&id) => granted | head >> 16,
                _ => granted,
            }
        })
    }
}

/// Whether the caller is in a container: process 1 is evictd, or is a proxy, or has started
/// `evictd run` and is not systemd.
pub fn is_in_container() -> bool {
    let init = fs::read_to_string("/proc/1/comm").unwrap_or_default();
    let is_run = |it: &Process| it.parent == 1 && it.arguments.get(1).is_some_and(|it| it == "run");
    match init.trim() {
        "evictd" | "nginx" | "squid" | "varnishd" | "vinyld" => true,
        "systemd" => false,
        _ => Process::all_named("evictd").iter().any(is_run),
    }
}

/// `None` for an id without a name, as containers often have.
pub fn user_name(uid: u32) -> Option<String> {
    uzers::get_user_by_uid(uid).map(|user| user.name().display().to_string())
}

pub fn group_name(gid: u32) -> Option<String> {
    uzers::get_group_by_gid(gid).map(|group| group.name().display().to_string())
}

pub fn group_name_or_id(gid: u32) -> String {
    group_name(gid).unwrap_or_else(|| gid.to_string())
}
