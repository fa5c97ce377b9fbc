//! Keeps a few large new objects for about as long as LRU would, to see whether they are wanted.
//!
//! Evicting one at once usually costs at most one more fetch. But Squid stores no reply to a request
//! for a range, so a large file that goes before its ranges are asked for never comes back. Not in
//! snapshots: after a restart the cache tries again.

use arrayvec::ArrayVec;

use super::Table;

/// Probation ends for good after this many objects in a row were not asked for during it. It resumes
/// when a large object gets a request that would not store it.
const TRIES: u32 = 3;

/// The most objects on probation at a time.
pub const MAX_OBJECTS: usize = TRIES as usize;

#[derive(Default)]
pub struct Probation {
    /// The fingerprint, and the tick at which its probation ends.
    objects: ArrayVec<(u64, u64), MAX_OBJECTS>,
    failures: u32,
}

impl Probation {
    /// Whether a large new object is kept, for one request for each resident. It may take only room that
    /// objects without a hit hold, so that it displaces nothing of proven use.
    pub fn grant(&mut self, fingerprint: u64, size: u64, table: &Table, now: u64) -> bool {
        let object = |fingerprint| table.find_fingerprint(fingerprint).map(|id| table.get(id));
        let mut claimed = size;
        self.objects.retain(|&mut (other, end)| {
            let unused = object(other).filter(|it| it.refs == 1).map(|it| it.size);
            match end > now {
                true => claimed += unused.unwrap_or(0),
                false if object(other).is_some_and(|it| it.refs > 1) => (),
                false => self.failures += 1,
            }
            end > now
        });
        self.failures + (self.objects.len() as u32) < TRIES
            && claimed.saturating_mul(2) <= table.bytes_without_hit()
            && (self
                .objects
                .try_push((fingerprint, now + table.len() as u64)))
            .is_ok()
    }

    #[inline]
    pub fn covers(&self, fingerprint: impl Fn() -> u64, now: u64) -> bool {
        (self.objects.iter()).any(|&(other, end)| end > now && other == fingerprint())
    }

    pub fn resume(&mut self) {
        self.failures = 0;
    }
}
