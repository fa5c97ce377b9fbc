//! Turns records into requests, taking each size and latency from earlier lines for the same
//! object.

use std::num::NonZeroU64;

use super::detect::Options;
use super::field::cache_status::{Handling, Vocabulary};
use super::field::caching::Caching;
use super::key_map::KeyMap;
use super::record::{Extent, LeftOut, Record, Request};
use super::stats::Stats;

/// A logged size within this tolerance plus 1% of the known size is the same version. Logged sizes
/// include headers and chunk framing, which differ from reply to reply.
const SIZE_TOLERANCE_BYTES: u64 = 1024;

/// The size assumed until the log has shown one: about the median of web objects.
const USUAL_SIZE_BYTES: u64 = 10_000;

/// Records whose table slots are prefetched together, one group ahead of their use.
const PREFETCH_GROUP: usize = 16;

/// A flag in `Objects::sizes`: no whole reply has shown this object yet.
const IN_PART: u64 = 1 << 63;

/// Two misses for one new object within this interval look like two cache tiers logging one
/// request.
const DOUBLED_WITHIN_MS: u64 = 1000;
/// Slots in the table of recent first misses, which detects such duplicates.
const LATEST_MISSES: usize = 1024;

#[derive(Default)]
pub struct Objects {
    /// Key and time of recent first requests that missed, direct-mapped by key.
    latest_misses: Vec<(u64, u64)>,
    sizes: KeyMap,
    /// The estimated sizes of objects that were requested before any line showed their size.
    estimates: KeyMap,
    has_estimates: bool,
    /// For each kind of URL, the size of its latest new object. It serves as a random sample of
    /// that kind's sizes.
    latest_sizes: Vec<u64>,
    replays_unsized: bool,
    without_slices: bool,
    /// The bits of each object's last fetch time, plus one. Stays empty for most traces.
    latencies: KeyMap,
    latency_sum_ms: f64,
    now_ms: u64,
}

impl Objects {
    pub fn new(options: &Options) -> Self {
        Self {
            latest_misses: vec![(0, 0); LATEST_MISSES],
            latest_sizes: vec![USUAL_SIZE_BYTES; 1 << u8::BITS],
            replays_unsized: options.replays_unsized,
            without_slices: options.without_slices,
            ..Self::default()
        }
    }

    pub fn now_ms(&self) -> u64 {
        self.now_ms
    }

    /// Adds the records that can be replayed to `requests`.
    pub fn settle(&mut self, records: &[Record], stats: &mut Stats, requests: &mut Vec<Request>) {
        // Prefetch the next group's slots while this group is processed.
        let mut groups = records.chunks(PREFETCH_GROUP).peekable();
        while let Some(group) = groups.next() {
            let next = groups.peek().copied().unwrap_or_default();
            self.sizes.prefetch(next.iter().map(|record| record.key));
            if stats.fetches > 0 {
                self.latencies
                    .prefetch(next.iter().map(|record| record.key));
            }
            for record in group {
                let size = if stats.without_sizes { 1 } else { record.size };
                match (record.left_out, size) {
                    (None, 1..) => requests.push(self.request(record, size, None, stats)),
                    (reason, _) => {
                        let reason = reason.unwrap_or(LeftOut::NoSize);
                        let request = self.partial_request(record, size, stats);
                        let request = request.or_else(|| self.unsized_request(record, stats));
                        stats.note_not_whole(reason, record.size, request.as_ref());
                        requests.extend(request);
                    }
                }
            }
        }
    }

    /// A range or a 304 is a request for the whole object, if the object's size is known. Otherwise
    /// a range is an object of its own, as in a cache of slices.
    fn partial_request(
        &mut self,
        record: &Record,
        size: u64,
        stats: &mut Stats,
    ) -> Option<Request> {
        let sent = match record.left_out? {
            LeftOut::NotModified => 0,
            LeftOut::Partial if size > 0 => size,
            _ => return None,
        };
        let has_no_slices = self.without_slices || record.vocabulary == Vocabulary::Varnish;
        let may_be_slice = !(self.replays_unsized && record.handling.is_some() && has_no_slices);
        let (record, size, sent) = match (self.sizes.get(record.key), record.extent) {
            (None, Extent::Slice(key)) if may_be_slice => (Record { key, ..*record }, size, None),
            (known, extent) => {
                let size = match (known, extent) {
                    (Some(known), _) => known.get() & !IN_PART,
                    (None, Extent::Total(total)) if !stats.without_sizes => total,
                    _ => return None,
                };
                // The line tells nothing of the whole object's version or fetch time.
                let record = Record {
                    latency_ms: None,
                    has_versions: false,
                    ..*record
                };
                (record, size, Some(sent.min(size)))
            }
        };
        Some(self.request(&record, size, sent, stats))
    }

