//! The lines of the access log that nginx writes for evictd.

use crate::attach::{hex, number, split_once};

/// The log format up to the cache key. It needs `escape=json`: the default escaping writes `-` for
/// a variable that is not set, where the key has nothing.
pub const FIELDS: &str = "$upstream_cache_status $body_bytes_sent|$upstream_response_time|";
/// A format without the bytes, which is also accepted because the bytes are not used.
pub const FIELDS_WITHOUT_BYTES: &str = "$upstream_cache_status|$upstream_response_time|";

#[derive(Debug, PartialEq)]
pub enum Outcome {
    Hit,
    Revalidated,
    /// `expired`: a stored version was out of date.
    Fetched {
        latency_ms: f32,
        expired: bool,
    },
    Other,
}

/// The cache key of a request, and how the request went.
pub fn parse(line: &[u8]) -> Option<(Vec<u8>, Outcome)> {
    let (status, rest) = split_once(line, b'|')?;
    let (times, key) = split_once(rest, b'|')?;
    let status = split_once(status, b' ').map_or(Some(status), |(status, bytes)| {
        number::<u64>(bytes).map(|_| status)
    })?;
    let outcome = match status {
        b"HIT" | b"STALE" | b"UPDATING" => Outcome::Hit,
        b"REVALIDATED" => Outcome::Revalidated,
        b"MISS" | b"EXPIRED" | b"BYPASS" => {
            // There is one time for each upstream server that was tried.
            let seconds = times
                .split(|byte| b", :".contains(byte))
                .filter_map(number::<f32>);
            let total = seconds.reduce(|sum, time| sum + time);
            total.map_or(Outcome::Other, |total| Outcome::Fetched {
                latency_ms: total * 1000.0,
                expired: status == b"EXPIRED",
            })
        }
        b"" => Outcome::Other,
        _ => return None,
    };
    Some((unescape(key)?, outcome))
}

/// Reverses `escape=json`. A JSON parser will not do, because nginx passes invalid UTF-8 through.
fn unescape(mut text: &[u8]) -> Option<Vec<u8>> {
    let mut plain = Vec::with_capacity(text.len());
    while let Some((before, escape)) = split_once(text, b'\\') {
        let (byte, length) = match *escape.first()? {
            b'u' => (hex(escape.get(1..5)?, 4)?.try_into().ok()?, 5),
            b'n' => (b'\n', 1),
            b'r' => (b'\r', 1),
            b't' => (b'\t', 1),
            b'b' => (0x08, 1),
            b'f' => (0x0c, 1),
            other => (other, 1),
        };
        plain.extend(before.iter().chain([&byte]));
        text = &escape[length..];
    }
    plain.extend(text);
    Some(plain)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_key_comes_back_byte_for_byte() {
        let (key, outcome) = parse(b"HIT||/a|b\\\"\\\\\\n\\u001F\xe9").unwrap();
        assert_eq!(
            (key.as_slice(), outcome),
            (b"/a|b\"\\\n\x1f\xe9".as_slice(), Outcome::Hit)
        );
    }

    #[test]
    fn the_times_of_all_tried_servers_add_up() {
        assert_eq!(
            parse(b"MISS|0.250, - : 0.500|k").unwrap().1,
            Outcome::Fetched {
                latency_ms: 750.0,
                expired: false
            }
        );
    }

    #[test]
    fn other_formats_and_broken_escapes_are_refused() {
        for line in [
            "127.0.0.1 - - \"GET /a|b|c\"",
            "HIT|",
            "HIT||\\",
            "HIT||\\u12",
            "HIT||\\u1234",
        ] {
            assert_eq!(parse(line.as_bytes()), None, "{line}");
        }
    }
}
