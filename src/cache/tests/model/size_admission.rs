//! The model's size-based admission.

use super::Model;

impl Model {
    fn bytes(&self) -> u64 {
        self.items.iter().map(|item| item.size).sum()
    }

    fn size(&self, key: &str) -> Option<u64> {
        self.position(key).map(|at| self.items[at].size)
    }

    pub(super) fn arrived(&mut self, key: &str) {
        if self.size(key).unwrap() > self.bytes() / 101 {
            self.arrivals.retain(|other| other != key);
            self.arrivals.push(key.into());
        }
    }

    fn is_large(&self, key: &str, refusals: u32, wanted: u64) -> bool {
        let size = self.size(key).unwrap();
        let (others, count) = (self.bytes() - size, self.items.len() as u64 - 1);
        wanted < self.bytes()
            && size >> refusals
                > (self.bytes().saturating_sub(wanted) / 100).max(others / count.max(1) * 2)
    }

    fn refusals(&self, key: &str) -> u32 {
        match self.refusals.get(key) {
            Some(&(when, times)) if self.clock - when <= 4 * self.items.len() as u64 => times,
            _ => 0,
        }
    }

    pub(super) fn oversized(&mut self, wanted: u64) -> Option<String> {
        let left = self.bytes().saturating_sub(wanted);
        while let Some(key) = self.arrivals.pop() {
            if self.size(&key) > Some(left) && self.is_large(&key, 0, wanted) {
                return Some(key);
            }
        }
        None
    }

    pub(super) fn is_spared(&self, key: &str, wanted: u64) -> bool {
        key == self.newest
            && !self.admission
            && self.items.len() > 1
            && !self.is_large(key, self.refusals(key), wanted)
    }

    pub(super) fn note_refusal(&mut self, key: &str, wanted: u64) {
        if self.is_large(key, 0, wanted) {
            let times = if key == self.newest {
                self.refusals(key) + 1
            } else {
                0
            };
            self.refusals.insert(key.into(), (self.clock, times));
        }
    }
}
