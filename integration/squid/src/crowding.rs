//! How much memory other replies in transit take as an entry falls idle.
//!
//! Stock Squid drops that entry, however popular, if they take its memory over `cache_mem`. With
//! concurrent clients that decides what it holds, so the daemon's baseline needs the figure.

use std::hash::Hash;

use foldhash::HashMap;

/// Heartbeats in a window, half a minute. The least use of memory is remembered for one to two windows.
const WINDOW_BEATS: u32 = 120;

pub struct Crowding<K> {
    /// What members have brought, less what they have taken along.
    member_bytes: i64,
    /// The least that was used besides, in this window and the one before. That much is no transit:
    /// it is icons, and members from before the plugin was loaded.
    least: [i64; 2],
    beats: u32,
    /// For the entries that have fallen idle since the latest heartbeat, where it is not 0.
    at_idle: HashMap<K, u64>,
    stated: u64,
}

impl<K: Hash + Eq> Crowding<K> {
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

    /// `used` leaves out the entry itself, unless it is a member.
    pub fn fell_idle(&mut self, key: K, used: u64) {
        let bytes = self.in_transit(used);
        if bytes > 0 {
            self.at_idle.insert(key, bytes);
        }
    }

    /// What to state before a request for `key` is reported, unless that stands already.
    pub fn news(&mut self, key: &K) -> Option<u64> {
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
        let mut crowding = Crowding::new();
        crowding.fell_idle('a', 1000);
        crowding.joined(100);
        crowding.fell_idle('b', 1130);
        crowding.left(500);
        crowding.fell_idle('c', 630);
        crowding.fell_idle('d', 600);
        let news = ['a', 'b', 'c', 'd'].map(|key| crowding.news(&key));
        assert_eq!(news, [None, Some(30), None, Some(0)]);
    }
}
