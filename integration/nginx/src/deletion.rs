//! Deletes one node and its file.
//!
//! The node goes first, under the mutex, and the file after it. So a request that comes in between
//! is a plain miss. nginx's own manager works the other way round, and then goes on counting the
//! file of such a request. That is rare for the oldest node, but not for a victim of evictd's.

use std::fs;
use std::io::ErrorKind;

use evictd_plugin::{Digest, failpoint};

use crate::nginx::log::{self, Level};
use crate::nginx::zone::{End, Locked, Node, Zone};

/// Busy nodes that are stepped over at one go, as in nginx's own manager.
const MOST_BUSY: usize = 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Target {
    Key(Digest),
    /// The file of this key. Its node stays, with its count of uses.
    FileOf(Digest),
    /// The oldest node, if `inactive` is up.
    Inactive,
    Oldest,
}

pub struct Deleted {
    /// As it was.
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
            Target::FileOf(_) => zone.strip(&node.key),
            _ => zone.free(&node.key),
        }
        node
    };
    let was_lost = node.file_bytes.is_some() && !delete_file(zone, &node.key);
    Some(Deleted { node, was_lost })
}

fn select(zone: &mut Locked, target: Target) -> Option<Node> {
    if let Target::Key(key) | Target::FileOf(key) = target {
        return zone.find(&key).filter(|node| !node.is_busy);
    }
    for _ in 0..MOST_BUSY {
        let oldest = zone.queue(End::Oldest, None).next()?;
        if target == Target::Inactive && !oldest.is_inactive() {
            return None;
        }
        if !oldest.is_busy {
            return Some(oldest);
        }
        // nginx would do the same, with an alert.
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
