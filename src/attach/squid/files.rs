//! The files of a ufs, aufs or diskd directory, which are only ever read.

use std::fs::{self, File};
use std::io::{BufReader, Read};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use evictd_plugin::SwapMetadata;

use crate::attach::purge::Purge;
use crate::attach::{hex, split_once, words};

pub struct CacheDir {
    pub path: PathBuf,
    /// The `L1` and `L2` of its `cache_dir` line.
    levels: (u128, u128),
    block_bytes: u64,
}

pub struct SwapFile {
    pub key: u128,
    pub url: Vec<u8>,
    /// The request headers that select this variant, as `name="value", name`; empty without Vary.
    pub vary: Vec<u8>,
    /// The file's size, rounded up to whole blocks as Squid counts it.
    pub size: u64,
    pub written: SystemTime,
}

impl CacheDir {
    pub fn open(path: &Path) -> Result<Self> {
        let count = |dir: &Path| -> Result<u128> {
            let entries = fs::read_dir(dir).with_context(|| {
                format!(
                    "cannot list {} (is it a ufs, aufs or diskd cache_dir, and this Squid's user?)",
                    dir.display()
                )
            })?;
            Ok(entries
                .flatten()
                .filter(|entry| hex(entry.file_name().as_encoded_bytes(), 2).is_some())
                .count() as u128)
        };
        let levels = (count(path)?, count(&path.join("00"))?);
        ensure!(
            levels.0 > 0 && levels.1 > 0,
            "{} lacks the subdirectories that `squid -z` makes",
            path.display()
        );
        Ok(Self {
            path: path.to_owned(),
            levels,
            block_bytes: rustix::fs::statvfs(path)?.f_frsize.max(1),
        })
    }

    /// `None` if the file is gone or is not Squid's.
    pub fn read(&self, number: u128) -> Option<SwapFile> {
        let (first, second) = self.levels;
        let name = format!(
            "{:02X}/{:02X}/{number:08X}",
            number / second / second % first,
            number / second % second
        );
        let path = self.path.join(name);
        let facts = fs::symlink_metadata(&path)
            .ok()
            .filter(fs::Metadata::is_file)?;
        let size = facts.len().checked_next_multiple_of(self.block_bytes)?;
        SwapFile::parse(
            BufReader::with_capacity(1024, File::open(path).ok()?),
            size,
            facts.modified().ok()?,
        )
    }
}

impl SwapFile {
    fn parse(source: impl Read, size: u64, written: SystemTime) -> Option<Self> {
        let SwapMetadata { key, url, vary } = SwapMetadata::read(source)?;
        Some(Self {
            key,
            url,
            vary,
            size,
            written,
        })
    }

    /// The request that removes this very file.
    pub fn purge(&self) -> Option<Purge> {
        let authority = self.url.split(|&byte| byte == b'/').nth(2)?;
        let mut headers = vec![(b"Host".as_slice(), authority.to_vec())];
        // Spaces in a value are escaped, but commas are not.
        for item in words(&self.vary) {
            if let Some((name, quoted)) = split_once(item.strip_suffix(b",").unwrap_or(item), b'=')
                && !name.eq_ignore_ascii_case(b"host")
            {
                headers.push((
                    name,
                    percent_decode(quoted.strip_prefix(b"\"")?.strip_suffix(b"\"")?)?,
                ));
            }
        }
        Purge::new(
            &self.url,
            headers
                .iter()
                .map(|(name, value)| (*name, value.as_slice())),
        )
    }
}

fn percent_decode(text: &[u8]) -> Option<Vec<u8>> {
    let mut pieces = text.split(|&byte| byte == b'%');
    let mut plain = pieces.next()?.to_vec();
    for piece in pieces {
        let (digits, rest) = piece.split_at_checked(2)?;
        plain.push(hex(digits, 2)? as u8);
        plain.extend(rest);
    }
    Some(plain)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MAGIC: u8 = 3;
    const URL_FIELD: u8 = 4;
    const VARY_FIELD: u8 = 8;

    fn swap_file(url: &str, vary: &str) -> Vec<u8> {
        let field =
            |kind, length: usize| [&[kind], (length as i32).to_ne_bytes().as_slice()].concat();
        let text =
            |kind, text: &str| [&field(kind, text.len() + 1), text.as_bytes(), b"\0"].concat();
        let fields = [text(URL_FIELD, url), text(VARY_FIELD, vary)].concat();
        [field(MAGIC, fields.len() + 5), fields].concat()
    }

    fn purge(swap_file: &[u8]) -> Option<Purge> {
        SwapFile::parse(swap_file, 1, SystemTime::UNIX_EPOCH)?.purge()
    }

    #[test]
    fn a_variant_is_purged_with_the_headers_that_select_it() {
        let found = purge(&swap_file(
            "http://a:81/b?c",
            "accept=\"x,%20y\", cookie, host=\"elsewhere\"",
        ));
        let headers = [("Host", "a:81"), ("accept", "x, y")]
            .map(|(name, value)| (name.as_bytes(), value.as_bytes()));
        assert_eq!(found, Purge::new(b"http://a:81/b?c", headers));
        assert!(found.is_some());
    }

    #[test]
    fn an_escaped_line_break_does_not_become_a_header() {
        assert_eq!(
            purge(&swap_file("http://a/", "accept=\"x%0D%0AHost:%20b\"")),
            None
        );
    }

    #[test]
    fn a_file_cut_short_is_not_squids() {
        let whole = swap_file("http://a/", "accept");
        assert!((0..whole.len()).all(|length| purge(&whole[..length]).is_none()));
    }
}
