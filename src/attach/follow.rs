//! Follows a log file across rotations.

use std::fs::{self, File, Metadata};
use std::io::{ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::lines::Lines;

/// How long a rotated log is still read after its last line. A proxy writes to it until told to
/// reopen its logs, and its workers reopen them one by one.
const ROTATED_LINGER: Duration = Duration::from_secs(60);

pub struct LogFile {
    path: PathBuf,
    current: Reader,
    rotated: Option<Reader>,
    truncated: bool,
}

struct Reader {
    file: File,
    identity: (u64, u64),
    lines: Lines,
    active_at: Instant,
}

impl LogFile {
    /// Opens the log at its current end.
    pub fn open(path: &Path) -> Result<Self> {
        let mut current = Reader::open(path).with_context(|| {
            format!(
                "cannot follow {} (--print-config shows how the proxy is to write it)",
                path.display()
            )
        })?;
        // Start at the last byte and skip to the next line ending. That drops a half-written line,
        // and nothing if the file ends with a whole one.
        if let Some(last) = current.file.metadata()?.len().checked_sub(1) {
            current.file.seek(SeekFrom::Start(last))?;
            current.lines.skip_line();
        }
        Ok(Self {
            path: path.to_owned(),
            current,
            rotated: None,
            truncated: false,
        })
    }

    /// Passes a bounded number of new lines to `each`, and returns that number.
    pub fn read(&mut self, each: impl FnMut(&[u8])) -> Result<usize> {
        self.advance(each)
            .with_context(|| format!("cannot read {}", self.path.display()))
    }

    /// Whether the file was truncated since the last call, which may have lost lines.
    pub fn take_truncated(&mut self) -> bool {
        std::mem::take(&mut self.truncated)
    }

    fn advance(&mut self, mut each: impl FnMut(&[u8])) -> Result<usize> {
        for reader in self.rotated.iter_mut().chain([&mut self.current]) {
            if let Some(count) = reader.lines.read(&reader.file, &mut each)? {
                reader.active_at = Instant::now();
                return Ok(count);
            }
        }
        self.rotated
            .take_if(|rotated| rotated.active_at.elapsed() > ROTATED_LINGER);
        let named = match fs::metadata(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(0),
            named => named?,
        };
        if identity(&named) != self.current.identity {
            // Wait for its first line: a new file may belong to root until it is handed to the
            // proxy's user.
            if named.len() > 0 {
                self.current.active_at = Instant::now();
                self.rotated = Some(std::mem::replace(
                    &mut self.current,
                    Reader::open(&self.path)?,
                ));
            }
        } else if named.len() < self.current.file.stream_position()? {
            self.current = Reader::open(&self.path)?;
            self.truncated = true;
        }
        Ok(0)
    }
}

impl Reader {
    fn open(path: &Path) -> Result<Self> {
        // Opening a pipe would wait for a writer, and reading it slowly would stall the proxy.
        ensure!(fs::metadata(path)?.is_file(), "it is not a regular file");
        let file = File::open(path)?;
        let identity = identity(&file.metadata()?);
        Ok(Self {
            file,
            identity,
            lines: Lines::new(),
            active_at: Instant::now(),
        })
    }
}

fn identity(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn append(path: &Path, text: &str) {
        File::options()
            .create(true)
            .append(true)
            .open(path)
            .unwrap()
            .write_all(text.as_bytes())
            .unwrap();
    }

    fn new_lines(log: &mut LogFile) -> String {
        let mut seen = String::new();
        for _ in 0..4 {
            log.read(|line| seen += str::from_utf8(line).unwrap())
                .unwrap();
        }
        seen
    }

    #[test]
    fn no_line_is_lost_while_workers_move_to_the_new_file_one_by_one() {
        let dir = tempfile::tempdir().unwrap();
        let (path, old) = (dir.path().join("log"), dir.path().join("log.1"));
        append(&path, "before\nhal");
        let mut log = LogFile::open(&path).unwrap();
        append(&path, "f\na\n");
        fs::rename(&path, &old).unwrap();
        assert_eq!(new_lines(&mut log), "a");
        append(&old, "b\n");
        append(&path, "c\n");
        assert_eq!(new_lines(&mut log), "bc");
        append(&old, "d\n");
        assert_eq!(new_lines(&mut log), "d");
        assert!(!log.take_truncated());
    }

    #[test]
    fn a_truncated_file_is_read_from_its_start() {
        let file = tempfile::NamedTempFile::new().unwrap();
        append(file.path(), "a long line\n");
        let mut log = LogFile::open(file.path()).unwrap();
        fs::write(file.path(), "new\n").unwrap();
        assert_eq!(new_lines(&mut log), "new");
        assert!(log.take_truncated());
    }
}
