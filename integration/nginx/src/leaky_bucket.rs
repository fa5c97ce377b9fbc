//! A leaky bucket with hysteresis, for faults that matter only if they are frequent.

/// It overflows when its level reaches `SIZE`, and counts as overflowing until it is empty again.
#[derive(Default)]
pub struct LeakyBucket<const SIZE: u32> {
    level: u32,
    is_overflowing: bool,
}

impl<const SIZE: u32> LeakyBucket<SIZE> {
    pub fn is_overflowing(&self) -> bool {
        self.is_overflowing
    }

    pub fn add(&mut self, amount: u32) {
        self.level = SIZE.min(self.level + amount);
        self.is_overflowing |= self.level == SIZE;
    }

    pub fn leak_one(&mut self) {
        self.level = self.level.saturating_sub(1);
        self.is_overflowing &= self.level > 0;
    }
}
