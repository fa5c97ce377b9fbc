//! Reads the end of a file that may be huge, or may not be a regular file.

use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;

/// The most bytes read.
const TAIL_BYTES: u64 = 1 << 20;

/// Returns an empty string unless `path` is a readable regular file.
pub fn tail(path: &Path) -> String {
    let read = || {
        let length = fs::metadata(path).ok().filter(fs::Metadata::is_file)?.len();
        let (mut file, mut bytes) = (File::open(path).ok()?, Vec::new());
        file.seek(SeekFrom::Start(length.saturating_sub(TAIL_BYTES)))
            .ok()?;
        file.take(TAIL_BYTES)
            .read_to_end(&mut bytes)
            .ok()
            .map(|_| bytes)
    };
    String::from_utf8_lossy(&read().unwrap_or_default()).into_owned()
}
