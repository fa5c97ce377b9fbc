//! The state directory, where the snapshot is always whole or absent.

use std::fs::{self, DirBuilder, File};
use std::io::{self, BufWriter, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use rustix::fs::{FlockOperation, flock};

const SNAPSHOT: &str = "snapshot";
const LOCK: &str = "lock";
const UNFINISHED: &str = "snapshot.new";

pub struct StateDir {
    directory: PathBuf,
    _lock: File,
}

impl StateDir {
    /// Creates the directory if it is missing, and locks it against other daemons.
    pub fn open(directory: &Path) -> Result<Self> {
        let context = || format!("cannot use the state directory {}", directory.display());
        // Keys are often URLs, so keep them private.
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(directory)
            .with_context(context)?;
        let lock = private_file()
            .create(true)
            .open(directory.join(LOCK))
            .with_context(context)?;
        match flock(&lock, FlockOperation::NonBlockingLockExclusive) {
            Err(rustix::io::Errno::WOULDBLOCK) => bail!("{}: another evictd has it", context()),
            locked => locked.with_context(context)?,
        }
        let state_dir = Self {
            directory: directory.to_owned(),
            _lock: lock,
        };
        state_dir.discard_unfinished();
        Ok(state_dir)
    }

    /// Whether a running daemon has the directory open.
    pub fn is_in_use(directory: &Path) -> bool {
        File::open(directory.join(LOCK)).is_ok_and(|lock| {
            flock(lock, FlockOperation::NonBlockingLockShared) == Err(rustix::io::Errno::WOULDBLOCK)
        })
    }

    pub fn path(&self) -> PathBuf {
        self.directory.join(SNAPSHOT)
    }

    /// Atomically replaces the snapshot with the output of `write`, and returns its size. If
    /// anything fails, the previous snapshot stays.
    pub fn replace(
        &self,
        write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>,
    ) -> io::Result<u64> {
        let unfinished = self.directory.join(UNFINISHED);
        let attempt = || {
            let file = private_file().create_new(true).open(&unfinished)?;
            let mut out = BufWriter::with_capacity(256 * 1024, file);
            write(&mut out)?;
            let file = out.into_inner().map_err(io::IntoInnerError::into_error)?;
            file.sync_all()?;
            fs::rename(&unfinished, self.path())?;
            File::open(&self.directory)?.sync_all()?;
            Ok(file.metadata()?.len())
        };
        attempt().inspect_err(|_| self.discard_unfinished())
    }

    /// Renames the snapshot to an unused name, and returns the new path.
    pub fn set_aside(&self) -> io::Result<PathBuf> {
        for number in 1.. {
            let aside = self.directory.join(format!("{SNAPSHOT}.rejected-{number}"));
            match fs::symlink_metadata(&aside) {
                Ok(_) => {}
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    return fs::rename(self.path(), &aside).map(|()| aside);
                }
                Err(error) => return Err(error),
            }
        }
        Err(ErrorKind::AlreadyExists.into())
    }

    fn discard_unfinished(&self) {
        // The file is usually absent. If it cannot be deleted, the next snapshot fails and reports
        // that.
        let _ = fs::remove_file(self.directory.join(UNFINISHED));
    }
}

fn private_file() -> fs::OpenOptions {
    let mut options = File::options();
    options.write(true).mode(0o600);
    options
}
