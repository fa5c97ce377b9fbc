//! nginx: hits and latency from a log, stores and sizes from inotify, eviction by unlinking.

mod check;
pub mod config;
mod files;
mod log;
pub mod units;
mod watch;

use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::fs::Access;

use super::follow::LogFile;
use super::{Inventory, Part, Proxy};
use crate::throttle::Throttle;
pub use check::check;
use watch::Watcher;

/// The lines that nginx's configuration needs.
pub fn configuration(cache_dir: &Path, log: &Path) -> String {
    let quoted = |path: &Path| config::quote(&path.to_string_lossy());
    format!(
        include_str!("../../../integration/outside/nginx.conf.in"),
        cache_dir = quoted(cache_dir),
        log = quoted(log),
        fields = log::FIELDS,
        key = check::DEFAULT_KEY,
    )
}

pub struct Nginx {
    root: Rc<Path>,
    watcher: Watcher,
    log: LogFile,
    bad_line: Throttle,
    undeletable: Throttle,
}

impl Nginx {
    pub fn attach(cache_dir: &Path, log: &Path) -> Result<Self> {
        let usable = cache_dir.canonicalize().and_then(|root| {
            rustix::fs::access(&root, Access::READ_OK | Access::WRITE_OK | Access::EXEC_OK)?;
            Ok(Rc::from(root))
        });
        let root: Rc<Path> = usable.with_context(|| {
            format!(
                "cannot use {} (run as the user of nginx's workers)",
                cache_dir.display()
            )
        })?;
        Ok(Self {
            log: LogFile::open(log)?,
            watcher: Watcher::new(Rc::clone(&root))?,
            root,
            bad_line: Throttle::default(),
            undeletable: Throttle::default(),
        })
    }
}

impl Proxy for Nginx {
    /// The directory of the file, whose name is the part's id.
    type Handle = Rc<Path>;

    /// Clients behind `proxy_cache_lock` look again every half second, and their hit has to be logged.
    const SETTLING: Duration = Duration::from_secs(1);

    fn observe(&mut self, inventory: &mut Inventory<Rc<Path>>) -> Result<usize> {
        let changes = self.watcher.observe(inventory)?;
        let lines = self.log.read(|line| match log::parse(line) {
            // nginx fetches the whole object for a range, a HEAD or a conditional request too.
            Some((key, log::Outcome::Hit)) => inventory.hit(&key, None),
            Some((key, log::Outcome::Revalidated)) => inventory.renewed(&key, true),
            Some((
                key,
                log::Outcome::Fetched {
                    latency_ms,
                    expired,
                },
            )) => {
                if expired {
                    inventory.renewed(&key, false);
                }
                inventory.fetched(&key, latency_ms)
            }
            Some((_, log::Outcome::Other)) => {}
            None => self
                .bad_line
                .warn("skipping log lines that are not in the format of --print-config"),
        })?;
        Ok(changes + lines)
    }

    fn delete(&mut self, parts: &[Part<Rc<Path>>]) -> Result<()> {
        for Part {
            id,
            handle: directory,
            ..
        } in parts
        {
            // One undeletable file must not block the eviction of the others.
            if let Err(error) = files::delete(&self.root, directory, *id) {
                self.undeletable.warn(format_args!(
                    "left {id:032x} in {directory:?} alone: {error}"
                ));
            }
        }
        Ok(())
    }
}
