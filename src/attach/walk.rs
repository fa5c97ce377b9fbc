//! Visits a directory tree a slice at a time, so that logs are followed meanwhile.

use std::fs::{self, ReadDir};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result};

/// How many entries one call of [`Walk::step`] looks at.
pub const SLICE: usize = 512;
/// nginx nests its cache three deep at most, and Squid two.
const MAX_DEPTH: usize = 3;

pub enum Entry<'a> {
    /// Comes before the directory is listed.
    Directory(&'a Rc<Path>),
    File {
        directory: &'a Rc<Path>,
        name: &'a [u8],
    },
}

/// Finds directories and regular files. Links below the roots are not followed.
#[derive(Default)]
pub struct Walk {
    waiting: Vec<(PathBuf, usize)>,
    listing: Option<(Rc<Path>, usize, ReadDir)>,
}

impl Walk {
    pub fn add(&mut self, root: PathBuf) {
        self.waiting.push((root, 0));
    }

    pub fn is_done(&self) -> bool {
        self.waiting.is_empty() && self.listing.is_none()
    }

    /// Returns how many entries it looked at.
    pub fn step(&mut self, mut visit: impl FnMut(Entry<'_>) -> Result<()>) -> Result<usize> {
        for count in 0..SLICE {
            let Some((directory, depth, entries)) = &mut self.listing else {
                let Some((path, depth)) = self.waiting.pop() else {
                    return Ok(count);
                };
                let path = Rc::from(path);
                visit(Entry::Directory(&path))?;
                match fs::read_dir(&path) {
                    Ok(entries) => self.listing = Some((path, depth, entries)),
                    Err(error) if error.kind() == ErrorKind::NotFound => {}
                    // A cache that has a file system to itself holds root's lost+found.
                    Err(error) if depth > 0 => tracing::info!("skipping {path:?}: {error}"),
                    Err(error) => {
                        return Err(error).with_context(|| format!("cannot list {path:?}"));
                    }
                }
                continue;
            };
            let Some(Ok(entry)) = entries.next() else {
                self.listing = None;
                continue;
            };
            match entry.file_type() {
                Ok(kind) if kind.is_dir() && *depth < MAX_DEPTH => {
                    self.waiting.push((entry.path(), *depth + 1))
                }
                Ok(kind) if kind.is_file() => {
                    visit(Entry::File {
                        directory,
                        name: entry.file_name().as_encoded_bytes(),
                    })?;
                }
                _ => {}
            }
        }
        Ok(SLICE)
    }
}
