//! Bounds the work of second-chance policies with a token bucket. If millions of objects have all been
//! hit, one victim would otherwise cost a walk over all of them, and a query would wait for it.

/// The most objects that may be passed over in a row, which takes a few milliseconds.
const MAX_BURST: u64 = 65_536;
/// The most objects that may be passed over for each victim in the long run.
const REFILL_PER_VICTIM: u64 = 128;

/// `debt` is the number of objects passed over that later victims have yet to make up for.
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
