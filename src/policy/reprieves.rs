//! Bounds the work of second-chance policies. Where millions of objects were all hit, one victim
//! would otherwise cost a walk over them all, and a query would wait for it.

const MOST_SAVED: u64 = 65_536;
const EARNED_A_VICTIM: u64 = 128;

/// How many objects were passed over beyond what victims have paid for.
#[derive(Default)]
pub struct Reprieves {
    pub debt: u64,
}

impl Reprieves {
    /// Call once for each victim that is sought.
    pub fn earn(&mut self) {
        self.debt = self.debt.saturating_sub(EARNED_A_VICTIM);
    }

    /// Whether one more object may be passed over. If not, it is the victim whatever its state.
    pub fn spend(&mut self) -> bool {
        let is_allowed = self.debt < MOST_SAVED;
        self.debt += u64::from(is_allowed);
        is_allowed
    }
}
