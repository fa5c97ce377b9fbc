//! Squid's native access log:
//! `time elapsed client result/status bytes method URL user hierarchy/peer type`, and any more.

use evictd_protocol::MAX_LATENCY_MS;

use super::field::{self, Malformed};
use super::record::{LeftOut, Record, Version};

pub fn parse(line: &[u8]) -> Result<Record, Malformed> {
    let mut words = field::words(line);
    let mut next = || words.next().unwrap_or_default();
    let stamp = next();
    let time_ms = match field::decimal(stamp) {
        Some(seconds) => field::number_to_ms(seconds),
        None => local_time_ms(stamp, next()).ok_or_else(|| Malformed::expected("a time", stamp))?,
    };
    let [
        elapsed,
        _client,
        outcome,
        size,
        method,
        url,
        _user,
        _peer,
        content_type,
    ] = [(); 9].map(|()| next());

    // A step of the clock makes Squid log a negative time.
    let elapsed_ms = field::integer(elapsed);
    if elapsed_ms.is_none() && !elapsed.starts_with(b"-") {
        return Err(Malformed::expected("elapsed milliseconds", elapsed));
    }
    let (result, status) = field::split_once(outcome, b'/')
        .ok_or_else(|| Malformed::expected("a result such as TCP_MISS/200", outcome))?;
    let mut record = Record::new(url, field::size(size)?, Some(time_ms));
    if content_type.is_empty() {
        return Err(Malformed(
            "the line has fewer than Squid's ten fields".into(),
        ));
    }

    let tagged = |tags: &[&str]| {
        let mut parts = result.split(|byte| *byte == b'_');
        parts.any(|part| {
            tags.iter()
                .any(|tag| part.eq_ignore_ascii_case(tag.as_bytes()))
        })
    };
    record.left_out = LeftOut::by_http_rules(
        method,
        field::status(status)?,
        tagged(&["ABORTED", "TIMEDOUT"]),
    );
    record.query_stripped = url.ends_with(b"?");
    if tagged(&["HIT", "UNMODIFIED", "OLD"]) {
        record.version = Version::Cached;
    } else if tagged(&["MISS", "MODIFIED"]) {
        // Squid 2 wrote TCP_REFRESH_MISS for TCP_REFRESH_MODIFIED.
        let modified = tagged(&["REFRESH"]) && !tagged(&["CLIENT"]);
        record.version = if modified {
            Version::Modified
        } else {
            Version::Unknown
        };
        record.latency_ms = elapsed_ms.map(|ms| (ms as f32).min(MAX_LATENCY_MS));
    } else {
        record.left_out.get_or_insert(LeftOut::ProxyReply);
    }
    Ok(record)
}

/// `%tl` or `%tl.%03tu`, which many operators put in place of the seconds since 1970.
fn local_time_ms(local: &[u8], rest: &[u8]) -> Option<u64> {
    let (zone, ms) = field::split_once(rest, b'.').unwrap_or((rest, b"0"));
    field::common_time_ms(local, zone)?.checked_add(field::integer(ms)?)
}

/// Whether the line starts with a date, not with seconds.
pub fn has_local_time(line: &[u8]) -> bool {
    line.get(2) == Some(&b'/')
}

pub fn is_store_log(line: &[u8]) -> bool {
    let actions = ["RELEASE", "SWAPOUT", "SWAPIN", "CREATE", "SO_FAIL"];
    let second = field::words(line).nth(1).unwrap_or_default();
    actions.iter().any(|action| second == action.as_bytes())
}
