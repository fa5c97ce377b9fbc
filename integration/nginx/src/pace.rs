//! The operator's limits on how fast files are deleted.

use std::time::{Duration, Instant};

/// `manager_files`, `manager_sleep` and `manager_threshold`.
#[derive(Clone, Copy)]
pub struct Limits {
    pub files: u32,
    pub sleep: Duration,
    pub threshold: Duration,
}

pub struct Pace {
    limits: Limits,
    /// How many more files may go before `renewed_at`.
    allowance: u32,
    renewed_at: Instant,
}

impl Pace {
    pub fn new(limits: Limits, start: Instant) -> Self {
        Self {
            limits,
            allowance: 0,
            renewed_at: start,
        }
    }

    pub fn files_a_second(&self) -> u32 {
        let Limits { files, sleep, .. } = self.limits;
        // A cast saturates, as it has to where there is no sleep.
        ((f64::from(files.max(1)) / sleep.as_secs_f64()) as u32).max(files.max(1))
    }

    /// Whether a pass that began at `began` may go on.
    pub fn allows(&mut self, began: Instant, now: Instant) -> bool {
        let Limits { files, sleep, .. } = self.limits;
        if now - began > self.limits.threshold {
            (self.allowance, self.renewed_at) = (0, now + sleep);
            return false;
        }
        if began >= self.renewed_at {
            (self.allowance, self.renewed_at) = (files.max(1), now + sleep);
        }
        self.allowance > 0
    }

    pub fn count_file(&mut self) {
        self.allowance = self.allowance.saturating_sub(1);
    }

    /// How long deleting has to pause, if it has to.
    pub fn pause(&self, now: Instant) -> Option<Duration> {
        (self.allowance == 0).then(|| self.renewed_at.saturating_duration_since(now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    fn pace(start: Instant) -> Pace {
        let (files, sleep, threshold) = (100, 50 * MS, 200 * MS);
        let limits = Limits {
            files,
            sleep,
            threshold,
        };
        Pace::new(limits, start)
    }

    #[test]
    fn however_often_it_is_asked_no_more_files_go_than_the_operator_allows() {
        let start = Instant::now();
        let (mut pace, mut deleted) = (pace(start), 0);
        for now in (0..1000).map(|ms| start + ms * MS) {
            while pace.allows(now, now) {
                pace.count_file();
                deleted += 1;
            }
        }
        assert_eq!((deleted, pace.files_a_second()), (2000, 2000));
    }

    #[test]
    fn a_slow_pass_ends_at_the_threshold_and_is_followed_by_a_sleep() {
        let start = Instant::now();
        let mut pace = pace(start);
        assert!(pace.allows(start, start) && pace.allows(start, start + 200 * MS));
        assert!(!pace.allows(start, start + 201 * MS));
        assert_eq!(pace.pause(start + 201 * MS), Some(50 * MS));
    }
}
