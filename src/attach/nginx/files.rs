//! Recognises the files of nginx's cache, and deletes only those.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::SystemTime;

use rustix::fs::{AtFlags, Mode, OFlags, open, openat, unlinkat};

use crate::attach::inventory::PartId;
use crate::attach::{hex, md5};

/// `NGX_HTTP_CACHE_VERSION`, the first field of a cache file.
const VERSION: u64 = 5;
/// The offset of `variant` in `ngx_http_file_cache_header_t`, on a 64-bit machine.
const VARIANT_AT: usize = 316;
/// The size of `ngx_http_file_cache_header_t`, on a 64-bit machine.
const HEADER_BYTES: usize = 336;
/// The text between the header and the cache key.
const KEY_LABEL: &[u8] = b"\nKEY: ";
/// The position of the 16-bit offset of the reply's headers. The key and a line feed end at that
/// offset.
const REPLY_OFFSET_AT: usize = 54;

pub struct CacheFile {
    /// The value of `proxy_cache_key`, the same for all variants.
    pub key: Vec<u8>,
    /// The space that it takes on disk, which is also what nginx counts.
    pub size: u64,
    pub written: SystemTime,
}

/// Parses a finished cache file's name, which is an MD5. A temporary file has a suffix, and gives
/// `None`.
pub fn id_of(name: &[u8]) -> Option<PartId> {
    hex(name, 32)
}

pub fn read(root: &Path, directory: &Path, id: PartId) -> io::Result<CacheFile> {
    inspect(&open_beneath(root, directory)?, id)
}

/// Checks the file again before deleting it, because it may have been replaced since it was read.
pub fn delete(root: &Path, directory: &Path, id: PartId) -> io::Result<()> {
    let outcome = open_beneath(root, directory).and_then(|directory| {
        inspect(&directory, id)?;
        Ok(unlinkat(
            &directory,
            format!("{id:032x}"),
            AtFlags::empty(),
        )?)
    });
    outcome.or_else(|error| {
        if error.kind() == io::ErrorKind::NotFound {
            Ok(())
        } else {
            Err(error)
        }
    })
}

/// Opens one path component at a time, so that no symbolic link is followed.
fn open_beneath(root: &Path, directory: &Path) -> io::Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let mut names = directory
        .strip_prefix(root)
        .map_err(io::Error::other)?
        .iter();
    Ok(
        names.try_fold(open(root, flags, Mode::empty())?, |parent, name| {
            openat(parent, name, flags, Mode::empty())
        })?,
    )
}

fn inspect(directory: &OwnedFd, id: PartId) -> io::Result<CacheFile> {
    let foreign = || io::Error::other("it is not a file of nginx's cache");
    let flags =
        OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    let file = File::from(openat(
        directory,
        format!("{id:032x}"),
        flags,
        Mode::empty(),
    )?);
    let facts = file.metadata()?;
    if !facts.is_file() {
        return Err(foreign());
    }
    let key = key_in(BufReader::with_capacity(1024, file), id).ok_or_else(foreign)?;
    Ok(CacheFile {
        key,
        size: facts.len().max(facts.blocks() * 512),
        written: facts.modified()?,
    })
}

fn key_in(mut file: impl BufRead, id: PartId) -> Option<Vec<u8>> {
    let mut header = [0; HEADER_BYTES + KEY_LABEL.len()];
    Read::read_exact(&mut file, &mut header).ok()?;
    if !header.starts_with(&VERSION.to_ne_bytes()) || !header.ends_with(KEY_LABEL) {
        return None;
    }
    let reply_offset = u16::from_ne_bytes(*header[REPLY_OFFSET_AT..].first_chunk()?);
    let mut key = vec![0; usize::from(reply_offset).checked_sub(header.len() + 1)?];
    file.read_exact(&mut key).ok()?;
    // The first variant is named after the key, the others after the hash in the header, which is
    // zero without Vary.
    let variant = u128::from_be_bytes(*header[VARIANT_AT..].first_chunk()?);
    (id == md5(&key) || (id == variant && variant != 0)).then_some(key)
}
