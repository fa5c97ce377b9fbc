//! Builds a record from a row's fields. All text formats share these rules.

use std::num::NonZeroU32;

use evictd_protocol::{MAX_LATENCY_MS, MAX_SIZE_BYTES};

use super::row::Row;
use crate::cache::fingerprint;
use crate::trace::field::cache_status::{CacheStatus, Handling, flags_say_aborted};
use crate::trace::field::caching::Caching;
use crate::trace::field::columns::Positions;
use crate::trace::field::role::{self, Role};
use crate::trace::field::time;
use crate::trace::field::{self, Malformed};
use crate::trace::record::{Extent, LeftOut, Record};

/// Which field has which role, and how its numbers are written.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Binding {
    pub positions: Positions,
    /// Milliseconds per unit of time. If None, each number's magnitude decides.
    pub time_unit_ms: Option<f64>,
    /// In `strftime`'s codes.
    pub time_format: Option<String>,
    /// Milliseconds per unit of latency; 1 if None.
    pub latency_unit_ms: Option<f64>,
    /// Milliseconds per unit of lifetime; 1,000 if None.
    pub ttl_unit_ms: Option<f64>,
    pub decimal_comma: bool,
}

/// By-products of parsing the latest row, in buffers that are reused.
#[derive(Default)]
pub struct Notes {
    pub key: Vec<u8>,
    /// The role of a value that had to be ignored.
    pub ignored: Option<Role>,
    /// The time is a date and not a number.
    pub is_dated: Option<bool>,
    /// The last date and its parsed value, cached because consecutive rows often share it.
    date: (Vec<u8>, Option<u64>),
}

impl Notes {
    #[inline(always)]
    fn date_ms(&mut self, text: &[u8]) -> Option<u64> {
        if self.date.0 != text {
            text.clone_into(&mut self.date.0);
            self.date.1 = time::from_date(text);
        }
        self.date.1
    }
}

impl Binding {
    #[inline]
    pub fn has(&self, role: Role) -> bool {
        self.positions[role as usize].is_some()
    }

