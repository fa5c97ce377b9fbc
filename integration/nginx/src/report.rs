//! Turns the workers' records into the daemon's events.

use evictd_plugin::{Access, Digest, Event, Fetch, Governor, Reason};

use crate::cache::Cache;
use crate::fetches::Fetches;
use crate::lost_files::LostFiles;
use crate::record::{Outcome, Record};

pub fn report(
    record: Record,
    cache: &mut Cache,
    governor: &mut Governor<Digest>,
    lost_files: &mut LostFiles,
    fetches: &mut Fetches,
) {
    let (key, outcome) = (record.key, record.outcome);
    cache.note_min_uses(record.min_uses);
    let access = Access {
        bytes: Some(record.bytes).filter(|_| outcome != Outcome::Failed),
        passes: match outcome {
            Outcome::FarRangeHit | Outcome::Passed => true,
            // The daemon counts the uses itself, if it has been told how many it takes.
            Outcome::Scarce => cache.min_uses().is_none() || record.lifetime.is_none(),
            _ => false,
        },
        failed: matches!(outcome, Outcome::HitOnError | Outcome::Failed),
        lifetime: record.lifetime,
    };
    let purged = Event::Remove {
        key,
        reason: Reason::Purged,
    };
    let event = match outcome {
        Outcome::Hit | Outcome::FarRangeHit | Outcome::HitOnError => {
            let lifetime = access
                .lifetime
                .filter(|it| cache.needs_lifetime(&key, it.age));
            let access = Access { lifetime, ..access };
            Event::Hit { key, access }
        }
        Outcome::Scarce | Outcome::Passed | Outcome::Failed => Event::Miss {
            key,
            size: Some(record.size).filter(|&size| size > 0),
            access,
            uncounted: false,
        },
        Outcome::Stored | Outcome::Revalidated => {
            if outcome == Outcome::Stored {
                cache.note_stored(record.size);
            }
            if let Some(name) = fetches.name(&key) {
                governor.outbox.names.push(key, name);
            }
            admit(record)
        }
        Outcome::MainKeyRead => Event::Touch { key },
        Outcome::Bypassed => purged,
        Outcome::FetchBegan => {
            let parts = record.name_part.into_iter();
            return parts.for_each(|part| fetches.add_part(key, part, &cache.zone));
        }
        Outcome::FetchEnded => return fetches.end(&key),
        Outcome::StrayUpdate => return,
        Outcome::Lost => {
            lost_files.note_loss();
            lost_files.suspect(key);
            purged
        }
        Outcome::Found => {
            // `open_file_cache` also finds files that have been deleted.
            lost_files.suspect(key);
            let node = cache.zone.lock().find(&key);
            if let Some(size) = node.and_then(|node| node.file_bytes) {
                cache.note_stored(size);
                governor.adopt(key, size, record.lifetime);
            }
            return;
        }
    };
    governor.outbox.push(event);
}

fn admit(record: Record) -> Event<Digest> {
    let revalidated = record.outcome == Outcome::Revalidated;
    Event::Admit {
        key: record.key,
        size: record.size,
        // The time of a 304 says nothing of what a miss would take.
        latency_ms: (!revalidated).then_some(record.latency_ms as f32),
        origin: record.origin,
        fetch: Fetch {
            bytes: Some(record.bytes),
            revalidated,
            background: record.is_background,
            uncounted: false,
            lifetime: record.lifetime,
        },
    }
}
