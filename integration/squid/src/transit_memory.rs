//! Estimates the memory that other replies in transit occupy when an entry becomes idle.
//!
//! Stock Squid drops that entry, however popular it is, if those replies push memory over
//! `cache_mem`. With concurrent clients this decides what Squid keeps, so the daemon's baseline
//! needs the figure.
//!
//! `in transit = non-member bytes - minimum of the non-member bytes over the last two windows`

use std::hash::Hash;

use foldhash::HashMap;

/// The length of a window in heartbeats: 30 seconds.
const WINDOW_BEATS: u32 = 120;

pub struct TransitMemory<K> {
    /// The bytes of the members added since the plugin loaded, minus those of the members removed.
    member_bytes: i64,
    /// The minimum of the non-member bytes in this window and in the previous one. That minimum is
    /// not in transit: it is icons, and members from before the plugin loaded.
    least: [i64; 2],
    beats: u32,
    /// The nonzero bytes in transit when each entry became idle, since the latest heartbeat.
    at_idle: HashMap<K, u64>,
    stated: u64,
}

impl<K: Hash + Eq> TransitMemory<K> {
    pub fn new() -> Self {
        Self {
            member_bytes: 0,
            least: [i64::MAX; 2],
            beats: 0,
            at_idle: HashMap::default(),
            stated: 0,
        }
    }

    pub fn joined(&mut self, size: u64) {
        self.member_bytes += size as i64;
    }

    pub fn left(&mut self, size: u64) {
        self.member_bytes -= size as i64;
    }

    /// Records that an entry became idle. `used` excludes the entry itself, unless it is a member.
    pub fn fell_idle(&mut self, key: K, used: u64) {
        let bytes = self.in_transit(used);
        if bytes > 0 {
            self.at_idle.insert(key, bytes);
        }
    }

    /// The bytes in transit to report before a request for `key`, if they differ from the last
    /// report.
    pub fn changed_bytes(&mut self, key: &K) -> Option<u64> {
        let bytes = self.at_idle.remove(key).unwrap_or(0);
        (std::mem::replace(&mut self.stated, bytes) != bytes).then_some(bytes)
    }

    pub fn beat(&mut self) {
        self.at_idle.clear();
        self.beats = (self.beats + 1) % WINDOW_BEATS;
        if self.beats == 0 {
            self.least = [i64::MAX, self.least[0]];
        }
    }

    fn in_transit(&mut self, used: u64) -> u64 {
        let besides = used as i64 - self.member_bytes;
        self.least[0] = self.least[0].min(besides);
        besides.abs_diff(self.least[0].min(self.least[1]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_members_do_not_explain_is_in_transit() {
        let mut transit_memory = TransitMemory::new();
        transit_memory.fell_idle('a', 1000);
        transit_memory.joined(100);
        transit_memory.fell_idle('b', 1130);
        transit_memory.left(500);
        transit_memory.fell_idle('c', 630);
        transit_memory.fell_idle('d', 600);
        let changed_bytes = ['a', 'b', 'c', 'd'].map(|key| transit_memory.changed_bytes(&key));
        assert_eq!(changed_bytes, [None, Some(30), None, Some(0)]);
    }
}
