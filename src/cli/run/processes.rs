//! The processes below this one, as /proc lists them.

use std::fs;

use rustix::process::geteuid;

use crate::cli::doctor::Process;

/// The children of the thread whose folder is `/proc/THREAD`.
pub fn children(thread: &str) -> Vec<u32> {
    let list = fs::read_to_string(format!("/proc/{thread}/children")).unwrap_or_default();
    list.split_whitespace().flat_map(str::parse).collect()
}

/// The group of each descendant that runs as another user than this process does.
pub fn worker_groups() -> impl Iterator<Item = u32> {
    let mut unvisited = children("thread-self");
    let descendants = std::iter::from_fn(move || {
        let pid = unvisited.pop()?;
        unvisited.extend(children(&format!("{pid}/task/{pid}")));
        Some(pid)
    });
    descendants
        .filter_map(Process::with_pid)
        .filter(|process| process.user != geteuid().as_raw())
        .filter_map(|process| process.group())
}
