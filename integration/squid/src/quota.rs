//! Predicts how many files Squid will delete from a directory in its next pass.
//!
//! Let `f` be the directory's fill level between the low watermark (0) and the high one (1). A pass
//! deletes at most `20 + 300 f` files, and passes `max_scan = 100 + 400 f` to the policy. The high
//! watermark can therefore be derived from `max_scan`.

/// The most files predicted until a pass has revealed the watermarks. Squid deletes 100 within five
/// passes.
const INITIAL_LIMIT: u32 = 100;

#[derive(Default)]
pub struct Quota {
    /// The bytes between the watermarks; only a lower bound until `knows_gap`.
    gap: f64,
    knows_gap: bool,
}

impl Quota {
    /// A pass begins with the directory `excess` bytes over its low watermark.
    pub fn note_pass(&mut self, max_scan: i32, excess: u64) {
        let (steps, excess) = (f64::from(max_scan) - 100.0, excess as f64);
        if steps >= 1.0 {
            (self.gap, self.knows_gap) = (excess * 400.0 / (steps + 0.5), true);
        } else {
            self.gap = self.gap.max(excess * 400.0);
        }
    }

    /// The predicted number of files, plus 25% because the directory keeps filling until the pass.
    /// Any surplus is deleted in the following pass.
    pub fn deletable(&self, excess: u64) -> u32 {
        let place = excess as f64 / self.gap.max(1.0);
        let most = if self.knows_gap {
            u32::MAX
        } else {
            INITIAL_LIMIT
        };
        most.min(((20.0 + 300.0 * place) * 1.25) as u32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_pass_tells_what_any_later_one_deletes() {
        for gap in [1 << 20, 1 << 30, 1 << 40] {
            let place = |excess: u64| excess as f64 / gap as f64;
            let mut quota = Quota::default();
            quota.note_pass((100.0 + 400.0 * place(gap / 3)) as i32, gap / 3);
            for excess in [0, gap / 10, gap, 3 * gap] {
                let deleted = 20.0 + 300.0 * place(excess);
                let spare = f64::from(quota.deletable(excess)) / deleted;
                assert!((1.2..1.3).contains(&spare), "{gap} {excess}: {spare}");
            }
        }
    }

    #[test]
    fn little_is_asked_for_until_a_pass_has_shown_the_watermarks() {
        let mut quota = Quota::default();
        assert_eq!(quota.deletable(1 << 30), INITIAL_LIMIT);
        quota.note_pass(100, 1 << 20);
        assert_eq!(quota.deletable(1 << 20), 25);
        assert_eq!(quota.deletable(1 << 30), INITIAL_LIMIT);
    }
}
