//! Deletes one node and its file.
//!
//! The node is removed first, under the mutex, and the file after it, so a request in between is a
//! plain miss. nginx's own manager deletes the file first, and keeps counting it if a request comes
//! in between. That race is rare for the oldest node, but not for evictd's victims.

use std::fs;
use std::io::{ErrorKind, Write};

use evictd_plugin::{Digest, failpoint};

use crate::nginx::log::{self, Level};
use crate::nginx::zone::{End, Locked, Node, Zone};

/// The most busy nodes that one deletion skips, as in nginx's own manager.
const MAX_BUSY_NODES: usize = 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Target {
    Key(Digest),
    /// The file of this key. Its node stays, with its count of uses.
    FileOf(Digest),
    /// The file of this key, even while requests hold its node. They have the file open and read on.
    Purged(Digest),
    /// The oldest node, if `inactive` is up.
    Inactive,
    Oldest,
}

pub struct Deleted {
    /// The node before the deletion.
    pub node: Node,
    /// Someone else had deleted its file already.
    pub was_lost: bool,
}

/// `None` if there is no such node, or a request holds it.
pub fn delete(zone: &Zone, target: Target) -> Option<Deleted> {
    let node = {
        let mut zone = zone.lock();
        let node = select(&mut zone, target)?;
        failpoint("deletion");
        match target {
            Target::FileOf(_) | Target::Purged(_) => zone.forget_file(&node.key),
            _ => zone.free(&node.key),
        }
        node
    };
    let was_lost = node.file_bytes.is_some() && !delete_file(zone, &node.key);
    Some(Deleted { node, was_lost })
}

/// Zeroes the format version at the start of a file, so that nginx takes the file for a miss. Until
/// its loader has run, nginx looks for files that have no node, and `open_file_cache` still finds
/// them after they were deleted. Requests that are reading the body are not affected.
pub fn spoil_header(zone: &Zone, key: &Digest) {
    let file = fs::File::options().write(true).open(zone.file(key));
    // Deleting the file comes next, and reports any trouble.
    let _ = file.and_then(|mut file| file.write_all(&[0; size_of::<usize>()]));
}

fn select(zone: &mut Locked, target: Target) -> Option<Node> {
    if let Target::Purged(key) = target {
        return zone.find(&key);
    }
    if let Target::Key(key) | Target::FileOf(key) = target {
        return zone.find(&key).filter(|node| !node.is_busy);
    }
    for _ in 0..MAX_BUSY_NODES {
        let oldest = zone.queue(End::Oldest, None).next()?;
        if target == Target::Inactive && !oldest.is_inactive() {
            return None;
        }
        if !oldest.is_busy {
            return Some(oldest);
        }
        // nginx's own manager also moves a busy node to the head, and logs an alert.
        zone.touch(&oldest.key);
    }
    None
}

/// Says whether the file was there.
fn delete_file(zone: &Zone, key: &Digest) -> bool {
    let file = zone.file(key);
    match fs::remove_file(&file) {
        Ok(()) => true,
        Err(error) if error.kind() == ErrorKind::NotFound => false,
        Err(error) => {
            let message = format!("cannot delete {}: {error}", file.display());
            log::write(Level::Critical, &message);
            true
        }
    }
}
