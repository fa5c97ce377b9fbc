//! A lossy ring buffer in shared memory, from many workers to the one cache manager.
//!
//! A writer claims the next position and overwrites its slot. It never waits, and may be killed at
//! any point. A slot ends in a checksum of its position and contents, by which the reader rejects a
//! record that is unfinished, torn, or from another lap.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use evictd_plugin::Digest;

use crate::record::{Record, Words};

/// Records that the ring holds, in 2 MiB: 650,000 requests a second at a tick of 50 ms.
pub const SLOTS: u64 = 32_768;
/// How long the reader waits for a claimed slot to be written, before it takes the writer for dead.
const WRITE_TIMEOUT: Duration = Duration::from_millis(250);

#[derive(Default)]
#[repr(C, align(64))]
struct Slot {
    words: [AtomicU64; size_of::<Words>() / 8],
    checksum: AtomicU64,
}

#[inline]
fn checksum(position: u64, words: Words) -> u64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let mix = |checksum: u64, word: u64| (checksum.rotate_left(29) ^ word).wrapping_mul(ODD);
    words.into_iter().fold(mix(ODD, position), mix)
}

/// All zeros is an empty ring.
#[repr(C)]
pub struct Ring {
    /// How many positions have been taken.
    taken: AtomicU64,
    /// Set by the reader while the daemon keeps names. It lies in the padding before the slots, so
    /// the size is that of earlier releases, whose shared memory a reload hands on.
    pub wants_names: AtomicBool,
    slots: [Slot; SLOTS as usize],
}

impl Ring {
    #[inline]
    pub fn push(&self, record: Record) {
        let position = self.taken.fetch_add(1, Relaxed);
        let (slot, words) = (self.slot(position), record.encode());
        for (cell, word) in slot.words.iter().zip(words) {
            cell.store(word, Relaxed);
        }
        slot.checksum.store(checksum(position, words), Release);
    }

    /// The position of the next record.
    pub fn position(&self) -> u64 {
        self.taken.load(Relaxed)
    }

    /// Whether a record from the position `since` on is about `key`, or cannot be read.
    pub fn may_hold_key(&self, key: &Digest, since: u64) -> bool {
        let mut records = (since..self.position()).rev().map(|at| self.read(at));
        records.any(|record| record.is_none_or(|record| record.key == *key))
    }

    fn read(&self, position: u64) -> Option<Record> {
        let slot = self.slot(position);
        let found = slot.checksum.load(Acquire);
        let words = slot.words.each_ref().map(|cell| cell.load(Relaxed));
        (found == checksum(position, words)).then(|| Record::decode(words))?
    }

    #[inline]
    fn slot(&self, position: u64) -> &Slot {
        &self.slots[(position % SLOTS) as usize]
    }
}

pub struct Reader<'a> {
    ring: &'a Ring,
    next: u64,
    /// Since when the next slot has been claimed but not written.
    stuck_since: Option<Instant>,
}

/// The records that one [`Reader::drain`] read, and those that it had to skip.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Drained {
    pub records: u64,
    pub lost: u64,
}

impl<'a> Reader<'a> {
    /// Begins with the next record that is pushed.
    pub fn new(ring: &'a Ring) -> Self {
        Self {
            ring,
            next: ring.taken.load(Relaxed),
            stuck_since: None,
        }
    }

