//! Any Squid, from outside: hits from an access log, stores from the store log, eviction by PURGE.

mod files;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::follow::LogFile;
use super::purge::{Dialect, Purge, Purger};
use super::walk::{Entry, Walk};
use super::{Inventory, Part, Proxy, hex, number, split_once, words};
use crate::throttle::Throttle;
use files::{CacheDir, SwapFile};

/// The time between two scans. A scan finds files that survived their purge, as all do while Squid
/// rebuilds its index.
const RESCAN_PERIOD: Duration = Duration::from_secs(3600);

/// The lines that squid.conf needs.
pub fn configuration(access_log: &Path, store_log: &Path) -> String {
    format!(
        include_str!("../../../integration/outside/squid.conf.in"),
        access_log = access_log.display(),
        store_log = store_log.display(),
    )
}

pub struct Handle {
    purge: Purge,
    is_variant: bool,
}

struct Scan {
    /// The index of the directory being listed.
    dir: usize,
    walk: Walk,
    /// Whether to read every file, even known ones: at the start, and after store log lines were
    /// lost.
    reread: bool,
}

pub struct Squid {
    /// In the order of squid.conf, by which the store log numbers them.
    dirs: Vec<CacheDir>,
    access_log: LogFile,
    store_log: LogFile,
    purger: Purger,
    scan: Option<Scan>,
    next_scan: Instant,
    is_new: bool,
    bad_line: Throttle,
}

impl Squid {
    pub fn attach(
        proxy: SocketAddr,
        cache_dirs: &[PathBuf],
        access_log: &Path,
        store_log: &Path,
    ) -> Result<Self> {
        let dialect = Dialect {
            credentials: String::new(),
            signature: None,
            if_refused: "add the lines of --print-config above the `http_access deny` lines, and use a forward-proxy port",
            if_missing: "does --proxy name this Squid, and has it finished rebuilding its index?",
        };
        Ok(Self {
            dirs: cache_dirs
                .iter()
                .map(|path| CacheDir::open(path))
                .collect::<Result<_>>()?,
            access_log: LogFile::open(access_log)?,
            store_log: LogFile::open(store_log)?,
            purger: Purger::connect(proxy, dialect)?,
            scan: None,
            next_scan: Instant::now(),
            is_new: true,
            bad_line: Throttle::default(),
        })
    }

    fn list(&mut self, inventory: &mut Inventory<Handle>) -> Result<usize> {
        let reread = self.store_log.take_truncated() | std::mem::take(&mut self.is_new);
        if reread || Instant::now() >= self.next_scan && self.scan.is_none() {
            inventory.begin_scan();
            self.scan = Some(self.scan_of(0, reread));
        }
        let Some(Scan { dir, walk, reread }) = &mut self.scan else {
            return Ok(0);
        };
        let count = walk.step(|entry| {
            if let Entry::File { name, .. } = entry
                && let Some(number) = hex(name, 8)
                && (*reread || !inventory.confirm(part_id(*dir, number)))
                && let Some(file) = self.dirs[*dir].read(number)
                && let Some(part) = part_of(&file, part_id(*dir, number))
            {
                // A purge can leave variants without their marker. No request or purge reaches
                // them, so adopting them at every scan would only displace useful objects.
                let is_stranded = part.handle.is_variant && inventory.parts(&file.url).is_empty();
                if *reread || !is_stranded {
                    inventory.found(&file.url, part, file.written);
                }
            }
            Ok(())
        })?;
        if walk.is_done() {
            let (next, reread) = (*dir + 1, *reread);
            self.scan = (next < self.dirs.len()).then(|| self.scan_of(next, reread));
            if self.scan.is_none() {
                inventory.finish_scan();
                self.next_scan = Instant::now() + RESCAN_PERIOD;
            }
        }
        Ok(count)
    }

    fn scan_of(&self, dir: usize, reread: bool) -> Scan {
        let mut walk = Walk::default();
        walk.add(self.dirs[dir].path.clone());
        Scan { dir, walk, reread }
    }
}

