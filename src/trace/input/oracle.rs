//! libCacheSim's oracleGeneral: packed little-endian records of seconds (u32), id (u64),
//! size (u32) and the position of the next request (i64).

use std::io::Read;

use anyhow::{Result, bail};

use crate::trace::BATCH;
use crate::trace::record::Record;

/// Bytes per record.
const RECORD: usize = 24;

struct Fields {
    seconds: u32,
    id: u64,
    size: u32,
    next_request: i64,
}

impl Fields {
    fn of(bytes: &[u8; RECORD]) -> Self {
        fn at<const N: usize>(bytes: &[u8; RECORD], start: usize) -> [u8; N] {
            std::array::from_fn(|index| bytes[start + index])
        }
        Self {
            seconds: u32::from_le_bytes(at(bytes, 0)),
            id: u64::from_le_bytes(at(bytes, 4)),
            size: u32::from_le_bytes(at(bytes, 12)),
            next_request: i64::from_le_bytes(at(bytes, 16)),
        }
    }

    /// The format has no magic number, but few values make sense as a position.
    fn is_plausible(&self) -> bool {
        matches!(self.next_request, -2..0x100_0000_0000 | i64::MAX)
    }
}

/// SplitMix64's finaliser: a bijection that spreads ids as evenly as a fingerprint, at far less
/// cost.
fn scatter(id: u64) -> u64 {
    let mixed = (id ^ id >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ mixed >> 31
}

pub fn recognises(head: &[u8]) -> bool {
    let records = || head.as_chunks().0.iter().map(Fields::of);
    records().all(|fields| fields.is_plausible()) && records().any(|fields| fields.size > 0)
}

/// Passes each record to `accept`, and returns the warnings.
pub fn read(
    mut stream: impl Read,
    mut accept: impl FnMut(Record) -> Result<()>,
) -> Result<Vec<String>> {
    let mut buffer = Vec::with_capacity(BATCH * RECORD);
    let mut number = 0u64;
    loop {
        buffer.clear();
        stream
            .by_ref()
            .take((BATCH * RECORD) as u64)
            .read_to_end(&mut buffer)?;
        let (records, rest) = buffer.as_chunks();
        for fields in records.iter().map(Fields::of) {
            number += 1;
            if !fields.is_plausible() {
                bail!(
                    "record {number} is not oracleGeneral: the file is damaged, or its format changes there"
                );
            }
            accept(Record {
                key: scatter(fields.id),
                size: fields.size.into(),
                time_ms: Some(u64::from(fields.seconds) * 1000),
                ..Record::default()
            })?;
        }
        if !rest.is_empty() {
            return Ok(vec![format!(
                "record {}, the last, is cut off and was left out",
                number + 1
            )]);
        }
        if records.len() < BATCH {
            return Ok(Vec::new());
        }
    }
}
