//! Change-point detection for workload shifts. It signals one when re-references to old objects,
//! counted for each window of re-references, fall below 1/16 of their moving average. An object is old
//! if its previous reference was before the previous window.
//!
//! The model would learn of a shift too, but only as its long buckets end, and until then it would keep
//! what used to be popular. A scan is not taken for a shift, as it makes no re-references.

use serde::{Deserialize, Serialize};

use crate::params::*;

/// Snapshots hold these fields.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct ShiftDetector {
    /// The ticks at which the previous window and the present one began.
    starts: [u64; 2],
    /// Re-references in the present window.
    repeats: u32,
    /// Those of them to old objects.
    old: u32,
    /// Those of them to objects that were last used before the latest shift.
    from_before_shift: u32,
    /// The moving average of `old` over the windows.
    mean_old: f32,
    /// A bit for each of the latest windows, set if `old` reached half of its average and was large
    /// enough for a fall to show.
    steady: u32,
    /// `mean_old` as it was when the latest shift was detected.
    old_before_shift: f32,
    /// The tick of the latest shift, or zero.
    pub latest: u64,
}

impl ShiftDetector {
    /// Call for each re-reference, with the tick of the object's previous reference.
    #[inline]
    pub fn observe(&mut self, before: u64, now: u64) {
        self.old = self.old.saturating_add((before < self.starts[0]).into());
        self.from_before_shift = self
            .from_before_shift
            .saturating_add((before < self.latest).into());
        self.repeats = self.repeats.saturating_add(1);
        let window = (now / SHIFT_TICKS_PER_REPEAT).clamp(MIN_SHIFT_WINDOW, SHIFT_WINDOW);
        if u64::from(self.repeats) >= window {
            self.close_window(
                now,
                if window < SHIFT_WINDOW {
                    YOUNG_STEADY_WINDOWS
                } else {
                    STEADY_WINDOWS
                },
            );
        }
    }

    fn close_window(&mut self, now: u64, steady_windows: u32) {
        let old = self.old as f32;
        // The previous window is skipped, as the shift may have begun in it.
        if (self.steady >> 1).trailing_ones() >= steady_windows && old * SHIFT_FALL < self.mean_old
        {
            (self.latest, self.old_before_shift) = (self.starts[0], self.mean_old);
            self.mean_old = old;
        } else if self.from_before_shift as f32 * SHIFT_RECOVERY > self.old_before_shift {
            self.latest = 0;
        }
        let is_steady = old >= (self.mean_old / 2.0).max(2.0 * SHIFT_FALL);
        self.steady = self.steady << 1 | u32::from(is_steady);
        self.mean_old += (old - self.mean_old) / SHIFT_MEAN_WINDOWS;
        self.starts = [self.starts[1], now];
        (self.repeats, self.old, self.from_before_shift) = (0, 0, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Objects come back after 10,000 ticks, but not those last used before `shift`.
    fn run(shifts: &mut ShiftDetector, ticks: std::ops::Range<u64>, shift: u64) {
        for now in ticks {
            shifts.observe(now - 10, now);
            if now - 10_000 >= shift {
                shifts.observe(now - 10_000, now);
            }
        }
    }

    #[test]
    fn a_shift_is_noticed_at_once_and_cancelled_when_the_old_objects_are_back() {
        let mut shifts = ShiftDetector::default();
        run(&mut shifts, 10_000..50_000, 0);
        assert_eq!(shifts.latest, 0);
        run(&mut shifts, 50_000..53_000, 50_000);
        assert!((48_000..=50_000).contains(&shifts.latest), "{shifts:?}");
        run(&mut shifts, 53_000..55_000, 0);
        assert_eq!(shifts.latest, 0);
    }
}
