//! Squid's trimming of a directory: how many files its next pass will delete, and how far over its low
//! watermark the directory is on average.
//!
//! Let `f` be the directory's fill level between the low watermark (0) and the high one (1). A pass
//! deletes at most `20 + 300 f` files, and passes `max_scan = 100 + 400 f` to the policy. The high
//! watermark can therefore be derived from `max_scan`.

/// The most files predicted until a pass has revealed the watermarks. Squid deletes 100 within five
/// passes.
const INITIAL_LIMIT: u32 = 100;

/// The window of the moving average of a directory's excess, in heartbeats: 16 seconds.
const EXCESS_WINDOW_BEATS: u32 = 64;

/// The mean bytes over `cache_swap_low`. Squid trims only once a second, and a limited number of files.
#[derive(Default)]
pub struct MeanExcess {
    bytes: f64,
    /// Heartbeats since the first excess, up to the window. Until then the mean is of these alone: one
    /// that began at 0 would understate the stock proxy's room, and so overstate evictd's gain.
    beats: u32,
}

impl MeanExcess {
    /// Call it at each heartbeat.
    pub fn add(&mut self, excess: u64) {
        if self.beats > 0 || excess > 0 {
            self.beats = EXCESS_WINDOW_BEATS.min(self.beats + 1);
            self.bytes += (excess as f64 - self.bytes) / f64::from(self.beats);
        }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes as u64
    }
}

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
    fn the_mean_excess_is_right_from_the_first_pass_on_and_forgets_slowly() {
        let mut mean = MeanExcess::default();
        for excess in [0, 0, 0, 100, 200, 300, 0] {
            mean.add(excess);
        }
        assert_eq!(mean.bytes(), 150);
        (0..1000).for_each(|_| mean.add(6400));
        mean.add(0);
        assert!((6299..=6300).contains(&mean.bytes()));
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
