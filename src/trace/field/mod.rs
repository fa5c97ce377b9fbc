//! Parses single values of a log, such as numbers, times and cache statuses, and knows the names of
//! fields.

pub mod cache_status;
pub mod caching;
pub mod columns;
pub mod role;
pub mod time;

use evictd_protocol::MAX_SIZE_BYTES;

/// Why a line cannot be read, in words that follow "line 7: ".
#[derive(Debug, PartialEq)]
pub struct Malformed(pub String);

impl Malformed {
    #[cold]
    pub fn expected(what: &str, found: &[u8]) -> Self {
        if found.is_empty() {
            Self(format!("{what} is missing"))
        } else {
            Self(format!("expected {what}, found {}", quote(found)))
        }
    }
}

/// A file's text made safe and short enough for a message.
pub fn quote(text: &[u8]) -> String {
    const SHOWN: usize = 80;
    let more = if text.len() > SHOWN { "..." } else { "" };
    format!(
        "{:?}{more}",
        String::from_utf8_lossy(&text[..text.len().min(SHOWN)])
    )
}

/// Strips a trailing CR, and the byte-order marks or zeros that joining files or a crash leaves at
/// the start.
#[inline]
pub fn trim_line(mut line: &[u8]) -> &[u8] {
    while let [0, rest @ ..] | [0xef, 0xbb, 0xbf, rest @ ..] | [rest @ .., b'\r'] = line {
        line = rest;
    }
    line
}

pub fn lossy(text: &[u8]) -> String {
    String::from_utf8_lossy(text).into_owned()
}

pub fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    line.split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty())
}

/// The index of `byte` at or after `from`, else the length. A space also matches any control
/// character. It tests eight bytes per step (SWAR), since fields are too short for `memchr` to be
/// faster.
#[inline(always)]
pub fn find(text: &[u8], mut from: usize, byte: u8) -> usize {
    const ONES: u64 = u64::MAX / 255;
    let (flip, limit) = if byte == b' ' { (0, b'!') } else { (byte, 1) };
    while let Some(chunk) = text[from..].first_chunk() {
        let word = u64::from_le_bytes(*chunk) ^ (ONES * u64::from(flip));
        // The lowest byte below the limit is the first to borrow.
        let below = word.wrapping_sub(ONES * u64::from(limit)) & !word & (ONES << 7);
        if below != 0 {
            return from + below.trailing_zeros() as usize / 8;
        }
        from += 8;
    }
    from + text[from..]
        .iter()
        .take_while(|other| **other ^ flip >= limit)
        .count()
}

pub fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = memchr::memchr(separator, text)?;
    Some((&text[..at], &text[at + 1..]))
}

/// Whether the text is one of the spellings of "no value" in logs and spreadsheets.
#[inline]
pub fn is_absent(text: &[u8]) -> bool {
    match text {
        [] | [b'-'] => true,
        [b'0'..=b'9', ..] | [_, _, _, _, _, _, _, ..] => false,
        _ => ["na", "n/a", "nan", "null", "(null)", "none", "\\n"]
            .iter()
            .any(|mark| text.eq_ignore_ascii_case(mark.as_bytes())),
    }
}

pub fn truth(text: &[u8]) -> Option<bool> {
    let is_any = |marks| words(marks).any(|mark| text.eq_ignore_ascii_case(mark));
    (is_any(b"true yes 1").then_some(true)).or(is_any(b"false no 0").then_some(false))
}

/// Whether the text is a spreadsheet's error value, such as `#VALUE!` or `###`, in any language.
#[inline]
pub fn is_error_cell(text: &[u8]) -> bool {
    match text {
        [b'#', .., b'!' | b'?' | b'#'] => true,
        [b'#', rest @ ..] => ["n/a", "n/b", "n/d", "nv"]
            .iter()
            .any(|mark| rest.eq_ignore_ascii_case(mark.as_bytes())),
        _ => text.starts_with(b"Err:"),
    }
}

#[inline]
pub fn integer(text: &[u8]) -> Option<u64> {
    // No number of 19 digits overflows.
    if !(1..20).contains(&text.len()) {
        return None;
    }
    text.iter().try_fold(0, |number, byte| {
        let digit = byte.wrapping_sub(b'0');
        (digit < 10).then(|| number * 10 + u64::from(digit))
    })
}

/// A finite number that is not negative.
#[inline]
pub fn decimal(text: &[u8]) -> Option<f64> {
    // Up to 15 digits are exact in an f64, so dividing by a power of ten rounds correctly.
    let (mut digits, mut divisor) = (0u64, 0u64);
    for (at, byte) in text.iter().enumerate() {
        match byte {
            b'0'..=b'9' if at < 15 => {
                (digits, divisor) = (digits * 10 + u64::from(byte - b'0'), divisor * 10)
            }
            b'.' if at > 0 && divisor == 0 => divisor = 1,
            b'/' | b':' => return None,
            _ => return any_decimal(text),
        }
    }
    (!text.is_empty()).then(|| digits as f64 / divisor.max(1) as f64)
}

