//! Finds the daemon's socket.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use rustix::process::geteuid;

/// The socket of the system service, and of a daemon run by root.
pub const SERVICE_SOCKET: &str = "/run/evictd/evictd.sock";
/// The configuration file, unless `EVICTD_CONFIG` names another.
pub const DEFAULT_CONFIG: &str = "/etc/evictd/evictd.toml";

/// The configuration file cannot be read, or its `socket` is not a string.
#[derive(Debug, thiserror::Error)]
#[error("cannot learn evictd's socket from {}: {cause}", path.display())]
pub struct ConfigError {
    path: PathBuf,
    cause: String,
}

/// The socket that a client should connect to: `flag`, else `EVICTD_SOCKET`, else the configuration
/// file's `socket`, else the user's own if there is one, else the service's.
///
/// The answer can change when a daemon starts, so ask again before each new connection.
pub fn find(flag: Option<&Path>) -> Result<PathBuf, ConfigError> {
    if let Some(path) = flag.map(Path::to_owned).or_else(from_environment) {
        return Ok(path);
    }
    if let Some(path) = from_config(&config_path())? {
        return Ok(path);
    }
    // Anyone can make a directory under /tmp, so only a socket that the user owns counts.
    let is_own = |path: &PathBuf| {
        fs::symlink_metadata(path).is_ok_and(|file| file.uid() == geteuid().as_raw())
    };
    let own = places_for_user().into_iter().find(is_own);
    Ok(own.unwrap_or_else(|| SERVICE_SOCKET.into()))
}

/// The value of `EVICTD_SOCKET`, if it is set and not empty.
pub fn from_environment() -> Option<PathBuf> {
    path_variable("EVICTD_SOCKET")
}

/// The value of `EVICTD_CONFIG`, else [`DEFAULT_CONFIG`].
pub fn config_path() -> PathBuf {
    path_variable("EVICTD_CONFIG").unwrap_or_else(|| DEFAULT_CONFIG.into())
}

/// Where this user's daemon listens by default.
pub fn default_for_user() -> PathBuf {
    let user = geteuid();
    if user.is_root() {
        return SERVICE_SOCKET.into();
    }
    // After `su` or `setpriv` the variable can still name the previous user's directory.
    let is_own = |path: &PathBuf| fs::metadata(path).is_ok_and(|dir| dir.uid() == user.as_raw());
    let directory = path_variable("XDG_RUNTIME_DIR").filter(is_own);
    let directory = directory.unwrap_or_else(|| format!("/tmp/evictd-{}", user.as_raw()).into());
    directory.join("evictd.sock")
}

/// [`default_for_user`], then where `evictd run` listens if that is read-only or taken. Container
/// runtimes keep /dev/shm writable and private, even under a read-only root.
pub fn places_for_user() -> [PathBuf; 2] {
    let in_memory = format!("/dev/shm/evictd-{}/evictd.sock", geteuid().as_raw());
    [default_for_user(), in_memory.into()]
}

fn path_variable(name: &str) -> Option<PathBuf> {
    env::var_os(name)
        .filter(|value| !value.is_empty())
        .map(PathBuf::from)
}

/// Reads `socket` from the configuration file, skipping syntax errors. A running daemon rejects a
/// broken file and keeps its socket, and clients must still find that socket.
fn from_config(path: &Path) -> Result<Option<PathBuf>, ConfigError> {
    use io::{ErrorKind, Read};
    const MAX_CONFIG_BYTES: u64 = 1 << 20;
    let fail = |cause: String| ConfigError {
        path: path.to_owned(),
        cause,
    };
    let mut bytes = Vec::new();
    match fs::File::open(path).and_then(|file| file.take(MAX_CONFIG_BYTES).read_to_end(&mut bytes))
    {
        Ok(_) => {}
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::NotFound | ErrorKind::PermissionDenied
            ) =>
        {
            return Ok(None);
        }
        Err(error) => return Err(fail(error.to_string())),
    }
    let text = String::from_utf8_lossy(&bytes);
    let (table, _mistakes) = toml::de::DeTable::parse_recoverable(&text);
    let Some(value) = table.get_ref().get("socket") else {
        return Ok(None);
    };
    let socket = value
        .get_ref()
        .as_str()
        .ok_or_else(|| fail("`socket` is not a string".into()))?;
    Ok(Some(socket.into()))
}
