//! Finds how long a copy is fresh, and how it may be used afterwards.
//!
//! Squid stores no such lifetime; it evaluates its `refresh_pattern`s at each request. The plugin
//! therefore calls that check with future times, and searches for the first stale one.

use std::ffi::{c_char, c_int};
use std::ptr;

use evictd_plugin::Lifetime;

use super::abi::Abi;
use super::policy::{Entry, This, field};
use super::symbols::symbols;
use crate::layout::Layout;

/// Lifetimes from this number of seconds up, about a year, count as infinite.
const INFINITE_SECONDS: i64 = 1 << 25;
/// A lifetime without an explicit expiry is found to within `lifetime / PRECISION`, in about 8
/// calls into Squid.
const PRECISION: i64 = 8;
/// The default of `max_stale`, a week: how long Squid serves a stale copy while the origin fails.
const MAX_STALE_SECONDS: f32 = 604_800.0;

/// An `ETag`.
#[repr(C)]
pub struct Tag(*const c_char, c_int);

symbols! {
    pub struct Freshness {
        second: *mut i64 = c"squid_curtime";
        time: *const libc::timeval = c"current_time";
        is_stale_soon: unsafe extern "C" fn(This, This) -> c_int
            = c"_Z15refreshCheckICPPK10StoreEntryP11HttpRequest";
        has_tag: unsafe extern "C" fn(This, &mut Tag) -> bool = c"_ZNK10StoreEntry7hasEtagER4ETag";
    }
}

impl Freshness {
    pub fn now(&self) -> i64 {
        // SAFETY: a global that only Squid's thread, this one, uses.
        unsafe { *self.second }
    }

    /// Whether Squid would offer the live `entry` to a sibling cache at `time`. This ICP check
    /// looks a few seconds ahead. It is the only freshness check that every build exports and that
    /// needs no request.
    pub unsafe fn is_offered_at(&self, entry: This, time: i64) -> bool {
        unsafe {
            let now = self.second.replace(time);
            let is_fresh = (self.is_stale_soon)(entry, ptr::null_mut()) == 0;
            self.second.write(now);
            is_fresh
        }
    }
}

pub struct Lifetimes {
    abi: &'static Abi,
    freshness: Freshness,
    /// How many seconds [`Freshness::is_offered_at`] looks ahead.
    lead: i64,
    entry_timestamp: usize,
    entry_expires: usize,
    entry_last_modified: usize,
    entry_flags: usize,
    revalidate_mask: u16,
    revalidate_stale_mask: u16,
}

/// Every unsafe method requires a live entry.
impl Lifetimes {
    pub fn new(abi: &'static Abi, layout: &Layout) -> Result<Self, String> {
        Ok(Self {
            abi,
            freshness: Freshness::find()?,
            lead: layout.get("freshness_lead")? as i64,
            entry_timestamp: layout.get("entry_timestamp")?,
            entry_expires: layout.get("entry_expires")?,
            entry_last_modified: layout.get("entry_last_modified")?,
            entry_flags: layout.get("entry_flags")?,
            revalidate_mask: 1 << layout.get("entry_revalidate_bit")?,
            revalidate_stale_mask: 1 << layout.get("entry_revalidate_stale_bit")?,
        })
    }

    pub unsafe fn is_stale(&self, entry: Entry) -> bool {
        unsafe { !self.is_fresh_at(entry, self.freshness.now()) }
    }

    /// The lifetime of a copy that has just been stored or revalidated.
    pub unsafe fn of(&self, entry: Entry) -> Lifetime {
        unsafe {
            let (date, expires) = self.dates(entry);
            let stale_at = first_stale(date, expires, |time| self.is_fresh_at(entry, time));
            self.lifetime(entry, date, stale_at)
        }
    }

    /// The lifetime of a copy in a listing. Most listed entries lack the URL that the patterns
    /// need, and the search would slow the listing. So this uses only an explicit future expiry,
    /// which no pattern shortens.
    pub unsafe fn explicit(&self, entry: Entry) -> Option<Lifetime> {
        unsafe {
            let (date, expires) = self.dates(entry);
            let stale_at = match self.flags(entry) & self.revalidate_mask {
                0 => Some(expires).filter(|&it| it > self.freshness.now())?,
                _ => date,
            };
            Some(self.lifetime(entry, date, Some(stale_at)))
        }
    }

