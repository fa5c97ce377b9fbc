//! Parses timestamps to Unix milliseconds. A time without a zone is taken as UTC.

use jiff::fmt::strtime::BrokenDownTime;
use jiff::{Timestamp, civil, tz::Offset};

use crate::trace::field;

const MONTHS: [&str; 12] = [
    "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec",
];
const WEEKDAYS: [&str; 7] = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];

/// 1 January 1990. An earlier time is taken as relative to the start of the trace.
pub const EARLIEST_DATE_MS: u64 = 631_152_000_000;
pub const DAY_MS: f64 = 86_400_000.0;
/// The date serial of 1 January 1970. Spreadsheets count days from 30 December 1899.
const SERIAL_OF_1970: f64 = 25_569.0;

/// Converts a number in a known unit. A number of days is a spreadsheet's date serial.
pub fn from_units(time: f64, unit_ms: f64) -> u64 {
    if unit_ms == DAY_MS && time >= SERIAL_OF_1970 {
        ((time - SERIAL_OF_1970) * DAY_MS).round() as u64
    } else {
        (time * unit_ms) as u64
    }
}

/// Whether a number could be the date serial of a day from 1990 to 2063.
pub fn may_be_serial(text: &[u8]) -> bool {
    field::decimal(&with_point(text)).is_some_and(|days| (32_874.0..60_000.0).contains(&days))
}

/// Whether the fraction, read as part of a day, is a whole number of seconds or milliseconds, as in
/// a date serial. A count of seconds passes at most one time in ten. None if the fraction is too
/// short to tell.
pub fn is_fraction_of_day(text: &[u8]) -> Option<bool> {
    let text = with_point(text);
    let digits = field::split_once(&text, b'.')?.1.len().min(10) as i32;
    let per_day = match digits {
        ..6 => return None,
        6..9 => DAY_MS / 1e3,
        9.. => DAY_MS,
    };
    let steps = field::decimal(&text)?.fract() * per_day;
    Some((steps - steps.round()).abs() <= 0.6 * per_day / 10f64.powi(digits))
}

fn with_point(text: &[u8]) -> Vec<u8> {
    let point = |byte: &u8| if *byte == b',' { b'.' } else { *byte };
    text.iter().map(point).collect()
}

/// Converts a number of unknown unit: seconds, or by its magnitude Unix milli-, micro- or
/// nanoseconds.
pub fn from_number(time: f64) -> u64 {
    let ms = match time {
        ..1e11 => time * 1e3,
        ..1e14 => time,
        ..1e17 => time / 1e3,
        _ => time / 1e6,
    };
    (ms + 0.5) as u64
}

/// A text that is a date and nothing else.
pub fn from_date(text: &[u8]) -> Option<u64> {
    let text = (text.strip_prefix(b"["))
        .and_then(|text| text.strip_suffix(b"]"))
        .unwrap_or(text);
    match leading_date(text) {
        Some((ms, length)) if length == text.len() => Some(ms),
        // The rarer forms of ISO 8601.
        _ => {
            let text = str::from_utf8(text).ok()?;
            let time = text
                .parse::<Timestamp>()
                .or_else(|_| Offset::UTC.to_timestamp(text.parse()?));
            time.ok()?.as_millisecond().try_into().ok()
        }
    }
}

/// The date that a text begins with, and its length.
pub fn leading_date(text: &[u8]) -> Option<(u64, usize)> {
    let forms = [Scan::common, Scan::iso, Scan::http, Scan::ctime];
    forms.into_iter().find_map(|form| {
        let mut scan = Scan(text);
        Some((form(&mut scan)?, text.len() - scan.0.len()))
    })
}

/// The length of the date that a text begins with, or 0.
#[inline]
pub fn date_length(text: &[u8]) -> usize {
    if text.iter().take(5).all(u8::is_ascii_digit) {
        return 0;
    }
    leading_date(text).map_or(0, |(_, length)| length)
}

/// The length of a leading `Nov 14 22:13:20`. Syslog omits the year, so the time itself is unknown.
pub fn leading_syslog_date(text: &[u8]) -> Option<usize> {
    let mut scan = Scan(text);
    scan.month_day_and_clock()?;
    Some(text.len() - scan.0.len())
}

