//! Tracks large replies in transit through memory.
//!
//! Squid counts them against `cache_mem` from their first byte, long before any policy sees them.
//! Evicting for one would make room before evictd could reject it. So they are excluded from the
//! gauge and their pages are lent to Squid, which would otherwise drop every entry that becomes
//! idle meanwhile.

use foldhash::HashMap;

use super::abi::{Key, PAGE_BYTES};
use super::policy::{Entry, field};
use super::store::Store;
use super::transactions::Transactions;
use crate::layout::Layout;

/// A reply is large above `cache_mem / LARGE_FRACTION` bytes. Smaller ones fit into the usual loan.
const LARGE_FRACTION: u64 = 128;

pub struct Transit {
    transactions: Transactions,
    mem_lowest: usize,
    /// Bounded by the number of Squid's transactions.
    large: HashMap<Entry, (Key, u64)>,
    /// The total size of the `large` replies at the latest survey.
    pub bytes: u64,
}

impl Transit {
    pub fn new(transactions: Transactions, layout: &Layout) -> Result<Self, String> {
        Ok(Self {
            transactions,
            mem_lowest: layout.get("mem_lowest")?,
            large: HashMap::default(),
            bytes: 0,
        })
    }

    /// Updates the sizes of the known replies, and looks for more among the newest `depth`
    /// transactions.
    pub fn survey(&mut self, memory: &Store, depth: usize, may_lend: bool) {
        let abi = memory.abi;
        let (pages, _) = abi.memory_pages();
        let least = pages as u64 * PAGE_BYTES / LARGE_FRACTION;
        let mem_lowest = self.mem_lowest;
        let weigh = |entry| {
            // SAFETY: each entry that is weighed has just been found alive.
            let bytes = unsafe {
                let mem = (abi.mem_object(entry)).filter(|_| memory.slot(entry).is_none())?;
                (abi.symbols.mem_end_offset)(mem) - field::<i64>(mem, mem_lowest)
            };
            let bytes = u64::try_from(bytes).ok()?.next_multiple_of(PAGE_BYTES);
            (may_lend && pages > 0 && bytes > least).then_some(bytes)
        };
        self.large.retain(|&entry, (key, bytes)| {
            let weight = abi.is_still_busy(entry, *key).then(|| weigh(entry));
            weight.flatten().map(|weight| *bytes = weight).is_some()
        });
        // SAFETY: Squid does not run meanwhile.
        unsafe {
            for entry in self.transactions.entries(depth) {
                if let Some(reply) = abi.public_or_private_key(entry).zip(weigh(entry)) {
                    self.large.insert(entry, reply);
                }
            }
        }
        self.bytes = self.large.values().map(|&(_, bytes)| bytes).sum();
    }

    /// The entry has become a member.
    pub fn arrived(&mut self, entry: Entry) {
        if let Some((_, bytes)) = self.large.remove(&entry) {
            self.bytes -= bytes;
        }
    }
}