    /// A request with an estimated size, for a HEAD, a server error, a range or a 304 that does not
    /// show the object's size. A real proxy may store the object for it, or serve it as a hit.
    fn unsized_request(&mut self, record: &Record, stats: &mut Stats) -> Option<Request> {
        let handling = record
            .handling
            .filter(|_| self.replays_unsized && !stats.without_sizes)?;
        let sent = match record.left_out? {
            LeftOut::Partial => record.size,
            LeftOut::NotModified => 0,
            _ if record.is_head || record.is_failed => 0,
            _ => return None,
        };
        let known = self
            .sizes
            .get(record.key)
            .or(self.estimates.get(record.key));
        let estimate = self.latest_sizes[usize::from(record.url_kind)];
        let size = known
            .map_or(estimate, |size| size.get() & !IN_PART)
            .max(sent.max(record.least_size));
        // After a failure, the next request is still the object's first.
        if !record.is_failed && known.is_none_or(|known| known.get() < size) {
            self.estimates.insert(record.key, NonZeroU64::new(size)?);
            self.has_estimates = true;
        }
        self.now_ms = self.now_ms.max(record.time_ms.unwrap_or(0));
        let (delay_ms, measured) = self.delay_ms(
            &Record {
                latency_ms: None,
                ..*record
            },
            stats,
        );
        Some(Request {
            key: record.key,
            size,
            sent,
            time_ms: self.now_ms,
            origin: record.origin,
            delay_ms,
            measured,
            changed: false,
            is_whole: false,
            is_unsized: true,
            is_failed: record.is_failed,
            is_concurrent: false,
            is_first: known.is_none(),
            handling: Some(handling),
            url_kind: record.url_kind,
            caching: record.caching,
        })
    }

    /// `logged` is the line's size, above zero. `sent` is given for a range or a 304.
    #[inline(always)]
    fn request(
        &mut self,
        record: &Record,
        logged: u64,
        sent: Option<u64>,
        stats: &mut Stats,
    ) -> Request {
        let is_whole = record.left_out.is_none();
        let entry = self.sizes.get(record.key).map_or(0, NonZeroU64::get);
        let known = entry & !IN_PART;
        let is_kept = known > 0
            && match record.handling {
                Some(handling) if handling.is_from_cache() => true,
                _ if !record.has_versions => true,
                Some(Handling::Modified) => false,
                _ => known.abs_diff(logged) <= SIZE_TOLERANCE_BYTES + known / 100,
            };
        let size = if is_kept { known } else { logged };
        let known_whole = if entry == known { known } else { 0 };
        if !is_kept || (is_whole && known_whole == 0) {
            let mark = if is_whole { 0 } else { IN_PART };
            let entry = NonZeroU64::new(size | mark).unwrap_or(NonZeroU64::MIN);
            self.sizes.insert(record.key, entry);
            stats.all.replace(known, size);
            self.latest_sizes[usize::from(record.url_kind)] = size;
            if is_whole {
                stats.whole.replace(known_whole, size);
            }
        }
        self.now_ms = self.now_ms.max(record.time_ms.unwrap_or(0));

        let (delay_ms, measured) = self.delay_ms(record, stats);
        let request = Request {
            key: record.key,
            size,
            sent: sent.unwrap_or(size),
            time_ms: self.now_ms,
            origin: record.origin,
            delay_ms,
            measured,
            changed: known > 0 && !is_kept,
            is_whole,
            is_unsized: false,
            is_failed: false,
            is_concurrent: false,
            is_first: known == 0
                && !(self.has_estimates && self.estimates.get(record.key).is_some()),
            handling: record.handling,
            url_kind: record.url_kind,
            caching: record.caching,
        };
        stats.has_lifetimes |= record.caching != Caching::default();
        stats.requested.add(&request);
        if is_kept {
            stats.repeated.add(&request);
        }
        if let Some(handling) = record.handling {
            stats.note_handling(handling, record.vocabulary, &request);
            let is_doubled = self.is_doubled_miss(record, handling, request.is_first);
            stats.doubled_misses += u64::from(is_doubled);
        }
        stats.resized += u64::from(!record.has_versions && size != logged);
        stats.stripped_queries += u64::from(record.query_stripped);
        stats.estimated_delays += u64::from(!measured);
        request
    }

    /// Whether this is an object's second line, and both are misses at the same moment.
    fn is_doubled_miss(&mut self, record: &Record, handling: Handling, is_first: bool) -> bool {
        let slot = &mut self.latest_misses[record.key as usize % LATEST_MISSES];
        let time_ms = record.time_ms.filter(|_| handling == Handling::Miss);
        if is_first {
            *slot = time_ms.map_or(*slot, |time_ms| (record.key, time_ms));
            return false;
        }
        slot.0 == record.key && {
            let (_, first_ms) = std::mem::take(slot);
            time_ms.is_some_and(|time_ms| time_ms.abs_diff(first_ms) <= DOUBLED_WITHIN_MS)
        }
    }

    /// The latency of a miss, and whether it was measured on this object or is the mean of all.
    #[inline]
    fn delay_ms(&mut self, record: &Record, stats: &mut Stats) -> (f32, bool) {
        if let Some(ms) = record.latency_ms {
            self.latencies.insert(
                record.key,
                NonZeroU64::MIN.saturating_add(ms.to_bits().into()),
            );
            self.latency_sum_ms += f64::from(ms);
            stats.fetches += 1;
            return (ms, true);
        }
        if stats.fetches == 0 {
            return (0.0, false);
        }
        match self.latencies.get(record.key) {
            Some(bits) => (f32::from_bits((bits.get() - 1) as u32), true),
            None => ((self.latency_sum_ms / stats.fetches as f64) as f32, false),
        }
    }
}