    unsafe fn lifetime(&self, entry: Entry, date: i64, stale_at: Option<i64>) -> Lifetime {
        let this = entry.0.as_ptr();
        unsafe {
            // Squid rounds a copy's date down to the second, which shortens its life by the elapsed
            // fraction.
            let lost = (*self.freshness.time).tv_usec as f32 / 1e6;
            let seconds = |from: i64, to: i64| to.saturating_sub(from).max(0) as f32;
            let must_revalidate =
                self.flags(entry) & (self.revalidate_mask | self.revalidate_stale_mask) != 0;
            // The ETag is in the head. If that is only on disk, assume that there is one.
            let has_validator = field::<i64>(this, self.entry_last_modified) >= 0
                || self.abi.mem_object(entry).is_none()
                || (self.freshness.has_tag)(this, &mut Tag(ptr::null(), -1));
            Lifetime {
                ttl: stale_at.map_or(f32::INFINITY, |at| (seconds(date, at) - lost).max(0.0)),
                age: seconds(date, self.freshness.now()),
                grace: if must_revalidate {
                    0.0
                } else {
                    MAX_STALE_SECONDS
                },
                revalidate: if has_validator { f32::INFINITY } else { 0.0 },
            }
        }
    }

    /// When the origin sent the copy, and its explicit expiry, which is negative if there is none.
    unsafe fn dates(&self, entry: Entry) -> (i64, i64) {
        let date = |offset| unsafe { field::<i64>(entry.0.as_ptr(), offset) };
        let (sent, now) = (date(self.entry_timestamp), self.freshness.now());
        (
            if (0..now).contains(&sent) { sent } else { now },
            date(self.entry_expires),
        )
    }

    unsafe fn flags(&self, entry: Entry) -> u16 {
        unsafe { field(entry.0.as_ptr(), self.entry_flags) }
    }

    unsafe fn is_fresh_at(&self, entry: Entry, time: i64) -> bool {
        unsafe {
            self.freshness
                .is_offered_at(entry.0.as_ptr(), time - self.lead)
        }
    }
}

/// The first second from `date` on at which a copy is stale, or `None` for never. Each check
/// evaluates all patterns, so this tries `expires` first, and then bisects the logarithm of the
/// lifetime.
fn first_stale(date: i64, expires: i64, is_fresh_at: impl Fn(i64) -> bool) -> Option<i64> {
    let explicit = expires.clamp(date, date + INFINITE_SECONDS);
    if !is_fresh_at(explicit) && (explicit == date || is_fresh_at(explicit - 1)) {
        return Some(explicit);
    }
    if !is_fresh_at(date) {
        return Some(date);
    }
    if is_fresh_at(date + INFINITE_SECONDS) {
        return None;
    }
    let (mut fresh, mut stale) = (0, INFINITE_SECONDS);
    while stale - fresh > (fresh / PRECISION).max(1) {
        let middle = ((fresh + 1) * stale).isqrt().clamp(fresh + 1, stale - 1);
        *if is_fresh_at(date + middle) {
            &mut fresh
        } else {
            &mut stale
        } = middle;
    }
    Some(date + (fresh + 1).midpoint(stale))
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::cell::Cell;

    const DATE: i64 = 1_700_000_000;

    /// The lifetime found for a copy whose true lifetime is `ttl`, and the number of checks.
    fn found(ttl: i64, expires: i64) -> (Option<i64>, u32) {
        let checks = Cell::new(0);
        let stale_at = first_stale(DATE, expires, |time| {
            checks.set(checks.get() + 1);
            time < DATE + ttl
        });
        (stale_at.map(|at| at - DATE), checks.get())
    }

    #[test]
    fn an_explicit_expiry_takes_two_checks() {
        assert_eq!(found(3600, DATE + 3600), (Some(3600), 2));
        assert_eq!(found(0, 0), (Some(0), 1));
        assert_eq!(found(0, DATE + 3600).0, Some(0));
        assert_eq!(found(2 * INFINITE_SECONDS, i64::MAX).0, None);
    }

    #[test]
    fn a_patterns_lifetime_is_found_to_a_sixteenth() {
        for ttl in [1, 2, 7, 60, 1000, 259_200, INFINITE_SECONDS] {
            for expires in [-1, DATE + ttl / 2] {
                let (lifetime, checks) = found(ttl, expires);
                assert!(
                    (lifetime.unwrap() - ttl).abs() <= ttl / 16,
                    "{ttl}: {lifetime:?}"
                );
                assert!(checks <= 12, "{ttl}: {checks}");
            }
        }
    }
}
