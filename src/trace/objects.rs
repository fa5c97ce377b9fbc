//! Settles each request's size and latency from what earlier lines said of its object.

use std::num::NonZeroU64;

use super::key_map::KeyMap;
use super::record::{LeftOut, Record, Request, Version};
use super::summary::Summary;

/// Logged sizes include headers and chunk framing, which differ from reply to reply. A size within
/// this many bytes and a hundredth of the known one is the same version.
const WOBBLE_BYTES: u64 = 1024;

#[derive(Default)]
pub struct Objects {
    sizes: KeyMap,
    /// The bits of each object's last fetch time, plus one. Stays empty for most traces.
    latencies: KeyMap,
    latency_sum_ms: f64,
    /// What a cache without limit holds by now.
    bytes: u128,
    now_ms: u64,
}

impl Objects {
    pub fn now_ms(&self) -> u64 {
        self.now_ms
    }

    pub fn settle(&mut self, records: &[Record], summary: &mut Summary) -> Vec<Request> {
        let mut requests = Vec::with_capacity(records.len());
        for group in records.chunks(KeyMap::WARMED_AT_ONCE) {
            self.sizes.warm(group.iter().map(|record| record.key));
            if summary.fetches > 0 {
                self.latencies.warm(group.iter().map(|record| record.key));
            }
            for record in group {
                let size = if summary.without_sizes {
                    1
                } else {
                    record.size
                };
                match (record.left_out, NonZeroU64::new(size)) {
                    (None, Some(size)) => requests.push(self.request(record, size, summary)),
                    (reason, _) => {
                        *summary
                            .left_out
                            .entry(reason.unwrap_or(LeftOut::NoSize))
                            .or_default() += 1
                    }
                }
            }
        }
        requests
    }

    fn request(&mut self, record: &Record, logged: NonZeroU64, summary: &mut Summary) -> Request {
        let known = self.sizes.get(record.key);
        let kept = known.filter(|known| match record.version {
            Version::Only | Version::Cached => true,
            Version::Unknown => {
                known.get().abs_diff(logged.get()) <= WOBBLE_BYTES + known.get() / 100
            }
            Version::Modified => false,
        });
        if kept.is_none() {
            self.sizes.insert(record.key, logged);
            self.bytes += u128::from(logged.get());
            self.bytes -= u128::from(known.map_or(0, NonZeroU64::get));
            summary.unique_bytes = summary
                .unique_bytes
                .max(self.bytes.try_into().unwrap_or(u64::MAX));
        }
        self.now_ms = self.now_ms.max(record.time_ms.unwrap_or(0));

        let (delay_ms, measured) = self.delay_ms(record, summary);
        let request = Request {
            key: record.key,
            size: kept.unwrap_or(logged).get(),
            time_ms: self.now_ms,
            delay_ms,
            measured,
            changed: known.is_some() && kept.is_none(),
        };
        summary.requested.add(&request);
        if kept.is_some() {
            summary.repeated.add(&request);
        }
        summary.objects += u64::from(known.is_none());
        summary.new_versions += u64::from(request.changed);
        summary.resized +=
            u64::from(record.version == Version::Only && request.size != logged.get());
        summary.logged_hits += u64::from(record.version == Version::Cached);
        summary.stripped_queries += u64::from(record.query_stripped);
        summary.estimated_delays += u64::from(!measured);
        request
    }

    /// What a miss would cost, and whether that was measured on this object.
    fn delay_ms(&mut self, record: &Record, summary: &mut Summary) -> (f32, bool) {
        if let Some(ms) = record.latency_ms {
            self.latencies.insert(
                record.key,
                NonZeroU64::MIN.saturating_add(ms.to_bits().into()),
            );
            self.latency_sum_ms += f64::from(ms);
            summary.fetches += 1;
            return (ms, true);
        }
        if summary.fetches == 0 {
            return (0.0, false);
        }
        match self.latencies.get(record.key) {
            Some(bits) => (f32::from_bits((bits.get() - 1) as u32), true),
            None => ((self.latency_sum_ms / summary.fetches as f64) as f32, false),
        }
    }
}
