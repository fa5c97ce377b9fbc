//! Notices when the traffic turns away from all that was asked for before.
//!
//! The model would learn that too, but only as the long buckets end, and until then it would hold on
//! to what was popular. A scan is no turn: only repeated requests are counted, and it makes none.

use serde::{Deserialize, Serialize};

/// Repeated requests in a window.
const WINDOW: u64 = 1024;
/// A young cache cannot wait that long. Its window is `max(clock / TICKS_A_REPEAT, LEAST_WINDOW)` repeats,
/// and `YOUNG_STEADY_WINDOWS` are enough. Empirical, on short runs whose hot set is replaced.
const TICKS_A_REPEAT: u64 = 64;
const LEAST_WINDOW: u64 = 64;
const YOUNG_STEADY_WINDOWS: u32 = 4;
/// The usual number of those that reach far back follows about this many windows.
const INERTIA: f32 = 8.0;
/// A turn is a fall to one part in this many, after that many steady windows. Traffic that comes in
/// bursts falls so all the time, and the model knows that of it.
const COLLAPSE: f32 = 16.0;
const STEADY_WINDOWS: u32 = 16;
/// It is called off when one part in this many of the old demand is back.
const REVIVAL: f32 = 8.0;

/// Snapshots hold it as it is.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct ShiftDetector {
    /// When the last window but one began, and the last.
    starts: [u64; 2],
    repeats: u32,
    /// The repeats that reach back before `starts[0]`, and before the turn.
    old: u32,
    from_before_shift: u32,
    mean_old: f32,
    /// A bit for each of the latest windows, set if it had at least half of the usual.
    steady: u32,
    old_before_shift: f32,
    /// The tick of the latest turn, or zero.
    pub latest: u64,
}

impl ShiftDetector {
    /// An object that was last used at the tick `before` is asked for again.
    #[inline]
    pub fn repeat(&mut self, before: u64, now: u64) {
        self.old = self.old.saturating_add((before < self.starts[0]).into());
        self.from_before_shift = self
            .from_before_shift
            .saturating_add((before < self.latest).into());
        self.repeats = self.repeats.saturating_add(1);
        let window = (now / TICKS_A_REPEAT).clamp(LEAST_WINDOW, WINDOW);
        if u64::from(self.repeats) >= window {
            self.close_window(
                now,
                if window < WINDOW {
                    YOUNG_STEADY_WINDOWS
                } else {
                    STEADY_WINDOWS
                },
            );
        }
    }

    fn close_window(&mut self, now: u64, steady_windows: u32) {
        let old = self.old as f32;
        // The last window may have held the turn.
        if (self.steady >> 1).trailing_ones() >= steady_windows && old * COLLAPSE < self.mean_old {
            (self.latest, self.old_before_shift) = (self.starts[0], self.mean_old);
            self.mean_old = old;
        } else if self.from_before_shift as f32 * REVIVAL > self.old_before_shift {
            self.latest = 0;
        }
        let is_steady = old >= (self.mean_old / 2.0).max(2.0 * COLLAPSE);
        self.steady = self.steady << 1 | u32::from(is_steady);
        self.mean_old += (old - self.mean_old) / INERTIA;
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
            shifts.repeat(now - 10, now);
            if now - 10_000 >= shift {
                shifts.repeat(now - 10_000, now);
            }
        }
    }

    #[test]
    fn a_turn_is_noticed_at_once_and_called_off_when_the_old_objects_are_back() {
        let mut shifts = ShiftDetector::default();
        run(&mut shifts, 10_000..50_000, 0);
        assert_eq!(shifts.latest, 0);
        run(&mut shifts, 50_000..53_000, 50_000);
        assert!((48_000..=50_000).contains(&shifts.latest), "{shifts:?}");
        run(&mut shifts, 53_000..55_000, 0);
        assert_eq!(shifts.latest, 0);
    }
}
