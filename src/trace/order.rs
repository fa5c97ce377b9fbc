//! Notices a log whose lines are not in time order, and sorts one by an external merge sort.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};
use bincode::config::standard;
use bincode::serde::{decode_from_std_read, encode_into_std_write};

use super::record::Record;
use super::{SCRATCH_ADVICE, scratch_file};

/// The most that a line may lag behind an earlier one and still count as in order; a tenth of the
/// span in a shorter log. Many proxies log a request when it ends, with its start time.
const TOLERATED_MS: u64 = 60_000;
/// The lag that is tolerated in any log, since timestamps may be rounded to seconds.
const ALWAYS_TOLERATED_MS: u64 = 2_000;
/// A log is out of order if one line in `LATE_ONE_IN` exceeds the tolerated lag. Long downloads
/// alone make fewer lines late.
const LATE_ONE_IN: u64 = 20;
/// Records per run that is sorted in memory. A run takes about 50 MB.
const RUN_RECORDS: usize = 1 << 19;

/// How far the lines of a log are from time order.
#[derive(Debug, Default)]
pub struct Disorder {
    lines: u64,
    earliest_ms: u64,
    latest_ms: u64,
    previous_ms: u64,
    /// Lines earlier than their predecessor, minus lines later than it.
    steps_back: i64,
    /// A histogram of each line's lag behind the latest time so far, by log2 of the seconds.
    by_lateness: [u64; 32],
}

impl Disorder {
    #[inline]
    pub fn note(&mut self, time_ms: u64) {
        if self.lines == 0 {
            (self.earliest_ms, self.previous_ms) = (time_ms, time_ms);
        }
        self.lines += 1;
        self.steps_back += self.previous_ms.cmp(&time_ms) as i64;
        self.previous_ms = time_ms;
        if time_ms >= self.latest_ms {
            self.latest_ms = time_ms;
        } else {
            self.earliest_ms = self.earliest_ms.min(time_ms);
            self.by_lateness[lateness_class(self.latest_ms - time_ms)] += 1;
        }
    }

    /// The number of late lines, if they are enough to change a replay.
    pub fn late_lines(&self) -> Option<u64> {
        let span_ms = self.latest_ms - self.earliest_ms;
        let tolerated_ms = (span_ms / 10).clamp(ALWAYS_TOLERATED_MS, TOLERATED_MS);
        let late: u64 = (self
            .by_lateness
            .iter()
            .skip(lateness_class(tolerated_ms) + 1))
        .sum();
        (late > 0 && late >= self.lines / LATE_ONE_IN).then_some(late)
    }

    pub fn earliest_ms(&self) -> Option<u64> {
        (self.lines > 0).then_some(self.earliest_ms)
    }

    pub fn is_newest_first(&self) -> bool {
        self.steps_back > 0
    }
}

fn lateness_class(late_ms: u64) -> usize {
    (u64::BITS - (late_ms / 1000).leading_zeros()).min(31) as usize
}

/// The sort key: a record's time, and a sequence number that keeps the sort stable.
type Place = (u64, i64);

/// Sorts any number of records in bounded memory.
pub struct Sorter {
    file: File,
    /// The offset and the number of records of each sorted run in the file.
    runs: Vec<(u64, usize)>,
    pending: Vec<(Place, Record)>,
    run_records: usize,
    last: Place,
    is_newest_first: bool,
}

impl Sorter {
    /// Records of one time keep their order, or have it reversed if the log is newest first.
    pub fn new(is_newest_first: bool) -> Result<Self> {
        Ok(Self {
            file: scratch_file()?,
            runs: Vec::new(),
            pending: Vec::new(),
            run_records: RUN_RECORDS,
            last: (0, 0),
            is_newest_first,
        })
    }

    /// A record without a time stays beside the one before it.
    pub fn push(&mut self, record: Record) -> Result<()> {
        let step = if self.is_newest_first { -1 } else { 1 };
        self.last = (record.time_ms.unwrap_or(self.last.0), self.last.1 + step);
        self.pending.push((self.last, record));
        if self.pending.len() == self.run_records {
            self.write_run().context(SCRATCH_ADVICE)?;
        }
        Ok(())
    }

    fn write_run(&mut self) -> Result<()> {
        self.pending.sort_unstable_by_key(|(place, _)| *place);
        self.runs
            .push((self.file.stream_position()?, self.pending.len()));
        let mut writer = BufWriter::new(&self.file);
        for entry in self.pending.drain(..) {
            encode_into_std_write(entry, &mut writer, standard())?;
        }
        Ok(io::Write::flush(&mut writer)?)
    }

    /// Hands each record to `accept`, the earliest first.
    pub fn drain(mut self, mut accept: impl FnMut(Record) -> Result<()>) -> Result<()> {
        self.write_run().context(SCRATCH_ADVICE)?;
        drop(self.pending);
        let open = |&(offset, count)| (BufReader::new(ReadAt(&self.file, offset)), count);
        let mut runs: Vec<_> = self.runs.iter().map(open).collect();
        let mut heads = vec![Record::default(); runs.len()];
        let mut next_place = |run: usize, head: &mut Record| {
            let (reader, left) = &mut runs[run];
            if *left == 0 {
                return anyhow::Ok(None);
            }
            *left -= 1;
            let place: Place;
            (place, *head) = decode_from_std_read(reader, standard()).context(SCRATCH_ADVICE)?;
            Ok(Some(Reverse((place, run))))
        };
        let mut earliest = BinaryHeap::new();
        for (run, head) in heads.iter_mut().enumerate() {
            earliest.extend(next_place(run, head)?);
        }
        while let Some(Reverse((_, run))) = earliest.pop() {
            accept(heads[run])?;
            earliest.extend(next_place(run, &mut heads[run])?);
        }
        Ok(())
    }
}

/// Reads a shared file from an offset of its own.
struct ReadAt<'a>(&'a File, u64);

impl Read for ReadAt<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.0.read_at(buffer, self.1)?;
        self.1 += length as u64;
        Ok(length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_runs_merge_as_one_stable_sort_would() {
        let record = |key: u64| Record {
            key,
            time_ms: Some(key * key % 37),
            ..Record::default()
        };
        for is_newest_first in [false, true] {
            let mut expected: Vec<_> = (0..1000).map(record).collect();
            let mut sorter = Sorter::new(is_newest_first).unwrap();
            sorter.run_records = 50;
            (expected.iter()).for_each(|record| sorter.push(*record).unwrap());
            if is_newest_first {
                expected.reverse();
            }
            expected.sort_by_key(|record| record.time_ms);
            let mut sorted = Vec::new();
            let keep = |record| {
                sorted.push(record);
                Ok(())
            };
            sorter.drain(keep).unwrap();
            assert_eq!(sorted, expected);
        }
    }
}
