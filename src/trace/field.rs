//! Numbers and times as logs spell them.

use evictd_protocol::MAX_SIZE_BYTES;
use jiff::{Timestamp, civil, tz::Offset};

/// Why a line cannot be read, in words that follow "line 7: ".
#[derive(Debug, PartialEq)]
pub struct Malformed(pub String);

impl Malformed {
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

pub fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    line.split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty())
}

pub fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = memchr::memchr(separator, text)?;
    Some((&text[..at], &text[at + 1..]))
}

/// The ways in which logs and spreadsheets say "no value".
pub fn is_absent(text: &[u8]) -> bool {
    ["", "-", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"]
        .iter()
        .any(|mark| text.eq_ignore_ascii_case(mark.as_bytes()))
}

pub fn integer(text: &[u8]) -> Option<u64> {
    if text.is_empty() {
        return None;
    }
    text.iter().try_fold(0u64, |number, byte| {
        number
            .checked_mul(10)?
            .checked_add(char::from(*byte).to_digit(10)?.into())
    })
}

/// A finite number that is not negative.
pub fn decimal(text: &[u8]) -> Option<f64> {
    let number: f64 = str::from_utf8(text).ok()?.parse().ok()?;
    (number.is_finite() && number >= 0.0).then_some(number)
}

/// An integer, also as data frames write one. `1.000` and `1,000` could each mean two things.
fn whole(text: &[u8]) -> Option<u64> {
    integer(text).or_else(|| integer(text.strip_suffix(b".0").or(text.strip_suffix(b".00"))?))
}

/// A size in bytes, or 0 for none.
pub fn size(text: &[u8]) -> Result<u64, Malformed> {
    match whole(text) {
        Some(size) if size <= MAX_SIZE_BYTES => Ok(size),
        Some(_) => Err(Malformed::expected("a size below 256 TiB", text)),
        None if is_absent(text) => Ok(0),
        None => Err(Malformed::expected(
            "a size in whole bytes, without separators",
            text,
        )),
    }
}

pub fn status(text: &[u8]) -> Result<u64, Malformed> {
    match whole(text) {
        Some(status) if status < 1000 => Ok(status),
        None if text == b"-" => Ok(0),
        _ => Err(Malformed::expected("an HTTP status", text)),
    }
}

/// Seconds, unless so many that they can only be a finer unit since 1970.
pub fn number_to_ms(time: f64) -> u64 {
    let ms = match time {
        ..1e11 => time * 1e3,
        ..1e14 => time,
        ..1e17 => time / 1e3,
        _ => time / 1e6,
    };
    ms.round() as u64
}

/// ISO 8601, taken as UTC where it names no offset.
pub fn iso_time_ms(text: &[u8]) -> Option<u64> {
    let text = str::from_utf8(text).ok()?;
    let time = text
        .parse::<Timestamp>()
        .or_else(|_| Offset::UTC.to_timestamp(text.parse()?));
    time.ok()?.as_millisecond().try_into().ok()
}

/// `10/Oct/2000:13:55:36` and `-0700`, as the common log format writes them.
pub fn common_time_ms(local: &[u8], zone: &[u8]) -> Option<u64> {
    const MONTHS: [&[u8]; 12] = [
        b"jan", b"feb", b"mar", b"apr", b"may", b"jun", b"jul", b"aug", b"sep", b"oct", b"nov",
        b"dec",
    ];
    let small = |text: &[u8]| i8::try_from(integer(text)?).ok();
    let mut parts = local.split(|byte| matches!(byte, b'/' | b':'));
    let day = small(parts.next()?)?;
    let month = parts.next()?;
    let month = MONTHS
        .iter()
        .position(|name| month.eq_ignore_ascii_case(name))? as i8
        + 1;
    let year = i16::try_from(integer(parts.next()?)?).ok()?;
    let [hour, minute, second] = [(); 3].map(|()| parts.next().and_then(small));
    let local = civil::DateTime::new(year, month, day, hour?, minute?, second?, 0).ok()?;

    let zone = i32::from(str::from_utf8(zone).ok()?.parse::<i16>().ok()?);
    let offset = Offset::from_seconds(zone / 100 * 3600 + zone % 100 * 60).ok()?;
    offset
        .to_timestamp(local)
        .ok()?
        .as_millisecond()
        .try_into()
        .ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_moment_gives_the_same_time() {
        let moment = 971_211_336_000;
        assert_eq!(
            common_time_ms(b"10/Oct/2000:13:55:36", b"-0700"),
            Some(moment)
        );
        assert_eq!(
            common_time_ms(b"11/OCT/2000:02:25:36", b"+0530"),
            Some(moment)
        );
        assert_eq!(iso_time_ms(b"2000-10-10T13:55:36-07:00"), Some(moment));
        assert_eq!(iso_time_ms(b"2000-10-10 20:55:36"), Some(moment));
        for per_second in [1.0, 1e3, 1e6, 1e9] {
            assert_eq!(number_to_ms(971_211_336.0 * per_second), moment);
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
        ] {
            assert!(size(text.as_bytes()).is_err(), "{text}");
        }
        assert_eq!(size(b"1000.0"), Ok(1000));
        assert_eq!(size(b"-"), Ok(0));
    }
}
