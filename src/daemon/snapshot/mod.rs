//! Snapshots: all caches in one file, so that a restart forgets nothing.

mod frames;
mod saver;
mod state_dir;

use std::collections::BTreeMap;
use std::io::Read;
use std::rc::Rc;

use evictd_protocol::is_valid_cache_name;
use serde::{Deserialize, Serialize};

pub use self::frames::LoadError;
use self::frames::Reader;
pub use self::saver::{Saver, SnapshotReport};
pub use self::state_dir::StateDir;
use super::slot::Slot;
use super::tuning::{Change, Tuning};
use crate::cache::records::Part;
use crate::cache::{NameRecords, Restorer};

/// The records of a file: `Start`; then for each cache its `Part`s, a `Cache` and optionally a
/// `Feeder`; then `End`. Format version 1 has no `Feeder`.
///
/// Released snapshots must open in every later release. To change a field or the order of variants,
/// here or in any nested type, add a format version.
#[derive(Serialize, Deserialize)]
enum Record {
    Start {
        configured: Tuning,
        for_all: Change,
    },
    Part(Part),
    Cache {
        name: String,
        configured: Tuning,
        rejected: u64,
    },
    End,
    Feeder {
        cache: String,
        feeder: String,
    },
    /// Version 4: any number of these follow a `Cache`.
    Names {
        cache: String,
        names: NameRecords,
    },
}

pub struct Contents {
    /// The configuration's top-level settings when the snapshot was taken.
    pub configured: Tuning,
    pub for_all: Change,
    pub slots: BTreeMap<String, Rc<Slot>>,
}

/// Reads a whole snapshot, or none of it.
pub fn load(from: impl Read) -> Result<Contents, LoadError> {
    let out_of_order = || LoadError::corrupt("its records are out of order");
    let mut reader = Reader::new(from)?;
    let Record::Start {
        configured,
        for_all,
    } = reader.record()?
    else {
        return Err(out_of_order());
    };
    let mut slots = BTreeMap::new();
    let mut restorer: Option<Restorer> = None;
    loop {
        match reader.record()? {
            Record::Part(part) => {
                let restorer = restorer.get_or_insert_default();
                restorer.push(part).map_err(LoadError::corrupt)?;
            }
            Record::Feeder { cache, feeder } => {
                let slot: &Rc<Slot> = slots.get(&cache).ok_or_else(out_of_order)?;
                slot.feeder.replace(Some(feeder));
            }
            Record::Names { cache, names } => {
                let slot = slots.get(&cache).ok_or_else(out_of_order)?;
                slot.cache.borrow_mut().restore_names(names);
            }
            Record::Cache {
                name,
                configured,
                rejected,
            } => {
                if !is_valid_cache_name(&name) || slots.contains_key(&name) {
                    return Err(LoadError::corrupt(
                        "a cache's name is not allowed, or stands twice",
                    ));
                }
                let cache = restorer
                    .take()
                    .ok_or_else(out_of_order)?
                    .finish()
                    .map_err(LoadError::corrupt)?;
                let slot = Slot::new(name.clone(), cache, configured);
                slot.rejected.set(rejected);
                slots.insert(name, Rc::new(slot));
            }
            Record::End if restorer.is_none() => break,
            Record::Start { .. } | Record::End => return Err(out_of_order()),
        }
    }
    reader.end()?;
    Ok(Contents {
        configured,
        for_all,
        slots,
    })
}

/// Loads a snapshot without verifying its checksums, so that a fuzzer can reach the decoding.
#[cfg(feature = "internals")]
pub fn load_unchecked(file: &[u8]) -> Result<Vec<crate::cache::Cache>, LoadError> {
    let mut file = file.to_vec();
    frames::correct_checksums(&mut file);
    Ok(load(&file[..])?
        .slots
        .into_values()
        .filter_map(Rc::into_inner)
        .map(|slot| slot.cache.into_inner())
        .collect())
}
