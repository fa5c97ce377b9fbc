//! The operator's limits on how fast files are deleted.

use std::time::{Duration, Instant};

/// `manager_files`, `manager_sleep` and `manager_threshold`.
#[derive(Clone, Copy)]
pub struct Limits {
    pub files: u32,
    pub sleep: Duration,
    pub threshold: Duration,
}

pub struct RateLimit {
    limits: Limits,
    /// Files that may still be deleted before `renewed_at`.
    allowance: u32,
    renewed_at: Instant,
}

impl RateLimit {
    pub fn new(limits: Limits, start: Instant) -> Self {
        Self {
            limits,
            allowance: 0,
            renewed_at: start,
        }
    }

    pub fn files_per_second(&self) -> u32 {
        let Limits { files, sleep, .. } = self.limits;
        // With `manager_sleep=0` the quotient is infinite, and the cast saturates.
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

    fn rate_limit(start: Instant) -> RateLimit {
        let (files, sleep, threshold) = (100, 50 * MS, 200 * MS);
        let limits = Limits {
            files,
            sleep,
            threshold,
        };
        RateLimit::new(limits, start)
    }

    #[test]
    fn no_more_files_are_deleted_than_manager_files_allows_however_short_the_ticks() {
        let start = Instant::now();
        let (mut rate_limit, mut deleted) = (rate_limit(start), 0);
        for now in (0..1000).map(|ms| start + ms * MS) {
            while rate_limit.allows(now, now) {
                rate_limit.count_file();
                deleted += 1;
            }
        }
        assert_eq!((deleted, rate_limit.files_per_second()), (2000, 2000));
    }

    #[test]
    fn a_slow_pass_ends_at_the_threshold_and_is_followed_by_a_sleep() {
        let start = Instant::now();
        let mut rate_limit = rate_limit(start);
        assert!(rate_limit.allows(start, start) && rate_limit.allows(start, start + 200 * MS));
        assert!(!rate_limit.allows(start, start + 201 * MS));
        assert_eq!(rate_limit.pause(start + 201 * MS), Some(50 * MS));
    }
}
