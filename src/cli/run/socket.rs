//! Where the daemon's socket goes, and which group gets it.

use std::os::unix::fs::{MetadataExt, lchown};
use std::path::{self, Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use evictd_protocol::{Client, ClientError, socket};

use super::processes::worker_groups;
use crate::daemon::config::Config;
use crate::daemon::listen::prepare_default_directory;

/// The configured socket, else the first usual place that is writable and has no daemon yet. The
/// path is absolute, as proxies change their working directory.
pub fn choose(config: &Config) -> PathBuf {
    let is_free = |path: &Path| {
        let connected = Client::connect(path, Duration::from_millis(100));
        matches!(connected, Err(ClientError::Connect { .. }))
    };
    let usual = || {
        let mut places = socket::places_for_user().into_iter();
        places.find(|path| prepare_default_directory(path).is_ok() && is_free(path))
    };
    // A container with a read-only root may have nothing writable but this volume.
    let beside_snapshot = || Some(config.state_dir.as_ref()?.join("evictd.sock"));
    let path = (config
        .socket
        .clone()
        .or_else(usual)
        .or_else(beside_snapshot))
    .unwrap_or_else(socket::default_for_user);
    path::absolute(&path).unwrap_or(path)
}

/// Gives the socket to the group of the proxy's workers, unless one of them is in its group already.
/// The proxy's configuration decides that group, so it shows only once a worker runs.
pub fn give_to_workers(socket: &Path) -> io::Result<()> {
    // The daemon removes its socket as it ends.
    let Ok(file) = fs::symlink_metadata(socket) else {
        return Ok(());
    };
    let mut wanted = None;
    for group in worker_groups() {
        if group == file.gid() {
            return Ok(());
        }
        wanted = wanted.or(Some(group));
    }
    if let Some(group) = wanted {
        lchown(socket, None, Some(group))?;
        tracing::info!("gave the socket to group {group}, which the proxy's workers run in");
    }
    Ok(())
}