    /// Hands over, in order, at most one lap of records.
    pub fn drain(&mut self, now: Instant, mut take: impl FnMut(Record)) -> Drained {
        let end = self.ring.taken.load(Relaxed);
        let mut drained = Drained::default();
        while self.next < end {
            if let Some(record) = self.ring.read(self.next) {
                take(record);
                drained.records += 1;
                self.next += 1;
            } else {
                let overwritten = self.ring.taken.load(Relaxed).saturating_sub(SLOTS);
                let resume_at = if self.next < overwritten {
                    overwritten
                } else if now - *self.stuck_since.get_or_insert(now) >= WRITE_TIMEOUT {
                    self.next + 1
                } else {
                    break;
                };
                drained.lost += resume_at - self.next;
                self.next = resume_at;
            }
            self.stuck_since = None;
        }
        drained
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;
    use crate::record::Outcome;

    fn with_ring(test: impl FnOnce(&Ring) + Send + 'static) {
        let run = || {
            test(&Ring {
                taken: AtomicU64::new(0),
                wants_names: AtomicBool::new(false),
                slots: std::array::from_fn(|_| Slot::default()),
            })
        };
        let large_stack = thread::Builder::new().stack_size(16 * size_of::<Ring>());
        large_stack.spawn(run).unwrap().join().unwrap();
    }

    /// A record whose key and bytes both hold `number`, so that a torn one shows.
    fn hit(number: u64) -> Record {
        let key = Digest((u128::from(number) << 64 | u128::from(number)).to_le_bytes());
        Record {
            bytes: number,
            ..Record::new(key, Outcome::Hit)
        }
    }

    fn drain(reader: &mut Reader, now: Instant) -> (Vec<Record>, u64) {
        let mut records = Vec::new();
        let lost = reader.drain(now, |record| records.push(record)).lost;
        (records, lost)
    }

    #[test]
    fn a_reader_begins_with_the_next_record_and_the_ring_knows_whose_records_it_got() {
        with_ring(|ring| {
            ring.push(hit(7));
            let (mut reader, since) = (Reader::new(ring), ring.position());
            let pushed = vec![hit(1), hit(2)];
            pushed.iter().for_each(|&record| ring.push(record));
            assert_eq!(drain(&mut reader, Instant::now()), (pushed, 0));
            let is_held = |number| ring.may_hold_key(&hit(number).key, since);
            assert_eq!([1, 2, 3, 7].map(is_held), [true, true, false, false]);
        });
    }

    #[test]
    fn a_reader_that_was_lapped_gets_the_last_lap_and_the_number_lost() {
        with_ring(|ring| {
            let mut reader = Reader::new(ring);
            (0..SLOTS + 5).for_each(|number| ring.push(hit(number)));
            let last_lap = (5..SLOTS + 5).map(hit).collect();
            assert_eq!(drain(&mut reader, Instant::now()), (last_lap, 5));
        });
    }

    #[test]
    fn the_slot_of_a_killed_writer_is_awaited_and_then_skipped() {
        with_ring(|ring| {
            let (mut reader, now) = (Reader::new(ring), Instant::now());
            ring.taken.fetch_add(1, Relaxed);
            ring.push(hit(1));
            assert_eq!(drain(&mut reader, now), (vec![], 0));
            assert_eq!(drain(&mut reader, now + WRITE_TIMEOUT / 2), (vec![], 0));
            assert_eq!(drain(&mut reader, now + WRITE_TIMEOUT), (vec![hit(1)], 1));
        });
    }

    #[test]
    fn among_racing_writers_each_record_is_whole_and_in_order_or_counted_as_lost() {
        const EACH: u64 = 8 * SLOTS;
        with_ring(|ring| {
            let (mut reader, mut seen, mut latest) = (Reader::new(ring), 0, [None; 3]);
            thread::scope(|scope| {
                for first in [0, EACH, 2 * EACH] {
                    scope.spawn(move || (first..first + EACH).for_each(|it| ring.push(hit(it))));
                }
                while seen < 3 * EACH {
                    let drained = reader.drain(Instant::now(), |record| {
                        let bytes = record.bytes;
                        assert_eq!(record, hit(bytes));
                        assert!(latest[(bytes / EACH) as usize].replace(bytes) < Some(bytes));
                    });
                    seen += drained.records + drained.lost;
                    thread::sleep(Duration::from_micros(200));
                }
            });
            assert_eq!(seen, 3 * EACH);
            assert!(latest.iter().any(Option::is_some));
        });
    }
}
