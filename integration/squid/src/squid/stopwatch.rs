//! Measures how long the origin took to send an object.
//!
//! Squid records the time from its request to the last byte read. But it reads only a little ahead
//! of its client, so a slow client inflates that time. The plugin samples the fetches, and
//! subtracts the time spent waiting for the client.

use std::cell::{OnceCell, RefCell};
use std::mem;

use foldhash::HashMap;

use super::abi::{Abi, Key};
use super::log::log;
use super::peek::Peek;
use super::policy::{Entry, This, field};
use super::symbols::symbols;
use crate::layout::Layout;

/// A latency of a day or more is taken for a clock error, and not reported.
const DAY_MS: f64 = 86_400_000.0;

symbols! {
    struct Calls {
        response_time: unsafe extern "C" fn(This, *mut libc::timeval) -> bool
            = c"_ZN17HierarchyLogEntry16peerResponseTimeER7timeval";
        bytes_wanted: unsafe extern "C" fn(This, Range, bool) -> usize
            = c"_ZNK10StoreEntry11bytesWantedE5RangeImmEb";
    }
}

#[repr(C)]
struct Range(usize, usize);

/// A fetch that has been seen waiting for its client.
struct Delayed {
    key: Key,
    /// Squid's response time at the latest sample.
    total_ms: f64,
    /// The part of `total_ms` that was spent waiting for the origin.
    origin_ms: f64,
    is_waiting: bool,
}

impl Delayed {
    fn origin_ms(&self, total_ms: f64) -> f64 {
        match self.is_waiting {
            true => self.origin_ms,
            false => self.origin_ms + (total_ms - self.total_ms).max(0.0),
        }
    }
}

pub struct Stopwatch {
    abi: &'static Abi,
    calls: Calls,
    mem_request: usize,
    request_hier: usize,
    /// Whether `mem_request` points to an `HttpRequest`. This check needs a real request, so it
    /// runs on the first one.
    knows_requests: OnceCell<bool>,
    /// Bounded by the number of Squid's transactions.
    delayed: RefCell<HashMap<Entry, Delayed>>,
}

/// Every unsafe method requires live entries.
impl Stopwatch {
    pub fn new(abi: &'static Abi, layout: &Layout) -> Result<Self, String> {
        Ok(Self {
            abi,
            calls: Calls::find()?,
            mem_request: layout.get("mem_request")?,
            request_hier: layout.get("request_hier")?,
            knows_requests: OnceCell::new(),
            delayed: RefCell::default(),
        })
    }

    /// `None` unless the entry has just been fetched.
    pub unsafe fn latency_ms(&self, entry: Entry) -> Option<f32> {
        let (total_ms, key) = unsafe { (self.total_ms(entry)?, self.abi.key(entry)) };
        let delayed = self.delayed.borrow();
        let delayed = delayed.get(&entry).filter(|it| Some(it.key) == key);
        Some(delayed.map_or(total_ms, |it| it.origin_ms(total_ms)) as f32)
    }

    /// Samples the delayed fetches, and looks for more among `entries`.
    pub unsafe fn sample(&self, entries: impl Iterator<Item = Entry>) {
        let mut delayed = self.delayed.borrow_mut();
        delayed.retain(|&entry, it| self.abi.is_still_busy(entry, it.key));
        unsafe {
            for (&entry, it) in delayed.iter_mut() {
                if let Some(total_ms) = self.total_ms(entry) {
                    // A wait appears in Squid's response time only at the next read.
                    let is_unread = it.is_waiting && total_ms == it.total_ms;
                    (it.origin_ms, it.total_ms) = (it.origin_ms(total_ms), total_ms);
                    it.is_waiting = is_unread || self.is_waiting(entry);
                }
            }
            for entry in entries {
                if let Some(key) = self.abi.key(entry)
                    && let Some(total_ms) = self.total_ms(entry)
                    && self.is_waiting(entry)
                {
                    delayed.entry(entry).or_insert(Delayed {
                        key,
                        total_ms,
                        origin_ms: total_ms,
                        is_waiting: true,
                    });
                }
            }
        }
    }

    /// Whether Squid has stopped reading, for a slow client or a delay pool.
    unsafe fn is_waiting(&self, entry: Entry) -> bool {
        unsafe { (self.calls.bytes_wanted)(entry.0.as_ptr(), Range(0, 4096), false) == 0 }
    }

    unsafe fn total_ms(&self, entry: Entry) -> Option<f64> {
        unsafe {
            let request: This = field(self.abi.mem_object(entry)?, self.mem_request);
            let mut took: libc::timeval = mem::zeroed();
            let is_known = !request.is_null()
                && *self.knows_requests.get_or_init(|| is_request(request))
                && (self.calls.response_time)(request.add(self.request_hier), &mut took);
            let took_ms = took.tv_sec as f64 * 1000.0 + took.tv_usec as f64 / 1000.0;
            (is_known && (0.0..DAY_MS).contains(&took_ms)).then_some(took_ms)
        }
    }
}

fn is_request(object: This) -> bool {
    let fits = Peek::new().is_ok_and(|peek| peek.is_of_class(object, b"11HttpRequest\0"));
    if !fits {
        log("WARNING: no latencies are reported: mem_request fails its check");
    }
    fits
}
