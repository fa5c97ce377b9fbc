//! Takes snapshots without stalling the event loop. The loop only copies the caches in slices;
//! another thread encodes and writes them.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, mpsc};
use tokio::task::{spawn_blocking, yield_now};

use super::frames::Writer;
use super::state_dir::StateDir;
use super::{Contents, LoadError, Record, load};
use crate::daemon::slot::Slot;

/// The most records, of up to about a megabyte each, that wait for a slow disk before copying
/// pauses.
const QUEUED_RECORDS: usize = 8;

/// The field names are those of `evictd status --json`: add, never rename.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct SnapshotReport {
    pub path: String,
    pub saved_at_unix_seconds: Option<u64>,
    pub bytes: u64,
    /// Since the daemon started.
    pub saves: u64,
    pub failures: u64,
    /// Why the last attempt failed.
    pub error: Option<String>,
    /// Why the daemon started empty, and where the unusable file was moved.
    pub set_aside: Option<String>,
}

pub struct Saver {
    /// The mutex allows only one snapshot at a time.
    state_dir: Arc<Mutex<StateDir>>,
    /// When the last good snapshot began.
    covers: Cell<Option<Instant>>,
    pub report: RefCell<SnapshotReport>,
}

impl Saver {
    /// Takes over a state directory, and loads its snapshot if there is one that can be used.
    pub fn open(directory: &Path) -> Result<(Self, Option<Contents>)> {
        let state_dir = StateDir::open(directory)?;
        let path = state_dir.path();
        let mut report = SnapshotReport {
            path: path.display().to_string(),
            ..Default::default()
        };
        let contents = match read(&path, &mut report) {
            Ok(contents) => contents,
            Err(error) => {
                let trouble = format!("the snapshot {} {error}", path.display());
                let aside = state_dir
                    .set_aside()
                    .with_context(|| format!("{trouble}, and cannot be set aside"))?;
                let message = format!("{trouble}; it is set aside as {}", aside.display());
                tracing::warn!("{message}, and evictd starts empty");
                report.set_aside = Some(message);
                None
            }
        };
        let state_dir = Arc::new(Mutex::new(state_dir));
        Ok((
            Self {
                state_dir,
                covers: Cell::new(None),
                report: RefCell::new(report),
            },
            contents,
        ))
    }

    /// Returns when a snapshot that began after this call is on disk. Concurrent calls may share
    /// one snapshot, in which case `contents` is not called.
    pub async fn save(&self, contents: impl FnOnce() -> Contents) -> Result<(), String> {
        let asked = Instant::now();
        let state_dir = self.state_dir.clone().lock_owned().await;
        if self.covers.get().is_some_and(|began| began > asked) {
            return Ok(());
        }
        let began = Instant::now();
        let contents = contents();
        let has_names = (contents.slots.values()).any(|slot| slot.cache.borrow().keeps_names());
        let (sender, receiver) = mpsc::channel(QUEUED_RECORDS);
        // The writer holds the lock and returns it, so that neither copying nor writing overlaps
        // the next snapshot.
        let writer = spawn_blocking(move || {
            (
                state_dir.replace(|out| write(receiver, has_names, out)),
                state_dir,
            )
        });
        // Copying fails only if the writer has failed, and the writer reports the cause.
        let _ = copy_caches(contents, has_names, sender).await;
        let written = writer
            .await
            .map_err(io::Error::other)
            .and_then(|(written, _state_dir)| written);
        let mut report = self.report.borrow_mut();
        match written {
            Ok(bytes) => {
                self.covers.set(Some(began));
                if report.error.take().is_some() {
                    tracing::info!("snapshots are being written again");
                }
                (report.bytes, report.saved_at_unix_seconds) =
                    (bytes, unix_seconds(SystemTime::now()));
                report.saves += 1;
                Ok(())
            }
            Err(error) => {
                let message = format!(
                    "cannot write {}: {error}; any earlier snapshot stays",
                    report.path
                );
                if report.error.replace(message.clone()).as_ref() != Some(&message) {
                    tracing::error!("{message}");
                }
                report.failures += 1;
                Err(message)
            }
        }
    }
}

fn read(path: &Path, report: &mut SnapshotReport) -> Result<Option<Contents>, LoadError> {
    let file = match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        file => file?,
    };
    let metadata = file.metadata()?;
    // A file that triggers a bug must not prevent the daemon from starting.
    let contents = std::panic::catch_unwind(|| load(BufReader::new(file)));
    let contents = contents.unwrap_or_else(|_| Err(LoadError::corrupt("loading it failed")))?;
    report.bytes = metadata.len();
    report.saved_at_unix_seconds = metadata.modified().ok().and_then(unix_seconds);
    Ok(Some(contents))
}

fn unix_seconds(time: SystemTime) -> Option<u64> {
    time.duration_since(SystemTime::UNIX_EPOCH)
        .ok()
        .map(|since| since.as_secs())
}

async fn copy_caches(
    contents: Contents,
    has_names: bool,
    out: mpsc::Sender<Record>,
) -> Result<(), mpsc::error::SendError<Record>> {
    let Contents {
        configured,
        for_all,
        slots,
    } = contents;
    out.send(Record::Start {
        configured,
        for_all,
    })
    .await?;
    for slot in slots.into_values() {
        let configured = slot.configured.borrow().clone();
        slot.cache.borrow_mut().begin_snapshot();
        let next_part = || slot.cache.borrow_mut().snapshot_slice();
        while let Some(part) = next_part() {
            slot.free_garbage();
            out.send(Record::Part(part)).await?;
            yield_now().await;
        }
        out.send(Record::Cache {
            name: slot.name.clone(),
            configured,
            rejected: slot.rejected.get(),
        })
        .await?;
        let feeder = slot.feeder.borrow().clone();
        if let Some(feeder) = feeder {
            let cache = slot.name.clone();
            out.send(Record::Feeder { cache, feeder }).await?;
        }
        if has_names {
            copy_names(&slot, &out).await?;
        }
    }
    out.send(Record::End).await
}

async fn copy_names(
    slot: &Slot,
    out: &mpsc::Sender<Record>,
) -> Result<(), mpsc::error::SendError<Record>> {
    let record = |names| Record::Names {
        cache: slot.name.clone(),
        names,
    };
    let mut cursor = 0;
    let mut next_names = || slot.cache.borrow().name_records(&mut cursor);
    while let Some(names) = next_names() {
        out.send(record(names)).await?;
        yield_now().await;
    }
    // Last, so that it includes the objects that were evicted during the walk.
    let victims = slot.cache.borrow().victim_name_records();
    out.send(record(victims)).await
}

fn write(mut records: mpsc::Receiver<Record>, has_names: bool, out: impl Write) -> io::Result<()> {
    let mut writer = Writer::new(out, has_names)?;
    while let Some(record) = records.blocking_recv() {
        writer.record(&record)?;
        if matches!(record, Record::End) {
            return Ok(());
        }
    }
    Err(io::Error::other("the snapshot was cut short"))
}