fn any_decimal(text: &[u8]) -> Option<f64> {
    let number: f64 = str::from_utf8(text).ok()?.parse().ok()?;
    (number.is_finite() && number >= 0.0).then_some(number)
}

/// An integer, also with the `.0` that data frames write. `1.000` and `1,000` are ambiguous, and
/// refused.
#[inline]
pub fn whole(text: &[u8]) -> Option<u64> {
    integer(text).or_else(|| integer(text.strip_suffix(b".0").or(text.strip_suffix(b".00"))?))
}

/// A size in bytes, or 0 for none.
#[inline]
pub fn size(text: &[u8]) -> Result<u64, Malformed> {
    match whole(text) {
        Some(size) if size <= MAX_SIZE_BYTES => Ok(size),
        Some(_) => Err(Malformed::expected("a size below 256 TiB", text)),
        None if is_absent(text) || is_error_cell(text) => Ok(0),
        None => Err(Malformed::expected(
            "a size in whole bytes, without separators",
            text,
        )),
    }
}

/// An HTTP status, or 0 if no reply was sent.
#[inline]
pub fn status(text: &[u8]) -> Result<u64, Malformed> {
    match whole(text) {
        Some(status @ (0 | 100..1000)) => Ok(status),
        None if matches!(text, b"-" | b"-1") => Ok(0),
        _ => Err(Malformed::expected("an HTTP status", text)),
    }
}

/// The method and target of `GET /a HTTP/1.1`. Either may be missing, and so may the protocol.
#[inline]
pub fn request_line(text: &[u8]) -> (Option<&[u8]>, &[u8]) {
    if let Some(target) = text
        .strip_prefix(b"GET ")
        .and_then(|rest| rest.strip_suffix(b" HTTP/1.1"))
    {
        return (Some(b"GET"), target);
    }
    let letters = text.iter().take_while(|byte| is_in_method(**byte));
    let (method, target) = match text.split_at(letters.count()) {
        (method, [b' ', target @ ..]) => (method, target),
        (method, []) if is_method(method) => (method, &[][..]),
        _ => return (None, text),
    };
    let protocol = target.iter().rev().take(9).position(|byte| *byte == b' ');
    match protocol.map(|length| target.split_at(target.len() - length - 1)) {
        Some((target, [_, b'H' | b'h', _, _, _, b'/', ..])) => (Some(method), target),
        _ => (Some(method), target),
    }
}

pub fn is_in_method(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || matches!(byte, b'-' | b'_')
}

/// Whether the text is a common HTTP method, and so identifies its field.
pub fn is_method(text: &[u8]) -> bool {
    let mut methods = words(b"GET HEAD POST PUT DELETE PATCH OPTIONS CONNECT PURGE PROPFIND");
    methods.any(|method| method.eq_ignore_ascii_case(text))
}

/// The host in `http://host/path` or `host.example/path`, and whether a scheme stood before it.
#[inline]
pub fn host_in(url: &[u8]) -> Option<(&[u8], bool)> {
    match url.split_at(find(url, 0, b'/')) {
        (_, []) => None,
        ([.., b':'], [_, b'/', rest @ ..]) => {
            let host = &rest[..find(rest, 0, b'/')];
            Some((&host[..find(host, 0, b'?')], true))
        }
        (host, _) => host.contains(&b'.').then_some((host, false)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn the_quick_ways_agree_with_the_plain_ones(text in "[0-9]{0,12}[.]?[0-9]{0,8}[ -~\t\u{e9}]{0,1}[a\"!# \u{e9}]{0,12}") {
            let bytes = text.as_bytes();
            for end in 0..=bytes.len() {
                assert_eq!(decimal(&bytes[..end]), any_decimal(&bytes[..end]));
            }
            let plain = |test: fn(&u8) -> bool| bytes.iter().position(test).unwrap_or(bytes.len());
            assert_eq!(find(bytes, 0, b'"'), plain(|byte| *byte == b'"'));
            assert_eq!(find(bytes, 0, b' '), plain(|byte| *byte <= b' '));
        }
    }

    #[test]
    fn ambiguous_and_impossible_sizes_are_refused() {
        for text in [
            "1.000",
            "1,000",
            "1e3",
            "-5",
            "12.5",
            "18446744073709551615",
            "281474976710656",
        ] {
            assert!(size(text.as_bytes()).is_err(), "{text}");
        }
        assert_eq!(size(b"1000.0"), Ok(1000));
        assert_eq!(size(b"-"), Ok(0));
    }
}
