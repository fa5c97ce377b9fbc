//! The listening socket: inherited from systemd, or made here.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use evictd_protocol::{Client, ClientError, socket};
use rustix::fs::{Access, FlockOperation, Mode, access, flock};
use rustix::process::{geteuid, umask};

/// The socket's file. Dropping this deletes the file, unless systemd owns it.
pub struct SocketFile {
    pub path: PathBuf,
    own_inode: Option<u64>,
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        let inode = fs::symlink_metadata(&self.path).map(|file| file.ino()).ok();
        if self.own_inode.is_some() && self.own_inode == inode {
            // If this fails, the next start replaces the file.
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Changes the environment and, for a moment, the umask: call it before any thread starts.
pub fn open(path: Option<&Path>, group: Option<&str>) -> Result<(UnixListener, SocketFile)> {
    let inherited = listenfd::ListenFd::from_env().take_unix_listener(0);
    if let Some(listener) =
        inherited.context("the socket from systemd must be a Unix stream socket")?
    {
        let path = listener
            .local_addr()?
            .as_pathname()
            .unwrap_or(Path::new(""))
            .to_owned();
        return Ok((
            listener,
            SocketFile {
                path,
                own_inode: None,
            },
        ));
    }
    let default = socket::default_for_user();
    if path.is_none() {
        prepare_default_directory(&default)?;
    }
    let path = path.unwrap_or(&default);
    bind(path, group).with_context(|| format!("cannot listen on {}", path.display()))
}

/// Makes the directory of one of the user's default sockets, and checks that it can be written and
/// that nobody else has prepared it.
pub fn prepare_default_directory(socket: &Path) -> Result<()> {
    let directory = parent(socket);
    // Only root's proxy has workers under other users, who must get through.
    let mode = if geteuid().is_root() { 0o755 } else { 0o700 };
    create_directory(directory, mode)
        .and_then(|()| Ok(access(directory, Access::WRITE_OK)?))
        .with_context(|| format!("cannot create a socket in {}", directory.display()))?;
    ensure!(
        socket == Path::new(socket::SERVICE_SOCKET)
            || fs::symlink_metadata(directory)?.uid() == geteuid().as_raw(),
        "{} belongs to another user; choose a socket with --socket",
        directory.display()
    );
    Ok(())
}

/// A strict umask would keep the socket's group out of the directory.
fn create_directory(directory: &Path, mode: u32) -> io::Result<()> {
    let usual = umask(Mode::empty());
    let created = DirBuilder::new()
        .recursive(true)
        .mode(mode)
        .create(directory);
    umask(usual);
    created
}

/// A name wins over a number, as in chown(1). The id of all ones means "unchanged" to the kernel.
pub(super) fn group_id(group: &str) -> Result<u32> {
    let named = uzers::get_group_by_name(group).map(|group| group.gid());
    let numbered = || group.parse().ok().filter(|&id| id != u32::MAX);
    named
        .or_else(numbered)
        .with_context(|| format!("there is no group {group:?}"))
}

fn parent(path: &Path) -> &Path {
    path.parent()
        .filter(|parent| *parent != Path::new(""))
        .unwrap_or(Path::new("."))
}

fn bind(path: &Path, group: Option<&str>) -> Result<(UnixListener, SocketFile)> {
    let group_id = group.map(group_id).transpose()?;
    create_directory(parent(path), 0o755)?;
    let _lock = lock_directory(parent(path));
    remove_if_stale(path)?;
    // The socket must never exist with a wider mode than 0660, so chmod would come too late.
    let usual = umask(Mode::from_raw_mode(0o117));
    let listener = UnixListener::bind(path);
    umask(usual);
    let listener = listener?;
    let file = SocketFile {
        path: path.to_owned(),
        own_inode: Some(fs::metadata(path)?.ino()),
    };
    if let Some(group) = group {
        std::os::unix::fs::lchown(path, None, group_id)
            .with_context(|| format!("cannot give it to group {group:?}"))?;
    }
    Ok((listener, file))
}

/// Locks the socket's directory, so that two daemons starting at once cannot each delete the
/// other's socket as stale. Gives up after a second, because anyone can lock a directory such as
/// /tmp.
fn lock_directory(directory: &Path) -> Option<File> {
    let directory = File::open(directory).ok()?;
    for _ in 0..100 {
        if flock(&directory, FlockOperation::NonBlockingLockExclusive).is_ok() {
            return Some(directory);
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    None
}

fn remove_if_stale(path: &Path) -> Result<()> {
    match fs::symlink_metadata(path) {
        Ok(file) => ensure!(
            file.file_type().is_socket(),
            "it exists and is not a socket"
        ),
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        Err(error) => return Err(error.into()),
    }
    match Client::connect(path, Duration::from_secs(1)) {
        Err(ClientError::Connect { cause, .. }) if is_refusal(&cause) => Ok(fs::remove_file(path)?),
        Err(ClientError::Connect { cause, .. }) => Err(cause.into()),
        _ => bail!("a daemon is already listening there; stop it, or choose another --socket"),
    }
}

fn is_refusal(error: &io::Error) -> bool {
    error.kind() == ErrorKind::ConnectionRefused
}
