//! Records a rising value over time in bounded space, by keeping fewer samples the older they are.

/// A lookup of `span` ago may return a value from up to `span / RESOLUTION` earlier.
const RESOLUTION: u64 = 64;

/// Thinning leaves at most about `2 * RESOLUTION * ln(span)` samples, which is below this.
const MAX_SAMPLES: usize = 8192;

#[derive(Clone, Debug, Default)]
pub struct Timeline {
    /// `(time, value)`, both rising.
    samples: Vec<(u64, u64)>,
}

impl Timeline {
    /// Notes that `value` was reached by `time`. A step back in either is ignored.
    pub fn record(&mut self, time: u64, value: u64) {
        match self.samples.last_mut() {
            Some(last) if value <= last.1 || time < last.0 => return,
            Some(last) if time == last.0 => last.1 = value,
            _ => self.samples.push((time, value)),
        }
        if self.samples.len() >= MAX_SAMPLES {
            self.thin(time);
        }
    }

    /// The highest value known to have been reached more than `span` before `now`.
    pub fn before(&self, now: u64, span: u64) -> Option<u64> {
        let limit = now.saturating_sub(span);
        let count = self.samples.partition_point(|&(time, _)| time < limit);
        self.samples[..count].last().map(|&(_, value)| value)
    }

    /// The earliest time by which `value` is known to have been reached.
    pub fn reached_at(&self, value: u64) -> Option<u64> {
        let below = self.samples.partition_point(|&(_, it)| it < value);
        self.samples.get(below).map(|&(time, _)| time)
    }

    pub fn to_words(&self) -> Vec<u64> {
        self.samples
            .iter()
            .flat_map(|&(time, value)| [time, value])
            .collect()
    }

    pub fn from_words(words: &[u64]) -> Self {
        let mut timeline = Self::default();
        for pair in words.chunks_exact(2) {
            timeline.record(pair[0], pair[1]);
        }
        timeline
    }

    fn thin(&mut self, now: u64) {
        let mut kept: Vec<(u64, u64)> = Vec::new();
        for &sample in &self.samples {
            if let [.., earlier, _] = kept[..]
                && sample.0 - earlier.0 <= (now - sample.0) / RESOLUTION
            {
                kept.pop();
            }
            kept.push(sample);
        }
        self.samples = kept;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stays_small_and_is_never_early_nor_much_late() {
        let now = 3_000_000;
        let mut timeline = Timeline::default();
        (1..=now).for_each(|time| timeline.record(time, time));
        assert!(timeline.samples.len() < MAX_SAMPLES);
        for span in [1, 50, 1000, 77_777, 2_000_000] {
            let exact = now - span - 1;
            let answer = timeline.before(now, span).unwrap();
            assert!(
                answer <= exact && exact - answer <= span / RESOLUTION,
                "{span}: {answer}"
            );
        }
        assert_eq!(timeline.before(now, now), None);
    }
}
