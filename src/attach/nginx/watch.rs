//! Learns what nginx stores and deletes: from inotify, and by listing the cache where that fails.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::path::Path;
use std::rc::Rc;

use anyhow::{Context, Result, bail};
use inotify::{Event, EventMask, Inotify, WatchDescriptor, WatchMask};

use super::files;
use crate::attach::inventory::{Inventory, Part, PartId};
use crate::attach::walk::{Entry, Walk};
use crate::throttle::Throttle;

type Contents = Inventory<Rc<Path>>;

#[derive(PartialEq)]
enum Scan {
    Wanted,
    Running,
    Done,
}

pub struct Watcher {
    inotify: Inotify,
    directories: HashMap<WatchDescriptor, Rc<Path>>,
    /// Lists the whole cache during a scan, and otherwise each new directory.
    walk: Walk,
    scan: Scan,
    reader: Reader,
    buffer: Vec<u8>,
}

impl Watcher {
    pub fn new(root: Rc<Path>) -> Result<Self> {
        Ok(Self {
            inotify: Inotify::init()
                .context("cannot start inotify (raise fs.inotify.max_user_instances)")?,
            directories: HashMap::new(),
            walk: Walk::default(),
            scan: Scan::Wanted,
            reader: Reader {
                root,
                unreadable: Throttle::default(),
            },
            buffer: vec![0; 64 * 1024],
        })
    }

    pub fn observe(&mut self, inventory: &mut Contents) -> Result<usize> {
        // Finish a running scan first, or repeated overflows would prevent any scan from ending.
        if self.scan == Scan::Wanted && self.walk.is_done() && self.reader.root.is_dir() {
            if inventory.is_partial() {
                inventory.finish_scan();
            }
            inventory.begin_scan();
            self.walk.add(self.reader.root.to_path_buf());
            self.scan = Scan::Running;
        }
        let count = self.read_events(inventory)? + self.list(inventory)?;
        if self.scan == Scan::Running && self.walk.is_done() {
            inventory.finish_scan();
            self.scan = Scan::Done;
        }
        Ok(count)
    }

    fn read_events(&mut self, inventory: &mut Contents) -> Result<usize> {
        let mut buffer = std::mem::take(&mut self.buffer);
        let count = match self.inotify.read_events(&mut buffer) {
            Ok(events) => events.map(|event| self.apply(event, inventory)).count(),
            Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
            Err(error) => return Err(error).context("cannot read from inotify"),
        };
        self.buffer = buffer;
        Ok(count)
    }

    fn apply(&mut self, event: Event<&std::ffi::OsStr>, inventory: &mut Contents) {
        if event.mask.contains(EventMask::Q_OVERFLOW) {
            tracing::warn!(
                "inotify's queue overflowed (see fs.inotify.max_queued_events); rescanning the cache"
            );
            self.scan = Scan::Wanted;
        } else if event.mask.contains(EventMask::IGNORED) {
            if self
                .directories
                .remove(&event.wd)
                .is_some_and(|gone| gone == self.reader.root)
            {
                self.scan = Scan::Wanted;
            }
        } else if event.mask.contains(EventMask::MOVE_SELF) {
            // The directory's files have moved without events, and its watch would report the old
            // path.
            let _ = self.inotify.watches().remove(event.wd);
            self.scan = Scan::Wanted;
        } else if let (Some(directory), Some(name)) = (self.directories.get(&event.wd), event.name)
        {
            if event.mask.contains(EventMask::ISDIR) {
                if event
                    .mask
                    .intersects(EventMask::CREATE | EventMask::MOVED_TO)
                {
                    self.walk.add(directory.join(name));
                }
            } else if let Some(id) = files::id_of(name.as_encoded_bytes()) {
                if event
                    .mask
                    .intersects(EventMask::DELETE | EventMask::MOVED_FROM)
                {
                    inventory.removed(id, false);
                } else if event.mask.contains(EventMask::MOVED_TO) {
                    match self.reader.read(directory, id) {
                        // A known file was replaced. That counts as a refresh, as only the access log
                        // can tell whether it was a miss.
                        Some((file, part)) if inventory.confirm(id) => {
                            inventory.refreshed(&file.key, part);
                        }
                        Some((file, part)) => inventory.stored(&file.key, part, false),
                        None => inventory.removed(id, false),
                    }
                }
            }
        }
    }

    fn list(&mut self, inventory: &mut Contents) -> Result<usize> {
        let changes =
            WatchMask::MOVE | WatchMask::CREATE | WatchMask::DELETE | WatchMask::MOVE_SELF;
        let mask = changes | WatchMask::ONLYDIR | WatchMask::DONT_FOLLOW;
        self.walk.step(|entry| {
            match entry {
                Entry::Directory(path) => match self.inotify.watches().add(path, mask) {
                    Ok(watch) => drop(self.directories.insert(watch, Rc::clone(path))),
                    Err(error) if error.kind() == ErrorKind::StorageFull => {
                        bail!("cannot watch {path:?}: raise fs.inotify.max_user_watches");
                    }
                    // The directory is gone or unreadable, which its listing will report.
                    Err(_) => {}
                },
                Entry::File { directory, name } => {
                    if let Some((file, part)) =
                        files::id_of(name).and_then(|id| self.reader.read(directory, id))
                    {
                        inventory.found(&file.key, part, file.written);
                    }
                }
            }
            Ok(())
        })
    }
}

struct Reader {
    root: Rc<Path>,
    unreadable: Throttle,
}

impl Reader {
    fn read(
        &mut self,
        directory: &Rc<Path>,
        id: PartId,
    ) -> Option<(files::CacheFile, Part<Rc<Path>>)> {
        match files::read(&self.root, directory, id) {
            Ok(file) => {
                let part = Part {
                    id,
                    size: file.size,
                    handle: Rc::clone(directory),
                };
                return Some((file, part));
            }
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => self
                .unreadable
                .warn(format_args!("ignoring {id:032x} in {directory:?}: {error}")),
        }
        None
    }
}
