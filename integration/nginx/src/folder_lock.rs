//! Lets only one cache manager at a time report on a cache's folder.
//!
//! During an upgrade of the binary two masters run, each with its own keys zone for the same files.
//! To the daemon they are one feeder, so each one's listing would undo the other's. The lock is an
//! `flock` on the folder, which the kernel releases however the process ends.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg};

#[derive(Default)]
pub struct FolderLock {
    held: Option<Flock<File>>,
}

impl FolderLock {
    /// Takes or keeps the lock, and says whether no other process has it. A folder that is missing,
    /// or on a file system without locks, counts as free.
    pub fn hold(&mut self, folder: &Path) -> bool {
        // A purge may have deleted the folder itself, which nginx then makes anew.
        let identity = |it: fs::Metadata| (it.dev(), it.ino());
        let held = (self.held.as_ref()).and_then(|file| file.metadata().ok().map(identity));
        if held.is_some() && held == fs::metadata(folder).ok().map(identity) {
            return true;
        }
        self.held = None;
        match File::open(folder).map(|it| Flock::lock(it, FlockArg::LockExclusiveNonblock)) {
            Ok(Ok(lock)) => self.held = Some(lock),
            Ok(Err((_, Errno::EWOULDBLOCK))) => return false,
            _ => {}
        }
        true
    }
}
