//! Learns how much the proxy holds, which it never says, from when it asks for room.

/// Each observation moves the estimate by one part in this many.
const INERTIA: i128 = 8;

#[derive(Default)]
pub struct Capacity {
    pub estimate: Option<u64>,
    /// What was left after room was made for an object that has yet to be admitted.
    pub awaiting_admission: Option<u64>,
}

impl Capacity {
    /// The proxy holds `resident` bytes, the latest `newest` of them included, and gives up `wanted`.
    pub fn trimmed(&mut self, resident: u64, wanted: u64, newest: u64) {
        let Some(left) = resident.checked_sub(wanted).filter(|&left| left > 0) else {
            return;
        };
        // A proxy that trims in batches holds, on average, half a batch more than it trims down to.
        self.observe(left + wanted.saturating_sub(newest) / 2);
    }

    /// The proxy gives up `wanted` of its `resident` bytes before it stores something.
    pub fn making_room(&mut self, resident: u64, wanted: u64) {
        self.awaiting_admission = resident.checked_sub(wanted);
    }

    pub fn admitted(&mut self, size: u64) {
        if let Some(left) = self.awaiting_admission.take() {
            self.observe(left.saturating_add(size));
        }
    }

    pub fn observe(&mut self, bytes: u64) {
        let old = i128::from(self.estimate.unwrap_or(bytes));
        self.estimate = Some((old + (i128::from(bytes) - old) / INERTIA) as u64);
    }
}