    #[inline(always)]
    fn get<'a>(&self, row: Row<'a>, role: Role) -> Option<&'a [u8]> {
        Some(row.get(self.positions[role as usize]?))
    }

    #[inline(always)]
    fn present<'a>(&self, row: Row<'a>, role: Role) -> Option<&'a [u8]> {
        self.get(row, role).filter(|text| !field::is_absent(text))
    }

    #[inline(always)]
    fn size(&self, row: Row, role: Role) -> Result<u64, Malformed> {
        match self.get(row, role) {
            Some(text) => field::size(text),
            None => Ok(0),
        }
    }

    #[inline(always)]
    pub fn record(&self, row: Row, notes: &mut Notes) -> Result<Record, Malformed> {
        (notes.ignored, notes.is_dated) = (None, None);
        let status = self.get(row, Role::Status).map(field::status).transpose()?;
        let size = self.size(row, Role::Size)?;
        let time_ms = self.time_ms(row, notes)?;
        let latency_ms = self.latency_ms(row, notes)?;
        let cache = self.get(row, Role::Cache).map(CacheStatus::of);
        let CacheStatus {
            handling,
            vocabulary,
            aborted,
        } = cache.unwrap_or_default();
        let total = self.size(row, Role::TotalSize)?;

        let (method, target) = self.method_and_target(row, status)?;
        let aborted = aborted
            || (status == Some(200) && (1..total).contains(&size))
            || self
                .get(row, Role::Completion)
                .is_some_and(|ok| ok != b"OK")
            || self.get(row, Role::Flags).is_some_and(flags_say_aborted);
        let mut record = Record {
            size,
            time_ms,
            // A hit's duration is not the origin's latency.
            latency_ms: latency_ms.filter(|_| !handling.is_some_and(Handling::is_from_cache)),
            handling,
            vocabulary,
            has_versions: status.is_some(),
            left_out: LeftOut::by_http_rules(method, status.unwrap_or(200), aborted),
            ..Record::default()
        };
        if handling == Some(Handling::Own) {
            record.left_out.get_or_insert(LeftOut::ProxyReply);
        }
        let says = |role| self.get(row, role).and_then(field::truth);
        if says(Role::IsEdge) == Some(false) || says(Role::IsShield) == Some(true) {
            record.left_out = Some(LeftOut::OtherTier);
        }
        record.is_head = record.left_out == Some(LeftOut::OtherMethod)
            && method == b"HEAD"
            && matches!(status, Some(200 | 304))
            && handling.is_some_and(|handling| handling != Handling::Own);
        record.is_failed = matches!(status, Some(500..600))
            && matches!(
                record.left_out,
                Some(LeftOut::OtherStatus | LeftOut::OtherMethod)
            )
            && matches!(method, b"GET" | b"HEAD")
            && matches!(handling, Some(Handling::Miss | Handling::Expired))
            && !field::is_absent(target);
        if !record.is_head
            && !record.is_failed
            && !matches!(
                record.left_out,
                None | Some(LeftOut::Partial | LeftOut::NotModified)
            )
        {
            notes.ignored = None;
            return Ok(record);
        }

        let key = &mut notes.key;
        record.origin = self.write_key(row, target, key)?;
        record.key = fingerprint(key);
        record.url_kind = handling.map_or(0, |_| url_kind(target));
        if let Some(text) = self.present(row, Role::Ttl) {
            let unit_ms = self.ttl_unit_ms.unwrap_or(1e3);
            match Caching::parse(text, unit_ms) {
                Some(caching) => record.caching = caching,
                None => notes.ignored = Some(Role::Ttl),
            }
        }
        record.query_stripped = target.ends_with(b"?");
        if record.left_out == Some(LeftOut::Partial) {
            record.least_size = self.present(row, Role::Range).map_or(0, least_size);
            record.extent = match self.present(row, Role::Range) {
                Some(range) => Extent::Slice(fingerprint(&[key, range].join(&b' '))),
                None if total > 0 => Extent::Total(total),
                None => Extent::Unknown,
            };
        }
        Ok(record)
    }

    #[inline(always)]
    fn method_and_target<'a>(
        &self,
        row: Row<'a>,
        status: Option<u64>,
    ) -> Result<(&'a [u8], &'a [u8]), Malformed> {
        let (mut method, mut target) = (&b"GET"[..], self.get(row, Role::Key).unwrap_or_default());
        if let Some(line) = self.get(row, Role::Request) {
            let request = field::request_line(line);
            // Garbage such as a TLS handshake has no method and an error status, and is not a GET.
            let unnamed = if status >= Some(400) { b"-" } else { method };
            method = request.0.unwrap_or(unnamed);
            if self.positions[Role::Key as usize] == self.positions[Role::Request as usize] {
                target = request.1;
            }
        }
        if let Some(named) = self.get(row, Role::Method) {
            let is_word = !named.is_empty() && named.iter().all(|byte| field::is_in_method(*byte));
            if !is_word && !matches!(status, Some(0 | 400..)) {
                return Err(Malformed::expected("an HTTP method", named));
            }
            method = named;
        }
        Ok((method, target))
    }

    /// Writes host, target and query to `key`, and returns the hash of the origin.
    #[inline(always)]
    fn write_key(
        &self,
        row: Row,
        target: &[u8],
        key: &mut Vec<u8>,
    ) -> Result<Option<NonZeroU32>, Malformed> {
        if matches!(target, b"" | b"-") || field::is_error_cell(target) {
            return Err(Malformed::expected("a key", target));
        }
        key.clear();
        let named = field::host_in(target);
        let is_absolute = named.is_some_and(|(_, has_scheme)| has_scheme);
        let host = self.present(row, Role::Host).filter(|_| !is_absolute);
        if let Some(host) = host {
            if field::is_error_cell(host) {
                return Err(Malformed::expected("a host", host));
            }
            key.extend(host.iter().map(u8::to_ascii_lowercase));
            key.extend((!target.starts_with(b"/")).then_some(b'/'));
        }
        key.extend_from_slice(target);
        if let Some(query) = self.present(row, Role::Query)
            && !target.contains(&b'?')
        {
            key.push(b'?');
            key.extend_from_slice(query.strip_prefix(b"?").unwrap_or(query));
        }
        let origin = self.present(row, Role::Origin).or(host);
        Ok(origin.or(named.map(|(host, _)| host)).map(origin_digest))
    }

    #[inline(always)]
    fn time_ms(&self, row: Row, notes: &mut Notes) -> Result<Option<u64>, Malformed> {
        let Some(text) = self.present(row, Role::Time) else {
            return Ok(None);
        };
        if let Some(format) = &self.time_format {
            return Ok(time::leading_strftime(format, text).and_then(|(ms, _)| ms));
        }
        let number = self.decimal(text);
        let date = self.get(row, Role::Date).filter(|_| time::is_clock(text));
        let ms = match (number, self.time_unit_ms, date) {
            (Some(time), Some(unit_ms), _) => Some(time::from_units(time, unit_ms)),
            (Some(time), None, _) => Some(time::from_number(time)),
            (None, _, Some(date)) => time::from_date(&[date, text].join(&b' ')),
            (None, _, None) => notes.date_ms(text),
        };
        if ms.is_some() {
            notes.is_dated = Some(number.is_none());
        } else if field::is_error_cell(text) || date.is_some_and(field::is_error_cell) {
            notes.ignored = Some(Role::Time);
        } else {
            let what =
                "a time as a number or in ISO 8601 (in a table, --columns time=none ignores times)";
            return Err(Malformed::expected(what, text));
        }
        Ok(ms)
    }

    #[inline(always)]
    fn latency_ms(&self, row: Row, notes: &mut Notes) -> Result<Option<f32>, Malformed> {
        let Some(text) = self.present(row, Role::Latency) else {
            return Ok(None);
        };
        let unit_ms = self.latency_unit_ms.unwrap_or(1.0);
        let ms = match self.decimal(text) {
            Some(number) => Some(number * unit_ms),
            // A step of the clock makes Squid log a negative time.
            None if field::is_error_cell(text)
                || (text.strip_prefix(b"-")).is_some_and(|rest| self.decimal(rest).is_some()) =>
            {
                notes.ignored = Some(Role::Latency);
                None
            }
            None => spelt_latency_ms(text, unit_ms)
                .ok_or_else(|| Malformed::expected("a latency as a plain number", text))?,
        };
        Ok(ms.map(|ms| (ms as f32).min(MAX_LATENCY_MS)))
    }

    #[inline(always)]
    fn decimal(&self, text: &[u8]) -> Option<f64> {
        field::decimal(text).or_else(|| {
            let (whole, fraction) = field::split_once(text, b',').filter(|_| self.decimal_comma)?;
            field::decimal(&[whole, fraction].join(&b'.'))
        })
    }
}

