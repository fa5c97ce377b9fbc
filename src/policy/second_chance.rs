//! Bounds the work of second-chance policies. Where millions of objects were all hit, one victim
//! would otherwise cost a walk over them all, and a query would wait for it.

const MAX_BURST: u64 = 65_536;
const REFILL_PER_VICTIM: u64 = 128;

/// How many objects were passed over beyond what victims have paid for.
#[derive(Default)]
pub struct SecondChanceBudget {
    pub debt: u64,
}

impl SecondChanceBudget {
    /// Call once for each victim that is sought.
    pub fn refill(&mut self) {
        self.debt = self.debt.saturating_sub(REFILL_PER_VICTIM);
    }

    /// Whether one more object may be passed over. If not, it is the victim whatever its state.
    pub fn spend(&mut self) -> bool {
        let is_allowed = self.debt < MAX_BURST;
        self.debt += u64::from(is_allowed);
        is_allowed
    }
}
