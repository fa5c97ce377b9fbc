//! The proxy's capacity: as its client states it, or else learned from its requests for victims.

use evictd_protocol::Limits;

/// The estimate is a moving average, in which an observation has the weight `1 / MEAN_OBSERVATIONS`.
const MEAN_OBSERVATIONS: i128 = 8;

#[derive(Default)]
pub struct Capacity {
    /// The bytes that the proxy holds while evictd chooses the victims.
    pub estimate: Option<u64>,
    pub is_stated: bool,
    /// What was left after room was made for an object that has yet to be admitted.
    pub awaiting_admission: Option<u64>,
}

impl Capacity {
    pub fn state(&mut self, limits: Limits) {
        self.estimate = limits.target.or(limits.bytes);
        self.is_stated = true;
    }

    /// The proxy holds `resident` bytes, of which the latest object has `newest`, and asks to free
    /// `wanted`.
    pub fn trimmed(&mut self, resident: u64, wanted: u64, newest: u64) {
        let Some(left) = resident.checked_sub(wanted).filter(|&left| left > 0) else {
            return;
        };
        // A proxy that trims in batches holds, on average, half a batch more than it trims down to.
        self.observe(left + wanted.saturating_sub(newest) / 2);
    }

    /// The proxy asks to free `wanted` of its `resident` bytes before it stores an object.
    pub fn making_room(&mut self, resident: u64, wanted: u64) {
        self.awaiting_admission = resident.checked_sub(wanted);
    }

    pub fn admitted(&mut self, size: u64) {
        if let Some(left) = self.awaiting_admission.take() {
            self.observe(left.saturating_add(size));
        }
    }

    pub fn observe(&mut self, bytes: u64) {
        if self.is_stated {
            return;
        }
        let old = i128::from(self.estimate.unwrap_or(bytes));
        self.estimate = Some((old + (i128::from(bytes) - old) / MEAN_OBSERVATIONS) as u64);
    }
}