/// A number with its unit, or nginx's list with a time for each server that it tried.
pub fn spelt_latency_ms(text: &[u8], unit_ms: f64) -> Option<Option<f64>> {
    let parts = field::words(text).map(|word| word.strip_suffix(b",").unwrap_or(word));
    let mut sum = None;
    for part in parts.filter(|part| !matches!(*part, b"-" | b":")) {
        let digits = part.iter().rposition(u8::is_ascii_digit)? + 1;
        let unit_ms = match str::from_utf8(&part[digits..]).ok()? {
            "" => unit_ms,
            unit => role::unit_ms(&unit.to_lowercase())?,
        };
        *sum.get_or_insert(0.0) += field::decimal(&part[..digits])? * unit_ms;
    }
    Some(sum)
}

/// A lower bound on the object's size: the last number in `bytes=0-99` or `bytes 0-99/500`.
fn least_size(range: &[u8]) -> u64 {
    let last = range
        .rsplit(|byte| !byte.is_ascii_digit())
        .find_map(field::integer);
    last.filter(|size| *size <= MAX_SIZE_BYTES).unwrap_or(0)
}

/// A hash of the URL's first folder, its extension and whether it has a query. URLs that agree in
/// these tend to be cached alike.
fn url_kind(url: &[u8]) -> u8 {
    let (path, query) = url.split_at(field::find(url, 0, b'?'));
    let is_absolute = field::host_in(path).is_some_and(|(_, has_scheme)| has_scheme);
    let mut parts = path.split(|byte| *byte == b'/');
    let name = parts.next_back().unwrap_or_default();
    let folder = parts.nth(if is_absolute { 3 } else { 1 });
    let extension = (name.iter().rposition(|byte| *byte == b'.')).map(|dot| &name[dot..]);
    let bytes = folder.into_iter().chain(extension).flatten();
    bytes.fold(u8::from(!query.is_empty()), |digest, byte| {
        digest
            .wrapping_mul(31)
            .wrapping_add(byte.to_ascii_lowercase())
    })
}

/// A case-insensitive hash of a host. A collision only makes two origins share a latency estimate.
#[inline]
fn origin_digest(host: &[u8]) -> NonZeroU32 {
    const LOWER_CASE: u64 = u64::MAX / 255 * 0x20;
    let (words, rest) = host.as_chunks();
    let last = (rest.iter()).fold(0, |word, byte| word << 8 | u64::from(*byte));
    let words = words.iter().copied().map(u64::from_le_bytes).chain([last]);
    let digest = words.fold(0u64, |digest, word| {
        (digest.rotate_left(29) ^ (word | LOWER_CASE)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    });
    NonZeroU32::new((digest >> 32) as u32).unwrap_or(NonZeroU32::MIN)
}