/// Parses the start of a text by a `strftime` format. Returns the time, if complete, and the
/// length.
pub fn leading_strftime(format: &str, text: &[u8]) -> Option<(Option<u64>, usize)> {
    let (time, length) = BrokenDownTime::parse_prefix(format, text).ok()?;
    let moment = (time.to_timestamp()).or_else(|_| Offset::UTC.to_timestamp(time.to_datetime()?));
    let ms = moment.ok().map(Timestamp::as_millisecond);
    Some((ms.and_then(|ms| ms.try_into().ok()), length))
}

/// Whether this is a time of day, whose date stands in another field.
pub fn is_clock(text: &[u8]) -> bool {
    text.iter().take(3).any(|byte| *byte == b':')
}

/// Hour, minute, second and millisecond.
type Clock = [u16; 4];

/// A cursor over the unparsed rest of a text.
struct Scan<'a>(&'a [u8]);

impl Scan<'_> {
    /// `10/Oct/2000:13:55:36 -0700`. HAProxy has no zone; Squid may put a fraction after it.
    fn common(&mut self) -> Option<u64> {
        let day = self.number(2)?;
        self.one_of(b"/-")?;
        let month = self.name(&MONTHS)?;
        self.one_of(b"/-")?;
        let year = self.number(4)?;
        self.one_of(b": ")?;
        let (clock, zone) = (self.clock()?, self.zone());
        Some(moment([year, month, day], clock, zone)? + u64::from(self.fraction_ms()))
    }

    /// `2000-10-10T13:55:36.5-07:00`, also with slashes, or a space for the T.
    fn iso(&mut self) -> Option<u64> {
        self.weekday();
        let year = self.number(4).filter(|year| *year >= 1970)?;
        self.one_of(b"-/")?;
        let month = self.number(2)?;
        self.one_of(b"-/")?;
        let day = self.number(2)?;
        self.one_of(b"Tt \t")?;
        moment([year, month, day], self.clock()?, self.zone())
    }

    /// `Tue, 10 Oct 2000 20:55:36 GMT`
    fn http(&mut self) -> Option<u64> {
        self.weekday();
        let day = self.number(2)?;
        self.one_of(b" ")?;
        let month = self.name(&MONTHS)?;
        self.one_of(b" ")?;
        let year = self.number(4)?;
        self.one_of(b" ")?;
        moment([year, month, day], self.clock()?, self.zone())
    }

    /// `Tue Oct 10 20:55:36 2000`
    fn ctime(&mut self) -> Option<u64> {
        self.weekday();
        let (month, day, clock) = self.month_day_and_clock()?;
        self.one_of(b" ")?;
        moment([self.number(4)?, month, day], clock, 0)
    }

    fn month_day_and_clock(&mut self) -> Option<(u16, u16, Clock)> {
        let month = self.name(&MONTHS)?;
        self.one_of(b" ")?;
        self.one_of(b" ");
        let day = self.number(2)?;
        self.one_of(b" ")?;
        Some((month, day, self.clock()?))
    }

    fn weekday(&mut self) {
        if self.name(&WEEKDAYS).is_some() {
            self.one_of(b",");
            self.one_of(b" ");
        }
    }

    fn clock(&mut self) -> Option<Clock> {
        let hour = self.number(2)?;
        self.one_of(b":")?;
        let minute = self.number(2)?;
        self.one_of(b":")?;
        Some([hour, minute, self.number(2)?, self.fraction_ms()])
    }

    fn fraction_ms(&mut self) -> u16 {
        let ms = self.attempt(|scan| {
            scan.one_of(b".")?;
            let digits = scan.digits(9)?;
            let digit = |at| digits.get(at).map_or(0, |digit| u16::from(digit - b'0'));
            Some(digit(0) * 100 + digit(1) * 10 + digit(2))
        });
        ms.unwrap_or(0)
    }

    /// Seconds east of Greenwich.
    fn zone(&mut self) -> i32 {
        let seconds = self.attempt(|scan| {
            if scan.one_of(b"Zz").is_some() {
                return Some(0);
            }
            scan.one_of(b" ");
            let Some(sign) = scan.one_of(b"+-") else {
                return scan.name(&["utc", "gmt"]).map(|_| 0);
            };
            let hours = scan.number(2)?;
            scan.one_of(b":");
            let minutes = i32::from(hours * 60 + scan.number(2)?);
            Some(minutes * if sign == b'-' { -60 } else { 60 })
        });
        seconds.unwrap_or(0)
    }

    fn attempt<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let mut ahead = Self(self.0);
        read(&mut ahead).inspect(|_| *self = ahead)
    }

    fn one_of(&mut self, bytes: &[u8]) -> Option<u8> {
        let (first, rest) = self.0.split_first()?;
        bytes.iter().any(|byte| byte == first).then(|| {
            self.0 = rest;
            *first
        })
    }

    fn digits(&mut self, most: usize) -> Option<&[u8]> {
        let digits = self.0.iter().take(most);
        let (digits, rest) =
            (self.0).split_at(digits.take_while(|byte| byte.is_ascii_digit()).count());
        self.0 = rest;
        (!digits.is_empty()).then_some(digits)
    }

    fn number(&mut self, most_digits: usize) -> Option<u16> {
        field::integer(self.digits(most_digits)?).map(|number| number as u16)
    }

    /// Consumes a three-letter name, and returns its position in `names`, counted from 1.
    fn name(&mut self, names: &[&str]) -> Option<u16> {
        let (word, rest) = self.0.split_first_chunk::<3>()?;
        let word = word.map(|letter| letter.to_ascii_lowercase());
        let at = names.iter().position(|name| name.as_bytes() == word)?;
        self.0 = rest;
        Some(at as u16 + 1)
    }
}