impl Proxy for Squid {
    type Handle = Handle;

    fn observe(&mut self, inventory: &mut Inventory<Handle>) -> Result<usize> {
        let listed = self.list(inventory)?;
        let stores = self.store_log.read(|line| {
            if apply_store_line(line, &self.dirs, inventory).is_none() {
                self.bad_line.warn(
                    "skipping store log lines: is each cache_dir given as --cache-dir, in order?",
                );
            }
        })?;
        let requests = self.access_log.read(|line| {
            if apply_access_line(line, inventory).is_none() {
                self.bad_line
                    .warn("skipping access log lines that are not in the format of --print-config");
            }
        })?;
        Ok(listed + stores + requests)
    }

    fn delete(&mut self, parts: &[Part<Handle>]) -> Result<()> {
        // Squid finds variants through a marker under the plain URL, so purge the marker last.
        let handles = || parts.iter().map(|part| &part.handle);
        let variants_first = handles()
            .filter(|handle| handle.is_variant)
            .chain(handles().filter(|handle| !handle.is_variant));
        self.purger
            .purge(variants_first.map(|handle| &handle.purge))
    }
}

fn part_id(dir: usize, file_number: u128) -> u128 {
    (dir as u128) << 32 | file_number
}

/// `None` for a reply that no safe request could purge. It is left to Squid.
fn part_of(file: &SwapFile, id: u128) -> Option<Part<Handle>> {
    let handle = Handle {
        purge: file.purge()?,
        is_variant: !file.vary.is_empty(),
    };
    Some(Part {
        id,
        size: file.size,
        handle,
    })
}

/// Applies `time action dir file key ...`. The log's URL lacks its query, so the URL is read from
/// the file.
fn apply_store_line(
    line: &[u8],
    dirs: &[CacheDir],
    inventory: &mut Inventory<Handle>,
) -> Option<()> {
    let mut fields = words(line).skip(1);
    let (action, dir) = (fields.next()?, fields.next()?);
    if dir == b"-1" {
        return Some(());
    }
    let (dir, file_number, key) = (
        number(dir)?,
        hex(fields.next()?, 8)?,
        hex(fields.next()?, 32)?,
    );
    let (cache_dir, id): (&CacheDir, _) = (dirs.get(dir)?, part_id(dir, file_number));
    if action == b"RELEASE" {
        inventory.removed(id, false);
    } else if action == b"SWAPOUT"
        // A different key means that the file number has been reused, which later lines will
        // report.
        && let Some(file) = cache_dir.read(file_number).filter(|file| file.key == key)
        && let Some(part) = part_of(&file, id)
    {
        inventory.stored(&file.url, part, false);
    }
    Some(())
}

/// Applies `result/bytes/header-bytes milliseconds url`. The byte counts are optional.
fn apply_access_line(line: &[u8], inventory: &mut Inventory<Handle>) -> Option<()> {
    let (result, rest) = split_once(line, b' ')?;
    let (latency, url) = split_once(rest, b' ')?;
    let mut fields = result.split(|&byte| byte == b'/');
    let result = fields.next()?;
    let mut count = || fields.next().and_then(number::<u64>);
    let bytes = count()
        .zip(count())
        .map(|(all, head)| all.saturating_sub(head));
    let result = str::from_utf8(result)
        .ok()
        .filter(|tag| tag.starts_with(|first: char| first.is_ascii_uppercase()))?;
    if result.contains("_HIT") || result.contains("_REFRESH_FAIL_OLD") {
        inventory.hit(url, bytes);
    } else if result.contains("_REFRESH_UNMODIFIED") {
        inventory.renewed(url, true);
    } else if result.contains("_MISS") || result.contains("_REFRESH_MODIFIED") {
        number(latency)
            .into_iter()
            .for_each(|latency_ms| inventory.fetched(url, latency_ms));
    }
    Some(())
}