fn moment([year, month, day]: [u16; 3], clock: Clock, zone_seconds: i32) -> Option<u64> {
    let [hour, minute, second, ms] = clock;
    let date = civil::Date::new(year as i16, month as i8, day as i8).ok()?;
    // jiff knows no leap second.
    let local = civil::Time::new(hour as i8, minute as i8, second.min(59) as i8, 0).ok()?;
    let offset = Offset::from_seconds(zone_seconds).ok()?;
    let seconds = offset.to_timestamp(date.to_datetime(local)).ok()?;
    Some(u64::try_from(seconds.as_second()).ok()? * 1000 + u64::from(ms))
}

#[cfg(test)]
mod tests {
    use super::*;

    const MOMENT: u64 = 971_211_336_000;

    #[test]
    fn every_spelling_of_a_moment_gives_the_same_time() {
        for (text, ms) in [
            ("10/Oct/2000:13:55:36 -0700", 0),
            ("[11/OCT/2000:02:25:36 +0530]", 0),
            ("10/Oct/2000:20:55:36.125", 125),
            ("10/Oct/2000:22:55:36 +0200.045", 45),
            ("2000-10-10T13:55:36.5-07:00", 500),
            ("2000-10-10T20:55:36.125000000Z", 125),
            ("2000-10-10T22:55:36+0200", 0),
            ("2000/10/10 20:55:36", 0),
            ("2000-10-10 20:55:36,25", 250),
            ("Tue, 10 Oct 2000 20:55:36 GMT", 0),
            ("Tue Oct 10 20:55:36 2000", 0),
        ] {
            assert_eq!(from_date(text.as_bytes()), Some(MOMENT + ms), "{text}");
        }
        for per_second in [1.0, 1e3, 1e6, 1e9] {
            assert_eq!(from_number(971_211_336.0 * per_second), MOMENT);
        }
        assert_eq!(
            leading_strftime("%d.%m.%Y %T", b"10.10.2000 20:55:36 more"),
            Some((Some(MOMENT), 19))
        );
    }

    #[test]
    fn a_date_ends_before_the_next_field() {
        for next in [" - x", " -1 x", " 200", ",200"] {
            let text = format!("2000-10-10 20:55:36{next}");
            assert_eq!(leading_date(text.as_bytes()), Some((MOMENT, 19)), "{text}");
        }
    }
}
